"""Small filters that the repairs share. SciPy has them, but takes longer to import than to run."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats

Mask = NDArray[np.bool_]
Places = NDArray[np.intp]
MEDIAN_REACH = 3  # cells to each side
SIGMAS_PER_MEDIAN = 1.4826  # a Gaussian's σ over its median magnitude
MOST_CORRELATED = 8  # the noise over its finest detail, behind a thick scintillator
# The comparisons that leave the median of seven values in the middle.
_NETWORK = "05 03 16 24 01 35 26 23 36 45 14 13 34"


def running_median(rows: Floats, ends: Literal["edge", "reflect"], stride: int = 1) -> Floats:
    """Of seven cells of each row, `stride` apart."""
    padded = np.pad(rows, ((0, 0), (MEDIAN_REACH * stride,) * 2), ends)
    values = [padded[:, k * stride :][:, : rows.shape[1]] for k in range(2 * MEDIAN_REACH + 1)]
    for low, high in (map(int, pair) for pair in _NETWORK.split()):
        pair = values[low], values[high]
        values[low], values[high] = np.minimum(*pair), np.maximum(*pair)
    return values[MEDIAN_REACH]


def ranked(values: NDArray[np.floating], share: float = 0.5) -> NDArray[np.floating]:
    """A quantile along the last axis. NumPy's own imports numpy.ma, which is slow."""
    rank = round(share * (values.shape[-1] - 1))
    return np.partition(values, rank, axis=-1)[..., rank]


def robust_sigma(values: NDArray[np.floating]) -> float:
    """Of values about zero, of which a minority may be anything."""
    return SIGMAS_PER_MEDIAN * float(ranked(np.abs(values).ravel())) if values.size else 0.0


def bend_sigma(values: NDArray[np.floating]) -> float:
    """The white noise along the last axis, from second differences, which a slope leaves alone."""
    return float(robust_sigma(np.diff(values, 2)) / 6**0.5)


def least_detail(values: Floats, span: float, share: float) -> float:
    """A share of the span, or more in data whose faint values were set to zero, with a step."""
    sizes, step = np.abs(values), 0.0
    if np.count_nonzero(sizes == 0) >= 0.01 * sizes.size:
        step = float(sizes.min(initial=np.inf, where=sizes > 0))
    return max(share * span, min(2 * step, 0.2 * span))


def moving_mean(values: NDArray[np.floating], reach: int) -> NDArray[np.floating]:
    """Along the last axis, over `reach` values to each side, and over fewer near the ends."""
    count = values.shape[-1]
    sums = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1, dtype=np.float64)
    places = np.arange(count)
    starts, stops = np.maximum(places - reach, 0), np.minimum(places + reach + 1, count)
    return (sums[..., stops] - sums[..., starts]) / (stops - starts)


def block_means(images: Floats, side: int) -> Floats:
    """Of squares in the last two axes. What is left over is dropped."""
    side = min(side, *images.shape[-2:])
    rows, columns = (count // side for count in images.shape[-2:])
    blocks = images[..., : rows * side, : columns * side].reshape(-1, rows, side, columns, side)
    return np.asarray(blocks.mean((2, 4))).reshape(*images.shape[:-2], rows, columns)


def runs(is_set: Mask) -> tuple[Places, Places, Places]:
    """The row, the start and the stop of every run of true values along the rows."""
    changes = np.flatnonzero(np.diff(np.atleast_2d(is_set), prepend=False, append=False))
    rows, places = np.divmod(changes, is_set.shape[-1] + 1)
    return rows[::2], places[::2], places[1::2]
