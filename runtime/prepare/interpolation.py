"""Fill every missing reading from the nearest sound ones."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.frames import correct
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.filters import Mask, Places, runs
from ihqsp.runtime.messages import note
from ihqsp.runtime.prepare import scope

ALONG_ROWS, ALONG_CELLS = 0, 1
MOST_MISSING = 0.3  # past this share of a slice, filling in would be inventing
MOST_DEAD = 0.5  # of the cells; other views see much of what a dead cell misses
_TAPER_SHARE, _LEAST_TAPER_CELLS = 0.2, 4
_WIDEST_BRIDGED = 3  # pixels
FILLED_VALUES = note(
    "values-filled", "repaired {} NaN, infinite or dropped values from their neighbours"
)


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

    def on_both_sides(self, holds: Mask, may_end: Mask | bool) -> Mask:
        return np.asarray(np.where(self.exists, holds, may_end).all(0) & self.exists.any(0))


def runs_along(is_set: Mask, direction: int) -> Runs:
    pixels = np.nonzero(is_set)
    own, count = pixels[direction], is_set.shape[direction]
    _, starts, stops = runs(is_set.T if direction == ALONG_ROWS else is_set)
    line_by_line = np.argsort(pixels[1 - direction], kind="stable")
    ends = np.empty((2, len(own)), np.intp)
    ends[:, line_by_line] = np.repeat([starts - 1, stops], stops - starts, axis=1)
    along, across = ends.clip(0, count - 1), np.stack([pixels[1 - direction]] * 2)
    rows, cells = (along, across) if direction == ALONG_ROWS else (across, along)
    return Runs(rows, cells, along == ends, np.abs(ends - own))


@scope("frame")
def interpolate(frame: Floats, is_missing: Mask) -> Places:
    """In place, mostly across the shorter gap. NaN stays where neither direction has a value.

    Returns the length of that gap, for each missing pixel.
    """
    gaps = np.empty(np.count_nonzero(is_missing), np.int64)
    correct("interpolate", frame[:, None], np.ascontiguousarray(is_missing, bool), gaps)
    return gaps


def bridge_cells(sinogram: NDArray[np.floating], is_missing: Mask) -> None:
    """In place, by straight lines along the detector."""
    cells = np.arange(sinogram.shape[1])
    for view in np.flatnonzero(is_missing.any(1)):
        known = ~is_missing[view]
        sinogram[view, ~known] = np.interp(cells[~known], cells[known], sinogram[view, known])


@scope("sinogram")
def fill_missing(sinogram: Floats, is_missing: Mask) -> None:
    """Interpolate along the detector, in place; a view that is mostly lost, across the views."""
    is_lost = lost_views(is_missing)
    cells, is_gap = np.arange(sinogram.shape[1]), is_missing & ~is_lost[:, None]
    bridge_cells(sinogram, is_gap)
    for view in np.flatnonzero(is_gap[:, 0] | is_gap[:, -1]):
        # Beyond the last cell that works, a shadow falls off; the fainter, the sooner.
        first, last = cells[~is_gap[view]][[0, -1]]
        fall = np.abs(sinogram[view]).max() / (_TAPER_SHARE * len(cells))
        for end in (sinogram[view, :first][::-1], sinogram[view, last + 1 :]):
            if len(end) > _LEAST_TAPER_CELLS:
                end[:] = np.sign(end) * np.maximum(np.abs(end) - fall * cells[: len(end)], 0)
    kept = np.flatnonzero(~is_lost)
    for view in np.flatnonzero(is_lost):
        place = np.interp(view, kept, np.arange(len(kept)))
        before, after = sinogram[kept[int(place)]], sinogram[kept[int(np.ceil(place))]]
        sinogram[view] = before + (place % 1) * (after - before)


def lost_views(is_missing: Mask) -> Mask:
    """Those that lack most of the cells that work at all."""
    works = ~is_missing.all(0)
    return np.asarray(2 * (~is_missing).sum(1) < max(np.count_nonzero(works), 1))


@scope("sinogram")
def fill_frames(values: Floats, is_missing: Mask) -> Mask:
    """In place, in [rows, views, cells]. Returns the gaps that are wide in both directions."""
    views = np.flatnonzero(is_missing.any((0, 2)))
    if not views.size:
        return is_missing
    is_gap = np.zeros_like(is_missing)
    for view in views:
        frame, is_lacking = values[:, view], is_missing[:, view]
        is_gap[:, view][is_lacking] = interpolate(frame, is_lacking) > _WIDEST_BRIDGED
        if np.isnan(frame).any():  # where a dead row crosses a dead column
            interpolate(frame, np.isnan(frame))
    # Where a frame lacks many whole rows, the next views know better than the next rows.
    is_lost = np.asarray(is_gap.all(2))
    for row in np.flatnonzero(is_lost.any(1) & ~is_lost.all(1)):
        fill_missing(values[row], np.broadcast_to(is_lost[row, :, None], values[row].shape))
    np.nan_to_num(values, copy=False)
    return is_gap
