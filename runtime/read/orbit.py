"""What a file states of an orbit that is no level circle, and of a detector that is not upright."""

import math

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.vectors import Doubles
from ihqsp.runtime.messages import Notify, warning
from ihqsp.runtime.options import MOST_LEAN_DEG
from ihqsp.runtime.read.scan_file import Request, Roll, ScanFile

_LEAST_TRAVEL_ROWS = 4
_MOST_TILT_DEG = 85
HARMLESS_TILT_RAD = 0.002


def lacks_heights(scan: ScanFile, evidence: str) -> None:
    """For a helix whose travel the file does not give in a way that we know."""
    if not scan.fields.keys() & {"heights_mm", "feed_mm_per_turn", "view_vectors"}:
        scan.problems["heights_mm"] = f"it {evidence}, so the scan is helical, but gives no heights"


def is_travel(heights: NDArray[np.float64] | None, row: float) -> bool:
    """A stage that drifts or shakes also moves, but less, or to and fro."""
    if heights is None or heights.ndim != 1 or len(heights) < 4 or not np.isfinite(heights).all():
        return False
    travel = np.ptp(heights)
    return bool(travel > _LEAST_TRAVEL_ROWS * row and travel > 0.8 * np.abs(np.diff(heights)).sum())


def state_heights(scan: ScanFile, heights_mm: Doubles | None, row_mm: float) -> bool:
    """Of each view, if they travel. No format says how they count against the rows."""
    if heights_mm is None or not is_travel(heights_mm, row_mm):
        return False
    scan.fields["heights_mm"] = heights_mm - (heights_mm.min() + heights_mm.max()) / 2
    scan.assumed.add("heights_mm")
    return True


def state_tilt(scan: ScanFile, setting: str, degrees: float, request: Request) -> None:
    """For an axis that leans along the beam. The data can give the sign only of a large tilt."""
    if not abs(degrees) < _MOST_TILT_DEG:
        scan.problems["tilt_deg"] = f"it states {setting}, which no orbit can be tilted by"
    elif abs(degrees) > MOST_LEAN_DEG:
        scan.fields["tilt_deg"] = degrees
        scan.assumed.add("tilt_deg")
    elif not request.given.keys() & {"tilt_deg", "view_vectors"}:
        name_lean(scan, setting, degrees, longest_side(scan), request.notify)


def longest_side(scan: ScanFile) -> int:
    order = scan.layout or ("views",)
    lengths = [n for k, n in enumerate(scan.array.shape) if order[k : k + 1] != ("views",)]
    return max(lengths, default=0)


def state_vectors(scan: ScanFile, vectors: Doubles, is_parallel: bool) -> None:
    """In place of all else that the file says of its geometry."""
    scan.fields = {"beam": "parallel" if is_parallel else "cone-flat", "view_vectors": vectors}
    scan.row_mm, scan.orbit_row, scan.row_offset, scan.flips_rows = None, None, 0, False


def state_roll(scan: ScanFile, roll: Roll, request: Request) -> None:
    if not abs(roll.degrees) <= MOST_LEAN_DEG:
        raise InputError(
            f"{request.path} states {roll.setting}. A roll of over {MOST_LEAN_DEG} degrees needs "
            "view_vectors; give the frames alone, with those in a scanner file"
        )
    scan.roll = roll


def on_panel(cell: complex, row: complex, point: complex) -> tuple[float, float, float]:
    """How many cells and rows lead to a point, and the roll in degrees.

    The steps and the point are in the detector's plane: level, plus 1j times along the axis.
    """
    steps = np.array([[cell.real, row.real], [cell.imag, row.imag]])
    if not np.linalg.det(steps):
        raise InputError("the detector's cells and rows run the same way; is the file damaged?")
    (cells, up_cells), (rows, up_rows) = np.linalg.solve(steps, [[point.real, 0], [point.imag, 1]])
    roll_deg = math.degrees(math.atan(up_cells * abs(cell) / (up_rows * abs(row))))
    return float(cells), float(rows), round(roll_deg, 4)


def name_lean(scan: ScanFile, setting: str, degrees: float, pixels: int, notify: Notify) -> None:
    """For a small tilt or roll that is not corrected, on a detector so many pixels across."""
    moved = pixels / 2 * abs(math.tan(math.radians(degrees)))
    if moved > 1:
        text = (
            f"the file states {setting}, but that tilt or roll is not corrected. It moves "
            f"the edge of the detector by up to {moved:.1f} pixels, which blurs the image. A "
            "scanner file can state it, as tilt_deg or in view_vectors"
        )
        notify(warning("tilt-not-corrected", text))
    elif degrees:
        scan.left_out.append(f"{setting}, a tilt or roll of less than one pixel")


def name_sideways_axis(scan: ScanFile, offset_cells: float, cells: float) -> None:
    """An axis beside the central ray equals a shifted detector that is also slightly turned."""
    fields, half = scan.fields, cells / 2
    pixels = abs(offset_cells) * (half * fields["cell_mm"] / fields["source_to_detector_mm"]) ** 2
    if pixels > 1:
        scan.left_out.append(
            "the slight turn of the detector against an axis that stands beside the central "
            f"ray, which moves the outer cells by {pixels:.1f} pixels"
        )
