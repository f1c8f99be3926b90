"""Only a circular orbit about an upright axis is supported. Any other is refused by name."""

import math

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner_checks import HELICAL_ORBIT, TILTED_ORBIT
from ihqsp.runtime.messages import Notify, warning
from ihqsp.runtime.options import MOST_LEAN_DEG
from ihqsp.runtime.read.scan_file import Request, Roll, ScanFile

_LEAST_TRAVEL_ROWS = 4


def helical(where: object, evidence: str) -> InputError:
    return InputError(f"{where} {evidence}. {HELICAL_ORBIT}")


def tilted(where: object, evidence: str) -> InputError:
    return InputError(f"{where} {evidence}. {TILTED_ORBIT}")


def check_heights(
    heights: NDArray[np.float64] | None, row: float, where: object, name: str
) -> None:
    """Refuse a steady travel along the axis. `row` is a row's size, in the unit of the heights."""
    if heights is None or heights.ndim != 1 or len(heights) < 4 or not np.isfinite(heights).all():
        return
    travel = abs(heights[-1] - heights[0])
    # A stage that drifts or shakes also moves, but less, or to and fro.
    if travel > _LEAST_TRAVEL_ROWS * row and travel > 0.8 * np.abs(np.diff(heights)).sum():
        raise helical(where, f"moves along the axis from view to view ({name})")


def state_tilt(scan: ScanFile, setting: str, degrees: float, request: Request) -> None:
    """For an axis or a detector that leans along the beam, which no scanner can express."""
    if abs(degrees) > MOST_LEAN_DEG:
        raise tilted(request.path, f"states {setting}")
    order = scan.layout or ("views",)
    lengths = [n for k, n in enumerate(scan.array.shape) if order[k : k + 1] != ("views",)]
    name_lean(scan, setting, degrees, max(lengths, default=0), request.notify)


def state_roll(scan: ScanFile, roll: Roll, request: Request) -> None:
    if not abs(roll.degrees) <= MOST_LEAN_DEG:
        raise InputError(
            f"{request.path} states {roll.setting}. A tilted orbit or a rolled detector is "
            f"supported only up to {MOST_LEAN_DEG} degrees; turn the frames upright first"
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
            f"the edge of the detector by up to {moved:.1f} pixels, which blurs the image"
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
