"""Take from the data what nothing states of the geometry, and question what is stated."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate import views
from ihqsp.runtime.estimate.axis import Axis, find_axis
from ihqsp.runtime.estimate.filters import Mask
from ihqsp.runtime.estimate.geometry_search import BestFit, GeometrySearch
from ihqsp.runtime.estimate.nominal import Changes, NominalGeometry
from ihqsp.runtime.estimate.rays import axis_cell, with_angles, with_axis
from ihqsp.runtime.messages import Message, Notify, note, warning
from ihqsp.runtime.read.origins import Origins, is_stated

AXIS = "center_offset_cells"
LEAST_QUESTIONED_CELLS = 0.75
_NO_AXIS = (
    "--center auto cannot find the axis: it needs an object with some contrast, at least 12 views, "
    "and angles that cover half a turn. Give the cell in place of auto"
)


class FoundGeometry(NamedTuple):
    scanner: Scanner  # in the orbit's plane
    axis: Axis
    roll_deg: float = 0.0


class Samples:
    """The slices that hold the object, by their rows. Lost views play no part."""

    def __init__(
        self, sinograms: Mapping[int, Floats], is_lost: Mask, is_planar: bool = True
    ) -> None:
        self.sinograms, self._is_lost, self._is_planar = sinograms, is_lost, is_planar
        self.rows = sorted(sinograms)
        self.middle_row = self.rows[len(self.rows) // 2]

    def measured(self, scanner: Scanner) -> tuple[Scanner, Mapping[int, Floats]]:
        if not self._is_lost.any():
            return scanner, self.sinograms
        kept = ~self._is_lost
        measured = with_angles(scanner, scanner.view_angles_deg[kept])
        return measured, {row: sinogram[kept] for row, sinogram in self.sinograms.items()}

    def search(self, scanner: Scanner, row: int) -> BestFit:
        """Rows off the orbit's plane contradict themselves in any geometry, so question none."""
        scanner, sinograms = self.measured(scanner)
        has_all_views = not self._is_lost.any()
        found = self._is_planar and GeometrySearch(scanner, sinograms[row], has_all_views).find()
        return found or BestFit(Changes(), False)


def estimate_geometry(
    samples: Samples, nominal: NominalGeometry, notify: Notify, clock: Clock
) -> FoundGeometry:
    scanner = nominal.with_flags()
    seems_to_repeat = nominal.may_repeat and views.data_repeat(scanner, samples.sinograms.values())
    start = Changes(has_end=seems_to_repeat).applied_to(scanner)
    clock.progress("search the geometry", 0)
    found, is_certain = samples.search(start, samples.middle_row)
    clock.progress("search the geometry", 1 / 3)
    likeliest = found._replace(axis=None).applied_to(start)
    has_end = seems_to_repeat and not found.arc_deg
    if found.arc_deg == abs(scanner.arc_deg):  # only the repeated view is refuted
        found = found._replace(arc_deg=None)

    taken = _take_turn(found, nominal.origins, notify) if is_certain else Changes()
    has_end |= found.has_end and is_certain and found.arc_deg == taken.arc_deg
    scanner = taken.applied_to(scanner)

    moved, tilt_warning = found.axis, None
    is_auto = nominal.options.center == "auto"
    if not is_auto and moved is None and (tilt := _tilt(samples, likeliest)):
        row, moved, is_certain = tilt
        tilt_warning = nominal.for_tilt(row, moved)
    clock.progress("search the geometry", 1)
    axis, is_stated_axis = Axis(axis_cell(scanner)), is_stated(nominal.origins, AXIS)
    takes_axis = is_auto or (is_certain and moved is not None and not is_stated_axis)
    if takes_axis:
        if fine := find_axis(*samples.measured(likeliest), notify, clock):
            axis = fine
        elif is_auto or moved is None:
            raise InputError(_NO_AXIS)
        else:  # the finer search has too few views
            axis = Axis(round(moved, 2))
        nominal.origins[AXIS], tilt_warning = "data", None
    if takes_axis or tilt_warning or abs((moved or 0) - axis.cell) < LEAST_QUESTIONED_CELLS:
        moved = None

    left = found._replace(axis=moved, is_reversed=found.is_reversed and not taken.is_reversed)
    left = left._replace(arc_deg=None) if taken.arc_deg else left
    if fix := nominal.for_changes(left):
        nominal.question(notify, warning("geometry-contradicted", fix))
    if tilt_warning:
        nominal.question(notify, warning("axis-tilted", tilt_warning))

    if nominal.may_repeat and not (has_end or seems_to_repeat) and (taken.how_many() or takes_axis):
        in_middle = with_axis(scanner, axis.at(samples.middle_row))
        has_end = views.data_repeat(in_middle, [samples.sinograms[samples.middle_row]])
        if has_end and takes_axis:  # the extra step had moved the axis a little
            ended = Changes(has_end=True).applied_to(scanner)
            fine = find_axis(*samples.measured(ended), lambda _: None, clock)
            axis = fine or Axis(round(axis.cell, 2))
    if takes_axis:
        scanner = with_axis(scanner, axis.cell)
        axis = axis if nominal.options.corrects("axis-tilt") else Axis(axis.cell)
        notify(axis_found(axis, scanner, samples.rows))
    if has_end:
        scanner = scanner.replace(angles_deg=views.angles_with_end(scanner))
    return FoundGeometry(scanner, axis)


def _take_turn(found: Changes, origins: Origins, notify: Notify) -> Changes:
    """The arc and the direction that were found, where nothing states them."""
    taken = Changes()
    if found.arc_deg and not is_stated(origins, "arc_deg"):
        taken, origins["arc_deg"] = taken._replace(arc_deg=found.arc_deg), "data"
        text = f"nothing states the arc, and the data show {found.arc_deg:g} degrees"
        notify(note("arc-found", text))
    if found.is_reversed and not is_stated(origins, "direction"):
        taken, origins["direction"] = taken._replace(is_reversed=True), "data"
        text = "nothing states the direction of rotation, and the data show the reverse one"
        notify(note("direction-found", text))
    return taken


def _tilt(samples: Samples, scanner: Scanner) -> tuple[int, float, bool] | None:
    """A row at an end of the stack whose axis is elsewhere, that axis, and whether it is sure."""
    for row in sorted({samples.rows[0], samples.rows[-1]} - {samples.middle_row}):
        changes, is_certain = samples.search(scanner, row)
        if changes.axis is not None and changes.how_many() == 1:
            shift = abs(changes.axis - axis_cell(scanner))
            if shift >= LEAST_QUESTIONED_CELLS:
                return row, changes.axis, is_certain
    return None


def axis_found(axis: Axis, scanner: Scanner, rows: Sequence[int] = ()) -> Message:
    offset = f"center_offset_cells = {scanner.center_offset_cells:.2f}"
    text = f"the axis of rotation is at cell {axis.cell:.2f} ({offset})"
    if axis.cells_per_row:
        first, last = (f"{axis.at(row):.2f} in slice {row}" for row in (rows[0], rows[-1]))
        text += f". It is tilted, from {first} to {last}, so each slice is shifted onto it"
    return note("axis-found", text)
