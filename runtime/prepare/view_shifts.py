"""Undo the shifts that a file lists for each view, from a stage or detector that moved."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.read.arrays import chunks_of
from ihqsp.runtime.read.frames import live_response
from ihqsp.runtime.read.scan_file import Array, Index

_LEAST_WEIGHT = 0.25  # of the live pixels, in a value that is interpolated


class Unshifted:
    """A stack [rows, views, cells] with every view moved back, by linear interpolation.

    Flats and darks belong to the detector's pixels, so they are applied first. The values are
    then counts above the dark, of a detector whose open beam is `flat_level` in every pixel.
    """

    def __init__(
        self,
        stack: Array,
        shifts: NDArray[np.float64],  # [views, 2]: rows, then cells
        flat: Floats | None,  # of every row
        dark: Floats | None,
    ) -> None:
        self._stack, self._shifts = stack, shifts
        self.shape, self.dtype = stack.shape, np.dtype(np.float32)
        # A row needs many of its neighbours, so it is cheapest to take whole views, once.
        rows, *others = chunks_of(stack)
        self.chunks = (stack.shape[0] if shifts[:, 0].any() else rows, *others)
        self._dark, self._gain, self.flat_level = dark, None, 1.0
        if flat is not None:
            response = live_response(flat, dark)
            known = response[np.isfinite(response)]
            self.flat_level = float(known.mean()) if known.size else 0.0
            self._gain = self.flat_level / response

    def __getitem__(self, index: Index) -> NDArray[Any]:
        rows, views, cells = (np.arange(n)[part] for n, part in zip(self.shape, index, strict=True))
        shifts = self._shifts[views]
        reach = np.floor(rows[0] + shifts[:, 0].min()), np.ceil(rows[-1] + shifts[:, 0].max())
        first, last = np.clip(reach, 0, self.shape[0] - 1).astype(int)
        near = slice(first, last + 1)
        block = self._stack[near, index[1], slice(None)]
        moved = np.empty((len(rows), len(views), len(cells)), np.float32)
        with np.errstate(all="ignore"):
            for view, (down, along) in enumerate(shifts):
                frame = block[:, view].astype(np.float32)
                frame -= 0 if self._dark is None else self._dark[near]
                frame *= 1 if self._gain is None else self._gain[near]
                is_live = np.isfinite(frame)
                both = np.stack([np.where(is_live, frame, 0), is_live])
                total, weight = _sample(_sample(both, rows + down - first, 1), cells + along, 2)
                moved[:, view] = np.where(weight >= _LEAST_WEIGHT, total / weight, np.nan)
        return moved


def _sample(values: Floats, places: NDArray[np.float64], axis: int) -> Floats:
    """Past an end, the last value continues."""
    places = np.clip(places, 0, values.shape[axis] - 1)
    below, above = (values.take(side(places).astype(int), axis) for side in (np.floor, np.ceil))
    share = (places % 1).astype(np.float32).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return below + share * (above - below)
