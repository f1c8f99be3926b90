"""A 3D object with exact projections, along any rays."""

from functools import cache

import numpy as np

from ihqsp.engine.scanner import Scanner

CONE = {"beam": "cone-flat", "source_to_center_mm": 150, "source_to_detector_mm": 225}
CONE |= {"cell_mm": 1.5}
# Attenuation per mm, centre and radii in mm. It has no symmetry.
BODY = (
    (0.03, (2, -1.5, 1), (34, 26, 17)),
    (-0.02, (-13, 4, 5), (7, 12, 7)),
    (0.04, (17, 9, -6), (5, 4, 4)),
    (0.03, (4, -15, 8), (3, 5, 4)),
)
TALL = ((0.02, (3, -2, 0), (32, 25, 300)), *BODY[1:])


def cone(**fields):
    return Scanner(**{"views": 48, "detector_cells": 96, "detector_rows": 56, **CONE, **fields})


def chords(shapes, starts, ends):
    """The line integrals through these points [..., 3]."""
    total, headings = 0, (ends - starts) / np.linalg.norm(ends - starts, axis=-1, keepdims=True)
    for per_mm, center, radii in shapes:
        point, step = (starts - center) / radii, headings / radii
        square = (step * step).sum(-1)
        miss = (point * point).sum(-1) - (point * step).sum(-1) ** 2 / square
        total = total + 2 * per_mm * np.sqrt(np.maximum(1 - miss, 0) / square)
    return np.asarray(total, np.float32)


@cache
def _exact(scanner, shapes, roll_deg):
    rows, _, cells = scanner.sinogram_shape
    u = (np.arange(cells) - (cells - 1) / 2 - scanner.center_offset_cells) * scanner.cell_mm
    v = (np.arange(rows) - (rows - 1) / 2 - scanner.center_offset_rows) * scanner.row_mm
    pixels = (u + 1j * v[:, None, None]) * np.exp(1j * np.radians(roll_deg))
    turn = np.exp(1j * np.radians(scanner.view_angles_deg))[:, None]
    source = -1j * scanner.source_to_center_mm * turn
    level = source + (pixels.real + 1j * scanner.source_to_detector_mm) * turn
    starts = np.stack([source.real, source.imag, 0 * source.real], -1)
    return chords(
        shapes, starts, np.stack(np.broadcast_arrays(level.real, level.imag, pixels.imag), -1)
    )


def projections_of(scanner, shapes=BODY, noise=0.0, roll_deg=0.0):
    """[rows, views, cells], of up to about 2."""
    exact = _exact(scanner, shapes, roll_deg)
    return exact + np.random.default_rng(0).normal(0, noise, exact.shape).astype(np.float32)


def volume_of(scanner, shapes=BODY):
    places = (np.arange(scanner.image_size) - (scanner.image_size - 1) / 2) * scanner.pixel_mm
    slices = np.arange(scanner.image_slices) - (scanner.image_slices - 1) / 2
    z, y, x = np.ix_((slices - scanner.center_offset_slices) * scanner.slice_mm, -places, places)
    return sum(
        per_mm * (((x - at[0]) / a) ** 2 + ((y - at[1]) / b) ** 2 + ((z - at[2]) / c) ** 2 < 1)
        for per_mm, at, (a, b, c) in shapes
    )
