"""Orbits for tests, and their rays, built without the product's own geometry."""

import numpy as np
from scipy.spatial.transform import Rotation

from ihqsp import Scanner

AT_ZERO = np.array([(0, -200, 0), (0, 100, 0), (1.5, 0, 0), (0, 0, 1.5)])
GRID = {"image_size": 48, "pixel_mm": 1.0, "image_slices": 40, "slice_mm": 1.2}


def turning(angles_deg, heights_mm=0.0, tilt_deg=0.0, at_zero=AT_ZERO):
    """[views, 4, 3]."""
    first = Rotation.from_euler("x", tilt_deg, degrees=True).apply(at_zero)
    turns = (Rotation.from_euler("z", angle, degrees=True) for angle in angles_deg)
    vectors = np.stack([turn.apply(first) for turn in turns])
    vectors[:, :2, 2] += np.reshape(heights_mm, (-1, 1))
    return vectors


def shaken(vectors, rng, mm=1.5, degrees=1.0):
    moved = vectors.copy()
    moved[:, :2] += rng.normal(0, mm, (len(moved), 2, 3))
    for steps in moved[:, 2:]:
        steps[:] = Rotation.from_rotvec(rng.normal(0, degrees, 3), degrees=True).apply(steps)
    return moved


def anywhere(rng, views=7, is_parallel=False):
    """Views from any side, on detectors that are shifted, slanted, sheared and mirrored."""
    vectors = shaken(np.tile(AT_ZERO, (views, 1, 1)), rng, 5, 10)
    vectors[:, 2:] *= rng.uniform(0.8, 1.2, (views, 2, 1)) * rng.choice([-1, 1], (views, 2, 1))
    vectors[:, 3] += rng.uniform(-0.2, 0.2, (views, 1)) * vectors[:, 2]
    if is_parallel:
        vectors[:, 0], vectors[:, 2:] = (0, 1, 0), vectors[:, 2:] / 1.5
    return np.stack([Rotation.random(random_state=rng).apply(view) for view in vectors])


def scanner_of(vectors, rows=72, cells=80, **fields):
    return Scanner(view_vectors=vectors, detector_rows=rows, detector_cells=cells, **GRID | fields)


def rays_of(vectors, rows, cells, is_parallel=False):
    """A point of each ray and its unit direction, as [rows, views, cells, 3]."""
    source, middle, cell, row = (vectors[None, :, None, k] for k in range(4))
    across, up = (np.arange(count) - (count - 1) / 2 for count in (cells, rows))
    points = middle + across[:, None] * cell + up[:, None, None, None] * row
    directions = source + 0 * points if is_parallel else points - source
    return points, directions / np.linalg.norm(directions, axis=3, keepdims=True)


def dome_integrals(points, directions, center, radii):
    """Of 1 - r² inside an ellipsoid, where r is 1 on its surface."""
    start, heading = (points - center) / radii, directions / radii
    speed = np.linalg.norm(heading, axis=-1)
    miss = np.linalg.norm(np.cross(start, heading), axis=-1) / speed
    return 4 / 3 * np.maximum(1 - miss**2, 0) ** 1.5 / speed
