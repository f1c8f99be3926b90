"""Recorded frames to line integrals: the corrections that need no geometry."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.prepare import dead_pixels, flat_field
from ihqsp.runtime.prepare.cone.neighbours import ALONG_CELLS, Mask, interpolate, runs_along
from ihqsp.runtime.read.raw_scan import RawScan

_WIDEST_DROPOUT = 2  # pixels
_WIDEST_BRIDGED = 3


class Band(NamedTuple):
    """Some rows of some frames."""

    values: Floats  # finite line integrals [rows, views, cells]
    is_gap: Mask | None  # where that took more than interpolation can do
    filled: NDArray[np.intp]  # in each row: missing values, other than those of dead pixels
    floored: NDArray[np.intp]


class Frames:
    """The survey of a scan sets `is_dead` and `offsets`."""

    def __init__(self, recording: RawScan) -> None:
        self.recording = recording
        self.rows, self.views, self.cells = recording.scanner.sinogram_shape
        self.is_dead = np.zeros((self.rows, self.cells), bool)
        self.offsets = np.zeros(self.views, np.float32)  # the line integral of each frame's air
        flat, dark = recording.flat, recording.dark
        self.open_beam = flat if flat is None or dark is None else flat - dark

    def signal(self, rows: range, views: slice) -> Floats:
        """As recorded, above the dark. It is NaN where it is not finite."""
        with np.errstate(all="ignore"):
            values = np.array(self.recording.read(rows, views), np.float32, order="C")
            if self.recording.dark is not None:
                values -= self.recording.dark[_as_slice(rows), None]
        values[np.isinf(values)] = np.nan
        return values

    def frame(self, view: int) -> Floats:
        return self.signal(range(self.rows), slice(view, view + 1))[:, 0]

    def flattened(self, signal: Floats, rows: range) -> Floats:
        """In place: over the flats, if there are any, and NaN in dead pixels."""
        if self.open_beam is not None:
            with np.errstate(all="ignore"):
                signal /= self.open_beam[_as_slice(rows), None]
            signal[np.isinf(signal)] = np.nan
        if self.is_dead.any():
            np.copyto(signal, np.nan, where=self.is_dead[_as_slice(rows), None])
        return signal

    def band(self, rows: range, views: slice) -> Band:
        return self.corrected(self.signal(rows, views), rows, self.offsets[views])

    def line_integrals(self, view: int) -> Floats:
        """A whole frame."""
        return self.band(range(self.rows), slice(view, view + 1)).values[:, 0]

    def corrected(self, signal: Floats, rows: range, offsets: Floats) -> Band:
        """In place. The rows are neighbours."""
        values, floored = self.flattened(signal, rows), np.zeros(len(rows), np.intp)
        if self.recording.is_counts:
            values *= np.exp(offsets)[:, None]
            _mark_dropouts(values)
            if (values <= 0).any():  # one floor for all rows, or they would differ behind metal
                before = values.copy()
                flat_field.raise_to_floor(values.reshape(-1, self.cells))
                floored = np.count_nonzero(values > before, axis=(1, 2))
            np.negative(np.log(values, out=values), out=values)
        elif offsets.any():
            values -= offsets[:, None]
        is_missing = np.isnan(values)
        filled = np.count_nonzero(is_missing & ~self.is_dead[_as_slice(rows), None], axis=(1, 2))
        return Band(values, _fill(values, is_missing), filled, floored)


def _as_slice(rows: range) -> slice:
    return slice(rows.start, rows.stop, rows.step)


def _mark_dropouts(transmission: Floats) -> None:
    """No counts in a whole row, or in a narrow run between bright pixels, cannot be chance."""
    is_dark = transmission <= 0
    for view in np.flatnonzero(is_dark.any((0, 2))):
        frame, is_zero = transmission[:, view], is_dark[:, view]
        is_dropout = np.zeros_like(is_zero)
        for direction in range(2):
            runs = runs_along(is_zero, direction)
            is_bright = (runs.beside(frame) > flat_field.BRIGHT).all(0)
            is_dropout[is_zero] |= is_bright & (runs.lengths <= _WIDEST_DROPOUT)
        frame[is_dropout | ~(frame > 0).any(ALONG_CELLS, keepdims=True)] = np.nan


def _fill(values: Floats, is_missing: Mask) -> Mask | None:
    """In place. Returns the readings in gaps that are wide in both directions, if there are any."""
    views = np.flatnonzero(is_missing.any((0, 2)))
    if not views.size:
        return None
    is_gap = np.zeros_like(is_missing)
    for view in views:
        frame, is_lacking = values[:, view], is_missing[:, view]
        is_gap[:, view][is_lacking] = interpolate(frame, is_lacking) > _WIDEST_BRIDGED
        if np.isnan(frame).any():  # where a dead row crosses a dead column
            interpolate(frame, np.isnan(frame))
    # Where a frame lacks many whole rows, the next views know better than the next rows.
    is_lost = np.asarray(is_gap.all(2))
    for row in np.flatnonzero(is_lost.any(1) & ~is_lost.all(1)):
        dead_pixels.fill_missing(
            values[row], np.broadcast_to(is_lost[row, :, None], values[row].shape)
        )
    np.nan_to_num(values, copy=False)
    return is_gap if is_gap.any() else None
