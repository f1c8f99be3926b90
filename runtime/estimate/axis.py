"""Follow the axis of rotation through a stack, in which it may be tilted."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.fit import Fitter
from ihqsp.runtime.estimate.misfit import Fit
from ihqsp.runtime.estimate.rays import quantile
from ihqsp.runtime.estimate.sample import Sample
from ihqsp.runtime.messages import Notify, warning

_MOST_SLICES = 9
_LEAST_DRIFT_CELLS = 0.5  # over the stack; less leaves every slice within a quarter of a cell
_MOST_SCATTER_CELLS = 2.0


class Axis(NamedTuple):
    """A line on the detector. Rows are counted in the file, whichever slices are chosen."""

    cell: float  # at `row`
    row: float = 0.0
    cells_per_row: float = 0.0

    def at(self, row: Any) -> Any:
        return self.cell + self.cells_per_row * (row - self.row)


def follow_axis(
    samples: Mapping[int, Sample], middle: int, fit: Fit, notify: Notify, clock: Clock
) -> Axis:
    """From the fit of the middle slice. Where both ends agree with it, the others are spared."""
    rows, found = [row for row in sorted(samples) if samples[row].can_fit], fit.values
    ends = (Fitter(samples[row], found, ["axis"]) for row in {rows[0], rows[-1]} - {middle})
    if all(end.nearest(found, most_steps=1).values == found for end in ends):
        return Axis(found.axis)
    cells, precisions = {}, []
    spread = {rows[round(place)] for place in np.linspace(0, len(rows) - 1, _MOST_SLICES)}
    for row in sorted(spread):
        own = Fitter(samples[row], found, ["axis"], asked=["axis"]).fit()
        cells[row] = own.values.axis
        precisions.append(own.precision["axis"])
        clock.progress("follow the axis", len(cells) / len(spread))
    if tilted := _line_through(cells, max(_LEAST_DRIFT_CELLS, 2 * quantile(np.array(precisions)))):
        return tilted
    low, high = min(cells.values()), max(cells.values())
    if high - low > max(_MOST_SCATTER_CELLS, 4 * max(precisions)):
        doubt = (
            f"slices put the axis between cells {low:.1f} and {high:.1f}, and not on one line. "
            "If they were scanned one by one, reconstruct each on its own"
        )
        notify(warning("axis-scattered", doubt))
    return Axis(found.axis)


def _line_through(found: Mapping[int, float], least_drift: float) -> Axis | None:
    """By the median of slopes, if it explains far more than the slices' scatter."""
    rows, cells = np.transpose(list(found.items()))
    slopes = [(found[b] - found[a]) / (b - a) for a, b in combinations(found, 2)]
    slope, middle = float(np.median(slopes)), (rows[0] + rows[-1]) / 2
    level = cells - slope * (rows - middle)
    cell = quantile(level)
    scatter = np.sort(np.abs(level - cell))[-1 if len(found) < 5 else -2]  # one may be a fault
    if abs(slope) * np.ptp(rows) < max(least_drift * (1 + (len(found) == 2)), 4 * scatter):
        return None
    return Axis(cell, float(middle), slope)
