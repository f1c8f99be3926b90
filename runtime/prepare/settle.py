"""Take from the data what nothing states of the geometry, and question what is stated."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.checks.advice import Advice
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.origins import is_stated
from ihqsp.runtime.prepare import views
from ihqsp.runtime.prepare.axis import Axis, find_axis
from ihqsp.runtime.prepare.geometry_search import Changes, Finding, GeometrySearch
from ihqsp.runtime.prepare.rays import axis_cell, with_angles, with_axis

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
    origins, is_auto = advice.origins, advice.options.center == "auto"
    scanner = _with_flags(advice)
    has_end = seems_to_repeat = views.data_repeat(scanner, evidence.sinograms.values())
    start = Changes(has_end=has_end).applied_to(scanner)
    found, is_certain = evidence.search(start, evidence.middle_row) or (Changes(), False)
    likeliest = found._replace(axis=None).applied_to(start)

    if found.arc_deg:
        has_end = False
    if found.arc_deg == abs(scanner.arc_deg):  # only the repeated view is refuted
        found = found._replace(arc_deg=None)

    taken = Changes()
    if is_certain and found.arc_deg and not is_stated(origins, "arc_deg"):
        taken, origins["arc_deg"] = taken._replace(arc_deg=found.arc_deg), "data"
        notify(f"nothing states the arc, and the data show {found.arc_deg:g} degrees")
    if is_certain and found.is_reversed and not is_stated(origins, "direction"):
        taken, origins["direction"] = taken._replace(is_reversed=True), "data"
        notify("nothing states the direction of rotation, and the data show the reverse one")
    has_end |= found.has_end and is_certain and found.arc_deg == taken.arc_deg
    scanner = taken.applied_to(scanner)

    doubts = []
    moved = found.axis
    if not is_auto and moved is None and (tilt := _tilt(evidence, likeliest)):
        row, moved, is_certain = tilt
        doubts.append(advice.for_tilt(row, moved))
    axis = Axis(axis_cell(scanner))
    is_free = is_certain and moved is not None and not is_stated(origins, "center_offset_cells")
    if is_auto or is_free:
        axis, doubts, moved = _take_axis(evidence, likeliest, moved, is_auto, notify), [], None
        scanner, origins["center_offset_cells"] = with_axis(scanner, axis.cell), "data"
    elif doubts or (moved and abs(moved - axis.cell) < _LEAST_QUESTIONED_SHIFT_CELLS):
        moved = None

    open_arc = None if taken.arc_deg else found.arc_deg
    left = Changes(open_arc, False, found.is_reversed != taken.is_reversed, found.fan_scale, moved)
    for doubt in filter(None, [advice.for_changes(left), *doubts]):
        advice.is_given = True
        notify(f"warning: {doubt}")
    if not (has_end or seems_to_repeat) and (taken.count() or is_auto or is_free):
        has_end = views.data_repeat(scanner, [evidence.sinograms[evidence.middle_row]])
        if has_end and (is_auto or is_free):  # the extra step had moved the axis a little
            ended = Changes(has_end=True).applied_to(scanner)
            axis = _take_axis(evidence, ended, axis.cell, False, lambda _: None)
            scanner = with_axis(scanner, axis.cell)
    if is_auto or is_free:
        notify(_describe(axis, scanner, evidence.rows))
    if has_end:
        scanner = scanner.replace(angles_deg=views.angles_with_end(scanner))
    return Settled(scanner, axis)


def _with_flags(advice: Advice) -> Scanner:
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
        if changes.axis is not None and changes.count() == 1:
            shift = abs(changes.axis - axis_cell(scanner))
            if shift >= _LEAST_QUESTIONED_SHIFT_CELLS:
                return row, changes.axis, is_certain
    return None


def _take_axis(
    evidence: Evidence, scanner: Scanner, known: float | None, is_asked: bool, notify: Notify
) -> Axis:
    if found := find_axis(*evidence.measured(scanner)):
        if found.doubt:
            notify(f"warning: {found.doubt}")
        return found.axis
    if is_asked or known is None:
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
