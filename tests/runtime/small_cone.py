"""A cone beam small enough for quick tests of a whole run, and objects with exact projections."""

from functools import cache

import numpy as np

import ihqsp
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.simulate.ellipsoids import Ellipsoid, draw, project

CONE = Scanner(
    beam="cone-flat",
    source_to_center_mm=120,
    source_to_detector_mm=180,
    views=24,
    detector_cells=40,
    cell_mm=1.5,
    detector_rows=64,
    image_size=32,
    image_slices=48,
)
# In units of the grid's half width and half height. Neither has a symmetry.
INSERTS = (
    Ellipsoid(0.02, (0.25, 0.1, 0.3), (0.2, 0.25, 0.15)),
    Ellipsoid(-0.015, (-0.25, -0.1, -0.25), (0.2, 0.15, 0.2)),
)
EGG = (Ellipsoid(0.02, (0.03, 0, 0), (0.85, 0.75, 0.9)), *INSERTS)
ROD = (Ellipsoid(0.02, (0.03, 0, 0), (0.85, 0.75, 9)), *INSERTS)
QUICK = {"method": "ihqsp-cg", "max_iterations": 6}


@cache
def projections_of(ellipsoids, scanner=CONE):
    exact = project(ellipsoids, scanner)
    noisy = exact + np.random.default_rng(0).normal(0, 0.003, exact.shape).astype(np.float32)
    noisy.flags.writeable = False
    return noisy


def truth_of(ellipsoids):
    return draw(ellipsoids, CONE.image_slices, CONE.image_size)


def reconstruct(ellipsoids, scanner=CONE, **options):
    return ihqsp.reconstruct(projections_of(ellipsoids), scanner=scanner, threads=1, **options)


def psnr(volume, truth):
    return -10 * np.log10(np.mean((volume - truth) ** 2) / 0.04**2)
