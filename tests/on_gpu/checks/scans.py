"""The sizes of the checks, and their scans. A rehearsal shrinks them."""

import functools

import numpy as np

from benchmarks.cone.case import SCANNER, zoomed
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.simulate import add_noise, cone_phantoms, ellipsoids
from ihqsp.runtime.simulate.phantoms import body
from tests.on_gpu import REHEARSED_SIZES

IS_SMALL = REHEARSED_SIZES == "small"
THREADS = 1 if REHEARSED_SIZES else 4  # for the CPU's side, as several parts share the cores


def _sized(scanner):
    if not IS_SMALL:
        return scanner
    views = scanner.views // 10
    if scanner.is_cone:
        return zoomed(scanner, 1 / 16).replace(views=views)
    cells, size = scanner.detector_cells // 16, scanner.image_size // 16
    pitches = {"cell_mm": 16 * scanner.cell_mm, "pixel_mm": 16 * scanner.pixel_mm}
    return scanner.replace(views=views, detector_cells=cells, image_size=size, **pitches)


_PAPER = Scanner.paper()
_PARALLEL = {"views": 90, "detector_cells": 800, "cell_mm": 0.7, "center_offset_cells": 2.5}
FANS = {
    "flat": _sized(_PAPER),
    "curved": _sized(_PAPER.replace(beam="fan-curved", center_offset_cells=-1.25)),
    "parallel": _sized(Scanner(beam="parallel", image_size=512, pixel_mm=0.78125, **_PARALLEL)),
    # No length is a multiple of a tile's.
    "odd": _sized(
        _PAPER.replace(views=47, detector_cells=301, cell_mm=3, image_size=201, pixel_mm=2)
    ),
}
_TALL = {"detector_rows": 417, "row_mm": 1.1, "image_slices": 389, "slice_mm": 0.7, "views": 31}
CONES = {
    "wide-cone": _sized(SCANNER),
    "tall-cone": _sized(zoomed(SCANNER, 0.3).replace(**_TALL)).replace(
        center_offset_cells=0.4, center_offset_rows=-3.3, center_offset_slices=1.7
    ),
}
SCANNERS = FANS | CONES


@functools.cache
def _clean(scanner):
    if scanner.is_cone:
        image = ellipsoids.draw(cone_phantoms.body(), scanner.image_slices, scanner.image_size)
    else:
        image = body(scanner.image_size)
    return Projector(scanner, THREADS).forward(image)


def scan(scanner, seed=0):
    """A noisy scan of the body phantom. Each seed turns it, and gives it another density."""
    clean = np.roll(_clean(scanner), seed, axis=-2) * (1 - seed / 30)
    return add_noise(clean, "low-dose", np.random.default_rng(seed))


def stack(scanner, slices):
    return np.stack([scan(scanner, seed) for seed in range(slices)])
