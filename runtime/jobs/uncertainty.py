"""How much an image depends on which views were measured: a jackknife over groups of views."""

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.engine.progress import part
from ihqsp.runtime.jobs.view_subsets import view_groups
from ihqsp.runtime.jobs.workers import BlockScan, Workers

GROUPS = 4
SMOOTHING_PIXELS = 1.0  # a variance from so few images is itself noisy


def standard_error(workers: Workers, block: BlockScan, most_at_once: int) -> Floats:
    """Of each pixel that the block solves, per mm. NaN for an unusable slice, or too few views."""
    from scipy.ndimage import gaussian_filter  # too slow for every start

    scanner, groups = block.scanner, view_groups(block.scanner, GROUPS)
    shape = scanner.image_slices or len(block.projections), *scanner.image_shape[-2:]
    subsets = [groups != group for group in range(GROUPS)]
    if min(map(np.count_nonzero, subsets)) < 2:
        return np.full(shape, np.nan, np.float32)
    solved = workers.solve(map(block.with_views, subsets), most_at_once)
    # Welford's method holds two volumes, and not all four.
    means, squares = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for done in range(GROUPS):
        with part(done / GROUPS, (done + 1) / GROUPS):
            _add_to_moments(next(solved)[1], done + 1, means, squares)
    for one in squares:
        one[:] = np.sqrt(gaussian_filter(one * ((GROUPS - 1) / GROUPS), SMOOTHING_PIXELS))
    return squares


def _add_to_moments(volume: Floats, count: int, means: Floats, squares: Floats) -> None:
    for image, mean, square in zip(volume, means, squares, strict=True):
        change = image - mean
        mean += change / count
        square += change * (image - mean)
