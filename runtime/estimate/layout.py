"""As a scan turns, its views change shape but keep their sum. No other axis does that."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.runtime.read.scan_file import Array

_SAMPLE_LENGTH = 32
_LEAST_CHANGE = 0.002
_MOST_DRIFT, _CLEAR_DRIFT = 0.1, 0.02


class Turning(NamedTuple):
    change: float  # the share of a sinogram's variance that lies between views
    drift: float  # the share of that which lies in their sums

    @property
    def is_still(self) -> bool:
        return self.change <= _LEAST_CHANGE

    @property
    def turns(self) -> bool:
        return self.change > _LEAST_CHANGE and self.drift < _MOST_DRIFT

    @property
    def clearly_turns(self) -> bool:
        return self.turns and self.drift < _CLEAR_DRIFT

    def is_likelier(self, other: "Turning", is_transposed: bool) -> bool:
        if other.turns:
            return False
        if is_transposed and other.change * other.drift > 0.25:
            return self.change * self.drift < 0.2 * other.change * other.drift
        return self.clearly_turns and (
            other.change < 0.1 * self.change or other.drift > _MOST_DRIFT
        )

    def is_steadier(self, other: "Turning") -> bool:
        """A hint, and no more."""
        return self.clearly_turns and other.drift > 4 * self.drift


def measure_turning(stack: Array) -> Turning:
    """In the middle slice of [slices, views, cells]."""
    slices, views, _ = stack.shape
    middle = slice(slices // 2, slices // 2 + 1)
    sample = stack[middle, slice(None, None, max(1, views // _SAMPLE_LENGTH)), slice(None)][0]
    with np.errstate(all="ignore"):
        sinogram = _binned(sample.astype(np.float64))
        if not sinogram.size:
            return Turning(0, 0)
        if sinogram.min() > 0 and np.median(sinogram[:, [0, -1]]) > sinogram.mean():
            sinogram = np.log(sinogram)  # counts keep their sum only after the logarithm
        between_views = sinogram.var(0).mean()
        shares = between_views / sinogram.var(), sinogram.mean(1).var() / between_views
    return Turning(*np.nan_to_num(shares).tolist())


def _binned(sinogram: NDArray[np.float64]) -> NDArray[np.float64]:
    """Wide cells, so that noise does not count as change."""
    starts = np.arange(0, sinogram.shape[1], max(1, sinogram.shape[1] // _SAMPLE_LENGTH))
    known = np.isfinite(sinogram)
    sums = np.add.reduceat(np.where(known, sinogram, 0), starts, axis=1)
    counts = np.add.reduceat(known.astype(int), starts, axis=1)
    return (sums / np.maximum(counts, 1))[counts.any(1)]
