"""Helpers for code that NumPy and PyTorch both run, where `xp` is either module.

The classical solvers and the exported graph share such code. Arrays are [slices, 1, rows, columns].
Divisors are clipped and not offset, because the exporter drops the addition of a tiny number.
"""

from typing import Any

import numpy as np

SLICE_AXES = (2, 3)
TINY = 1e-30


def peak(values: Any, xp: Any) -> Any:
    """Each slice's largest magnitude; never zero, so that it can divide."""
    return xp.clip(xp.amax(abs(values), SLICE_AXES, keepdims=True), TINY, None)


def mean_over(weights: Any, *values: Any, prior_count: float) -> list[Any]:
    """Weighted means of each slice, drawn towards 0 as if `prior_count` more values had been 0."""
    count = weights.sum(SLICE_AXES, keepdims=True) + prior_count
    return [(weights * one).sum(SLICE_AXES, keepdims=True) / count for one in values]


def sum_beside(values: Any, cells: int, xp: Any) -> Any:
    """Of the two values that lie so many cells away. Past the detector's ends they are 0."""
    if xp is np:
        padded = np.pad(values, [(0, 0)] * 3 + [(cells, cells)])
    else:
        padded = xp.nn.functional.pad(values, (cells, cells))
    return padded[..., : -2 * cells] + padded[..., 2 * cells :]
