"""Rows of a cone-beam scan are fan beams only in the plane of the source."""

import math

import numpy as np

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.messages import Message, note, warning
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.raw_scan import RawScan

_HARMLESS_TILT_DEG = 1.0


def cone_message(scanner: Scanner, raw: RawScan, options: ScanOptions) -> Message | None:
    """A plain stack of sinograms may also be slices scanned one by one, so gets only a note."""
    if scanner.beam == "parallel" or scanner.is_cone:
        return None
    to_detector = scanner.source_to_detector_mm or 0
    # A tilted ray climbs by this many rows between the axis and the edge of the field of view.
    climb_per_row = reach_mm(scanner) / (scanner.source_to_center_mm or 1)
    safe_rows = max(
        math.tan(math.radians(_HARMLESS_TILT_DEG)) * to_detector / raw.row_mm,
        1 / climb_per_row,
    )
    middle = raw.orbit_row
    distances = np.abs(np.subtract(raw.rows, middle))
    if distances.max() <= safe_rows:
        return None
    last_row = raw.row_count - 1
    first, last = np.clip([math.ceil(middle - safe_rows), int(middle + safe_rows)], 0, last_row)
    central = f"{'--slices ' * (options.slices is None)}{first}:{last + 1}"
    fix = 'For a true 3D reconstruction, set beam = "cone-flat"'
    fix += ", which needs a flat detector" * (scanner.beam == "fan-curved")
    if not raw.rows_share_detector:
        return note(
            "slices-as-fans",
            "each slice is taken as a fan-beam scan of its own. If they are rows of one cone-beam "
            f"scan, that blurs all but the central ones, {central}. {fix}",
        )
    tilt_deg = math.degrees(math.atan(distances.max() * raw.row_mm / to_detector))
    return warning(
        "outer-rows-as-fans",
        f"{np.count_nonzero(distances > safe_rows)} of these slices are outer rows of a "
        f"cone-beam scan, tilted by up to {tilt_deg:.1f} degrees. A 2D method blurs them over as "
        f"many as {2 * distances.max() * climb_per_row:.0f} rows. The central rows are {central}. "
        + fix,
    )
