"""A scan's raw readings in one order, with its geometry. Nothing is read until it is needed."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.read.arrays import Array, LazyArray, picked
from ihqsp.runtime.read.origins import Origins
from ihqsp.runtime.read.scan_file import Roll, reading
from ihqsp.runtime.read.selection import Selection


class Readings(NamedTuple):
    stack: Array  # [selected slices, views, cells]
    flat: Floats | None  # [selected slices, cells]
    dark: Floats | None


@dataclass(frozen=True)
class RawScan:
    name: object  # for messages
    paths: list[Path]  # of the files whose content is used
    protected_paths: list[Path]  # those, and other inputs that no output may replace
    load: Callable[[], Readings]  # the first call may take long
    dtype: np.dtype[Any]  # as it is stored
    rows: list[int]  # where each selected slice is in the file; for a cone beam, every row
    slices: list[int]  # those that were chosen: the same rows, or slices of a cone beam's volume
    kept: Selection  # of the file, with its rows in the order in which they are used
    row_count: int
    file_views: int
    row_mm: float  # at the detector
    orbit_row: float  # the row that is level with the source
    roll: Roll | None  # to be undone; only for a cone beam
    is_stack: bool
    rows_share_detector: bool  # as against slices that were scanned one by one
    scanner: Scanner
    origins: Origins  # preparation sets "data" for what it finds there
    is_counts: bool
    monitor: NDArray[np.float64] | None  # the beam in each view, over that in the flats

    @property
    def stack(self) -> Array:
        """[selected slices, views, cells]. Its shape is known with no frame read."""
        shape = len(self.rows), self.scanner.views, self.scanner.detector_cells
        return LazyArray(lambda index: self.load().stack[index], shape, self.dtype)

    @property
    def flat(self) -> Floats | None:
        return self.load().flat

    @property
    def dark(self) -> Floats | None:
        return self.load().dark

    def read(self, indices: range, views: slice = slice(None)) -> NDArray[Any]:
        if not indices:
            return np.empty(0)
        with reading(self.name):
            values = np.asarray(picked(self.load().stack, indices)[slice(None), views, slice(None)])
        if self.monitor is None:
            return values
        dark = np.float32(0) if self.dark is None else self.dark[indices, None]
        return dark + (values - dark) / self.monitor[views, None].astype(np.float32)

    @property
    def slice_spacing_mm(self) -> float | None:
        """For uniformly spaced slices of a volume, or rows of one detector, at the axis."""
        steps = set(np.abs(np.diff(self.slices)).tolist()) or {1}
        if len(steps) > 1 or 0 in steps:
            return None
        if self.scanner.slice_mm:
            return steps.pop() * self.scanner.slice_mm
        if not self.rows_share_detector or self.row_count == 1:
            return None
        return steps.pop() * (self.row_mm / self.scanner.magnification)


def select_slices(text: str | None, count: int) -> list[int]:
    """Numbers and Python's start:stop:step ranges, separated by commas."""
    if text is None:
        return list(range(count))
    rows: list[int] = []
    for part in text.split(","):
        try:
            numbers = [int(word) if word.strip() else None for word in part.split(":")]
            if len(numbers) == 1:
                rows.append(range(count)[int(part)])
            elif any(abs(bound or 0) > count for bound in numbers[:2]):
                raise IndexError(part)
            else:
                rows += range(count)[slice(*numbers)]
        except IndexError:
            raise InputError(
                f"--slices {text} is out of range: the data have slices 0 to {count - 1}"
            ) from None
        except (ValueError, TypeError):
            raise InputError(
                f"--slices {text} is not understood; write a number, a range such as 10:20 or "
                "::4, or a list such as 1,8,9"
            ) from None
    if not rows:
        raise InputError(
            f"--slices {text} selects nothing; a range leaves out its end, as in Python"
        )
    return rows
