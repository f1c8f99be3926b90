"""Everything that was recorded of a scan, gathered from its files and put in one order."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.read.arrays import Picked
from ihqsp.runtime.read.origins import Origins
from ihqsp.runtime.read.scan_file import (
    Array,
    Roll,
    reading,
)


@dataclass(frozen=True)
class RawScan:
    name: object  # for messages
    paths: list[Path]
    stack: Array  # [selected slices, views, cells]
    rows: list[int]  # where each selected slice is in the file; for a cone beam, every row
    slices: list[int]  # those that were chosen: the same rows, or slices of a cone beam's volume
    row_count: int
    row_mm: float  # at the detector
    orbit_row: float  # the row that is level with the source
    roll: Roll | None  # to be undone; only for a cone beam
    is_stack: bool
    rows_share_detector: bool  # as against slices that were scanned one by one
    scanner: Scanner
    origins: Origins  # preparation sets "data" for what it finds there
    is_counts: bool
    flat: Floats | None  # [selected slices, cells]
    dark: Floats | None
    monitor: NDArray[np.float64] | None  # the beam in each view, over that in the flats

    def read(self, indices: range, views: slice = slice(None)) -> NDArray[Any]:
        if not indices:
            return np.empty(0)
        with reading(self.name):
            values = np.asarray(Picked(self.stack, indices)[slice(None), views, slice(None)])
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
        if self.scanner.is_cone:
            return steps.pop() * self.scanner.slice_mm
        if not self.rows_share_detector or self.row_count == 1:
            return None
        return steps.pop() * (self.row_mm / self.scanner.magnification)
