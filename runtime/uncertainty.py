"""How much an image depends on which views were measured: a jackknife over groups of views."""

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.view_subsets import reconstruct_from_views, view_groups
from ihqsp.runtime.workers import Workers

GROUPS = 4
SMOOTHING_PIXELS = 1.0  # a variance from so few images is itself noisy


def uncertainty_maps(workers: Workers, scanner: Scanner, sinograms: Floats) -> Floats:
    """The standard error of each pixel, per mm. NaN for an unusable slice, or too few views."""
    from scipy.ndimage import gaussian_filter  # too slow for every start

    groups = view_groups(scanner, GROUPS)
    if min(np.count_nonzero(groups != group) for group in range(GROUPS)) < 2:
        return np.full((len(sinograms), *scanner.image_shape), np.nan, np.float32)
    images = [
        reconstruct_from_views(workers, scanner, sinograms, groups != group)
        for group in range(GROUPS)
    ]
    variance = (GROUPS - 1) * np.var(images, axis=0, dtype=np.float64)
    return np.sqrt(gaussian_filter(variance, SMOOTHING_PIXELS, axes=(1, 2))).astype(np.float32)
