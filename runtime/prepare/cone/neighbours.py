"""The nearest sound pixels on each side of those that are not, and interpolation between them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats

Mask = NDArray[np.bool_]
Places = NDArray[np.intp]
ALONG_ROWS, ALONG_CELLS = 0, 1


class Runs(NamedTuple):
    """For each set pixel of a frame, in `np.nonzero`'s order: its run along one direction."""

    rows: Places  # [2, pixels]: of the pixels before and after the run, kept on the detector
    cells: Places
    exists: Mask  # [2, pixels]: false where the run reaches an end of the detector
    distances: Places  # [2, pixels]

    @property
    def lengths(self) -> Places:
        return np.asarray(self.distances.sum(0) - 1)

    def beside(self, frame: Floats) -> Floats:
        return frame[self.rows, self.cells]


def runs_along(is_set: Mask, direction: int) -> Runs:
    pixels = np.nonzero(is_set)
    own, count = pixels[direction], is_set.shape[direction]
    keys = pixels[1 - direction] * (count + 1) + own
    order = np.argsort(keys, kind="stable")
    is_first = np.diff(keys[order], prepend=-2) != 1
    run = np.cumsum(is_first) - 1
    ends = np.empty((2, len(own)), np.intp)
    ends[:, order] = own[order][is_first][run] - 1, own[order][np.roll(is_first, -1)][run] + 1
    along, across = ends.clip(0, count - 1), np.stack([pixels[1 - direction]] * 2)
    rows, cells = (along, across) if direction == ALONG_ROWS else (across, along)
    return Runs(rows, cells, along == ends, np.abs(ends - own))


def interpolate(frame: Floats, is_missing: Mask) -> Places:
    """In place, mostly across the shorter gap. NaN stays where neither direction has a value.

    Returns the length of that gap, for each missing pixel.
    """
    total, weights, gaps = 0.0, 0.0, []
    for direction in (ALONG_ROWS, ALONG_CELLS):
        runs = runs_along(is_missing, direction)
        nearness = runs.exists / runs.distances
        # Of the gap's width to the fourth power, as the error of a line grows with its square.
        widths = (runs.lengths + 1.0) * np.where(runs.exists.all(0), 1, 2)
        shares = nearness / np.maximum(nearness.sum(0), 1e-9) / widths**4
        total += (np.where(runs.exists, runs.beside(frame), 0) * shares).sum(0)
        weights += shares.sum(0)
        gaps.append(np.where(runs.exists.any(0), runs.lengths, max(frame.shape)))
    with np.errstate(invalid="ignore"):
        frame[is_missing] = np.divide(total, weights)
    return np.asarray(np.min(gaps, axis=0))
