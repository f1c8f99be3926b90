"""Stand-ins for rays of weight 0, to start a solve from. NumPy and PyTorch both run this."""

from itertools import pairwise
from typing import Any

import numpy as np

from ihqsp.engine.arguments import LEAST_WEIGHT
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.arrays import sum_beside

_LEVELS = 9  # reach 511 cells; further from every measured ray, the stand-in is 0
_FIRST_ACROSS_VIEWS = 3  # sparse views differ more than neighbouring cells do
_FALL = 8  # of the weight, from one level to the next


def measured_rays(sinograms: Any, weights: Any, xp: Any) -> Any:
    """1 or 0 for each ray of finite sinograms."""
    return xp.where(weights < LEAST_WEIGHT, 0.0, sinograms * 0 + 1)


def filled(sinograms: Any, weights: Any, xp: Any) -> Any:
    """Rays of weight 0 get a mean of the others, in which the nearest count most.

    Their own values play no part. Past the detector's ends lies air, so a truncated view fades out.
    """
    is_missing = weights < LEAST_WEIGHT
    values = xp.where(is_missing, 0.0, sinograms)
    blurred = xp.concatenate([values, measured_rays(values, weights, xp) - 1], 1)
    sums = counts = None
    for level in range(_LEVELS):
        blurred = (blurred + sum_beside(blurred, 2**level, xp) / 2) / 2
        if level >= _FIRST_ACROSS_VIEWS:
            edged = xp.concatenate([blurred[:, :, :1], blurred, blurred[:, :, -1:]], 2)
            blurred = (blurred + (edged[:, :, :-2] + edged[:, :, 2:]) / 2) / 2
        value, count = blurred[:, :1], blurred[:, 1:] + 1
        sums = value if sums is None else sums * _FALL + value
        counts = count if counts is None else counts * _FALL + count
    return xp.where(is_missing, sums / xp.clip(counts, 1e-3, None), sinograms)


def interpolate_dead_rows(projections: Floats, weights: Floats) -> None:
    """In place, for a cone beam's rows with no measured ray that lie between rows with some.

    The stand-ins stay within a row, and nothing else would fill such a row's slice.
    """
    for below, above in pairwise(np.flatnonzero(weights.any((1, 2)))):
        for row in range(below + 1, above):
            share = (row - below) / (above - below)
            projections[row] = (1 - share) * projections[below] + share * projections[above]
            weights[row] = np.minimum(weights[below], weights[above])
