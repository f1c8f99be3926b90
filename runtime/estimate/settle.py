"""Take from the data what nothing states of the geometry, and question what is stated."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate import views
from ihqsp.runtime.estimate.advice import Advice
from ihqsp.runtime.estimate.axis import Axis, find_axis
from ihqsp.runtime.estimate.changes import Changes
from ihqsp.runtime.estimate.geometry_search import Finding, GeometrySearch
from ihqsp.runtime.estimate.rays import axis_cell, with_angles, with_axis
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.read.origins import Origins, is_stated

_AXIS = "center_offset_cells"
_LEAST_QUESTIONED_SHIFT_CELLS = 0.75


class Settled(NamedTuple):
    scanner: Scanner
    axis: Axis


class Evidence:
    """The slices that hold the object, by their rows. Lost views play no part."""

    def __init__(self, sinograms: Mapping[int, Floats], is_lost: NDArray[np.bool_]) -> None:
        self.sinograms, self._is_lost = sinograms, is_lost
        self.rows = sorted(sinograms)
        self.middle_row = self.rows[len(self.rows) // 2]

    def measured(self, scanner: Scanner) -> tuple[Scanner, Mapping[int, Floats]]:
        if not self._is_lost.any():
            return scanner, self.sinograms
        kept = ~self._is_lost
        measured = with_angles(scanner, scanner.view_angles_deg[kept])
        return measured, {row: sinogram[kept] for row, sinogram in self.sinograms.items()}

    def search(self, scanner: Scanner, row: int) -> Finding | None:
        scanner, sinograms = self.measured(scanner)
        return GeometrySearch(scanner, sinograms[row], not self._is_lost.any()).find()


def settle_geometry(evidence: Evidence, advice: Advice, notify: Notify) -> Settled:
    """Enters what it takes from the data in the origins that `advice` holds."""
    scanner = with_flags(advice)
    seems_to_repeat = advice.may_repeat and views.data_repeat(scanner, evidence.sinograms.values())
    start = Changes(has_end=seems_to_repeat).applied_to(scanner)
    found, is_certain = evidence.search(start, evidence.middle_row) or (Changes(), False)
    likeliest = found._replace(axis=None).applied_to(start)
    has_end = seems_to_repeat and not found.arc_deg
    if found.arc_deg == abs(scanner.arc_deg):  # only the repeated view is refuted
        found = found._replace(arc_deg=None)

    taken = _take_turn(found, advice.origins, notify) if is_certain else Changes()
    has_end |= found.has_end and is_certain and found.arc_deg == taken.arc_deg
    scanner = taken.applied_to(scanner)

    moved, tilt_warning = found.axis, None
    is_auto = advice.options.center == "auto"
    if not is_auto and moved is None and (tilt := _tilt(evidence, likeliest)):
        row, moved, is_certain = tilt
        tilt_warning = advice.for_tilt(row, moved)
    axis, is_stated_axis = Axis(axis_cell(scanner)), is_stated(advice.origins, _AXIS)
    takes_axis = is_auto or (is_certain and moved is not None and not is_stated_axis)
    if takes_axis:
        axis = _take_axis(evidence, likeliest, None if is_auto else moved, notify)
        advice.origins[_AXIS], tilt_warning = "data", None
    if takes_axis or tilt_warning or abs((moved or 0) - axis.cell) < _LEAST_QUESTIONED_SHIFT_CELLS:
        moved = None

    left = found._replace(axis=moved, is_reversed=found.is_reversed and not taken.is_reversed)
    left = left._replace(arc_deg=None) if taken.arc_deg else left
    for warning in filter(None, [advice.for_changes(left), tilt_warning]):
        advice.is_given = True
        notify(f"warning: {warning}")

    if advice.may_repeat and not (has_end or seems_to_repeat) and (taken.how_many() or takes_axis):
        in_middle = with_axis(scanner, axis.at(evidence.middle_row))
        has_end = views.data_repeat(in_middle, [evidence.sinograms[evidence.middle_row]])
        if has_end and takes_axis:  # the extra step had moved the axis a little
            ended = Changes(has_end=True).applied_to(scanner)
            axis = _take_axis(evidence, ended, axis.cell, lambda _: None)
    if takes_axis:
        scanner = with_axis(scanner, axis.cell)
        notify(_describe(axis, scanner, evidence.rows))
    if has_end:
        scanner = scanner.replace(angles_deg=views.angles_with_end(scanner))
    return Settled(scanner, axis)


def _take_turn(found: Changes, origins: Origins, notify: Notify) -> Changes:
    """The arc and the direction that were found, where nothing states them."""
    taken = Changes()
    if found.arc_deg and not is_stated(origins, "arc_deg"):
        taken, origins["arc_deg"] = taken._replace(arc_deg=found.arc_deg), "data"
        notify(f"nothing states the arc, and the data show {found.arc_deg:g} degrees")
    if found.is_reversed and not is_stated(origins, "direction"):
        taken, origins["direction"] = taken._replace(is_reversed=True), "data"
        notify("nothing states the direction of rotation, and the data show the reverse one")
    return taken


def with_flags(advice: Advice) -> Scanner:
    scanner, center = advice.scanner, advice.options.center
    if advice.options.reverse and scanner.angles_deg is not None:
        scanner = scanner.replace(angles_deg=-scanner.view_angles_deg)
    elif advice.options.reverse:
        scanner = scanner.replace(start_deg=-scanner.start_deg, arc_deg=-scanner.arc_deg)
    if center == "auto":
        return scanner
    axis = axis_cell(scanner) if center is None else float(center)
    if not -0.5 <= axis <= scanner.detector_cells - 0.5:
        raise InputError(
            f"the axis of rotation, at cell {axis:g}, is off the detector's cells 0 to "
            f"{scanner.detector_cells - 1}. --center counts from the first cell, and "
            "center_offset_cells from the middle"
        )
    return scanner if center is None else with_axis(scanner, axis)


def _tilt(evidence: Evidence, scanner: Scanner) -> tuple[int, float, bool] | None:
    """A row at an end of the stack whose axis is elsewhere, that axis, and whether it is sure."""
    for row in sorted({evidence.rows[0], evidence.rows[-1]} - {evidence.middle_row}):
        changes, is_certain = evidence.search(scanner, row) or (Changes(), False)
        if changes.axis is not None and changes.how_many() == 1:
            shift = abs(changes.axis - axis_cell(scanner))
            if shift >= _LEAST_QUESTIONED_SHIFT_CELLS:
                return row, changes.axis, is_certain
    return None


def _take_axis(evidence: Evidence, scanner: Scanner, known: float | None, notify: Notify) -> Axis:
    """`known` is a rougher cell, which serves if the finer search has too few views."""
    if found := find_axis(*evidence.measured(scanner)):
        if found.doubt:
            notify(f"warning: {found.doubt}")
        return found.axis
    if known is None:
        raise InputError(
            "--center auto cannot find the axis: it needs an object with some contrast, at least "
            "12 views, and angles that cover half a turn. Give the cell in place of auto"
        )
    return Axis(round(known, 2))


def _describe(axis: Axis, scanner: Scanner, rows: list[int]) -> str:
    offset = f"center_offset_cells = {scanner.center_offset_cells:.2f}"
    text = f"the axis of rotation is at cell {axis.cell:.2f} ({offset})"
    if not axis.cells_per_row:
        return text
    first, last = (f"{axis.at(row):.2f} in slice {row}" for row in (rows[0], rows[-1]))
    return f"{text}. It is tilted, from {first} to {last}, so each slice is shifted onto it"
