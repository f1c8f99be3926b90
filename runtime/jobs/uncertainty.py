"""How much an image depends on which views were measured: a jackknife over groups of views."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.jobs.view_subsets import reconstruct_from_views, view_groups
from ihqsp.runtime.jobs.workers import SlabScan, Workers

GROUPS = 4
SMOOTHING_PIXELS = 1.0  # a variance from so few images is itself noisy


def uncertainty_maps(workers: Workers, scanner: Scanner, sinograms: Floats) -> Floats:
    """The standard error of each pixel, per mm. NaN for an unusable slice, or too few views."""
    if not (subsets := _subsets(scanner)):
        return np.full((len(sinograms), *scanner.image_shape), np.nan, np.float32)
    images = [reconstruct_from_views(workers, scanner, sinograms, kept) for kept in subsets]
    return _standard_error((GROUPS - 1) * np.var(images, axis=0, dtype=np.float64))


def slab_uncertainty(
    workers: Workers, slab: SlabScan, pick: Callable[[Floats], Floats], most_at_once: int
) -> Floats:
    """The same for the slices that `pick` takes from a slab's volume."""
    if not (subsets := _subsets(slab.scanner)):
        return pick(np.full(slab.scanner.image_shape, np.nan, np.float32))
    solved = workers.solve(map(slab.with_views, subsets), most_at_once)
    # Welford's method holds two volumes, and not all four.
    mean = pick(next(solved)[1]).copy()
    squares = np.zeros_like(mean)
    for count in range(2, GROUPS + 1):
        _add_to_moments(pick(next(solved)[1]), count, mean, squares)
    for one in squares:
        one[:] = _standard_error(one[None] * ((GROUPS - 1) / GROUPS))[0]
    return squares


def _add_to_moments(volume: Floats, count: int, mean: Floats, squares: Floats) -> None:
    for index, image in enumerate(volume):
        change = image - mean[index]
        mean[index] += change / count
        squares[index] += change * (image - mean[index])


def _subsets(scanner: Scanner) -> list[NDArray[np.bool_]]:
    """The views that remain without each group. Empty if too few would."""
    groups = view_groups(scanner, GROUPS)
    subsets = [groups != group for group in range(GROUPS)]
    return subsets if min(map(np.count_nonzero, subsets)) >= 2 else []


def _standard_error(variances: NDArray[np.floating]) -> Floats:
    from scipy.ndimage import gaussian_filter  # too slow for every start

    return np.sqrt(gaussian_filter(variances, SMOOTHING_PIXELS, axes=(1, 2))).astype(np.float32)
