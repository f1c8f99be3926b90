"""Find the cell that the axis of rotation falls on, and follow a tilted axis through a stack."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.consistency import Consistency
from ihqsp.runtime.estimate.rays import quantile, with_axis
from ihqsp.runtime.messages import Notify, warning

_FINE_VIEWS = 200
_MOST_SLICES = 9
_LEAST_DRIFT_CELLS = 0.5  # over the stack; less leaves every slice within a quarter of a cell
_LEAST_ROUGH_DRIFT_CELLS = 3.0
_MOST_SCATTER_CELLS = 2.0


class Axis(NamedTuple):
    """A line on the detector. Rows are counted in the file, whichever slices are chosen."""

    cell: float  # at `row`
    row: float = 0.0
    cells_per_row: float = 0.0

    def at(self, row: Any) -> Any:
        return self.cell + self.cells_per_row * (row - self.row)


class _InSlice(NamedTuple):
    row: int
    cell: float
    is_sharp: bool  # whether two cells to either side are clearly worse


def find_axis(
    scanner: Scanner, sinograms: Mapping[int, Floats], notify: Notify, clock: Clock
) -> Axis | None:
    """From slices that hold the object, by their rows. None if they do not show the axis."""
    rows, in_slices = sorted(sinograms), {}
    for count in (3, _MOST_SLICES):  # where three slices agree, the others are spared
        for row in {rows[round(place)] for place in np.linspace(0, len(rows) - 1, count)}:
            if row not in in_slices:
                in_slices[row] = _find_in_slice(scanner, sinograms[row], row)
                clock.progress("find the axis", len(in_slices) / (_MOST_SLICES + 1))
        found = sorted(filter(None, in_slices.values()))
        cells = np.array([one.cell for one in found])
        if len(found) >= 3 and np.ptp(cells) < _LEAST_DRIFT_CELLS:
            break
    clock.progress("find the axis", 1)
    if not found:
        return None
    if tilted := _fit_tilt(found):
        return tilted
    if np.ptp(cells) > _MOST_SCATTER_CELLS:
        doubt = (
            f"slices put the axis between cells {cells.min():.1f} and {cells.max():.1f}, and not "
            "on one line. If they were scanned one by one, reconstruct each on its own"
        )
        notify(warning("axis-scattered", doubt))
    elif not any(one.is_sharp for one in found):
        doubt = "these data locate the axis only roughly; compare the images from cells around it"
        notify(warning("axis-rough", doubt))
    return Axis(round(float(np.median(cells)), 2))


def _fit_tilt(found: list[_InSlice]) -> Axis | None:
    """A line by the median of slopes, if it explains far more than the slices' scatter."""
    if len(found) < 2:
        return None
    rows, cells, are_sharp = np.transpose(found)
    slopes = [(b.cell - a.cell) / (b.row - a.row) for a, b in combinations(found, 2)]
    slope, middle = float(np.median(slopes)), (rows[0] + rows[-1]) / 2
    level = cells - slope * (rows - middle)
    cell = quantile(level)
    scatter = np.sort(np.abs(level - cell))[-1 if len(found) < 5 else -2]  # one may be a fault
    least_drift = _LEAST_DRIFT_CELLS if are_sharp.mean() > 0.5 else _LEAST_ROUGH_DRIFT_CELLS
    least_drift *= 2 if len(found) == 2 else 1
    if abs(slope) * np.ptp(rows) < max(least_drift, 4 * scatter):
        return None
    return Axis(round(cell, 2), float(middle), slope)


def _find_in_slice(scanner: Scanner, sinogram: Floats, row: int) -> _InSlice | None:
    coarse = Consistency(scanner, sinogram)
    if not coarse.can_judge:
        return None
    guess = coarse.search()
    stride = max(2, 0.025 * scanner.detector_cells)
    fine = Consistency(with_axis(scanner, guess), sinogram, _FINE_VIEWS)
    axis = fine.refine(guess, stride)

    def rise(cells: float) -> float:
        before, here, after = (coarse.misfit(axis + shift) for shift in (-cells, 0, cells))
        return float(np.max(np.minimum(before, after) / here))

    return _InSlice(row, axis, rise(2) > 1.03) if rise(3 * stride) > 1.1 else None
