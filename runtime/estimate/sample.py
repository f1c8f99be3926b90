"""The few views of a scan, binned, from which its geometry is fitted."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ihqsp.engine.geometry.orbit import orbit_of
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import Mask, Places
from ihqsp.runtime.estimate.rays import is_empty

LEAST_VIEWS = 12
BINS_PER_VIEW = 2  # few views could not contradict each other in finer detail
_MOST_CELLS, _MOST_ROWS = 384, 64


class Bins(NamedTuple):
    """Along the cells or the rows."""

    number: int
    width: int = 1
    start: int = 0

    def joined(self, most: int) -> "Bins":
        step = -(-self.number // most)
        start = self.start + self.number % step // 2 * self.width
        return Bins(self.number // step, self.width * step, start)

    def from_middle(self, place: float) -> float:
        """In bins."""
        return (place + 0.5 - self.start) / self.width - self.number / 2

    def means(self, values: np.ndarray, given: "Bins", axis: int) -> Floats:
        step, first = self.width // given.width, (self.start - given.start) // given.width
        kept = np.moveaxis(values, axis, 0)[first : first + self.number * step]
        sums = kept.reshape(self.number, step, *kept.shape[1:]).sum(1, np.float32)
        return np.moveaxis(sums, 0, axis) / np.float32(step)


@dataclass(frozen=True)
class Sample:
    """Some views of a scan: one sinogram, or a cone beam's frames."""

    scanner: Scanner
    views: Places
    rows: Bins
    cells: Bins
    values: Floats  # [rows, views, cells], with the peak 1
    missing: Floats  # each bin's share of readings that were not measured
    sinogram: Floats | None = None  # with all its views and cells
    peak: float = 1.0  # the line integral that the value 1 stands for

    @cached_property
    def is_empty(self) -> bool:
        return all(map(is_empty, self.values))

    @property
    def can_fit(self) -> bool:
        is_upright = self.scanner.is_circular or orbit_of(self.scanner).is_upright
        return min(self.values.shape[1:]) >= LEAST_VIEWS and is_upright and not self.is_empty

    @classmethod
    def of(cls, scanner: Scanner, views: Places, frames: Iterable[tuple[Floats, Mask]]) -> Self:
        """From these views' line integrals [rows, any number, cells], and which are missing."""
        all_rows, all_cells = Bins(scanner.detector_rows or 1), Bins(scanner.detector_cells)
        rows, cells = all_rows.joined(_MOST_ROWS), all_cells.joined(_MOST_CELLS)
        values, missing = np.concatenate(
            [
                [
                    cells.means(rows.means(one, all_rows, 0), all_cells, 2)
                    for one in (part / 1e3, no)
                ]
                for part, no in frames  # divided, so that no sum overflows
            ],
            axis=2,
        )
        peak = np.abs(values).max() or np.float32(1)
        return cls(scanner, views, rows, cells, values / peak, missing, peak=1e3 * float(peak))

    @classmethod
    def of_sinogram(
        cls, scanner: Scanner, sinogram: Floats, is_missing: Mask | None = None
    ) -> Self:
        is_missing = np.zeros(sinogram.shape, bool) if is_missing is None else is_missing
        views = spread_views(np.asarray(is_missing.all(1)), fine_sizes(scanner)[2])
        sample = cls.of(scanner, views, [(sinogram[None, views], is_missing[None, views])])
        return replace(sample, sinogram=sinogram)


def fine_sizes(scanner: Scanner) -> tuple[int, int, int]:
    """The most cells, rows and views of a fit, which takes a small share of a solve's time."""
    if scanner.detector_rows:
        cells = min(max(scanner.detector_cells // 3, 64), 160)
        return cells, 16, cells // BINS_PER_VIEW
    cells = min(max(scanner.detector_cells // 4, 192), _MOST_CELLS)
    return cells, 1, cells // BINS_PER_VIEW


def spread_views(is_lost: Mask, most: int) -> Places:
    """The first and the last are among them, as the ends of a half turn see the same lines."""
    measured = np.flatnonzero(~is_lost)
    return measured[np.linspace(0, len(measured) - 1, min(most, len(measured))).round().astype(int)]
