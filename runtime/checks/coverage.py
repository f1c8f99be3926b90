"""Are there lines through the object that no view measures?"""

import numpy as np

from ihqsp.engine.geometry.coverage import direction_gaps_deg, edge_distances_mm
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.rays import angle_gaps_deg, quantile
from ihqsp.runtime.messages import Message, warning

_CORE = 0.9  # of the object's radius; a thin rim that some views miss does little harm
_LEAST_MISSING_DEG = 3
_LEAST_OFFSET = 1.3  # one side's reach over the other's; below it, this is only truncation
_HARM = "Edges along those directions are lost, and shapes and values there can be wrong"


def coverage_warning(scanner: Scanner, object_radius_mm: float) -> Message | None:
    first_mm, last_mm = edge_distances_mm(scanner)
    short_mm, long_mm = sorted((-first_mm, last_mm))
    radius_mm = _CORE * min(object_radius_mm, long_mm, scanner.image_size * scanner.pixel_mm * 0.7)
    both_sides_mm = radius_mm if radius_mm < short_mm else max(_CORE * short_mm, 0)
    at_axis, inner, outer = (_missing_deg(scanner, one) for one in (0, both_sides_mm, radius_mm))
    if outer > inner and long_mm > _LEAST_OFFSET * short_mm:
        return warning(
            "offset-detector-incomplete",
            f"the scan is incomplete. Beyond {short_mm:.3g} mm from the axis, only one "
            f"side of the offset detector sees the object, and {outer:.0f} of 360 degrees are "
            "missing angles. The image is wrong in part of that region; an offset detector needs "
            "a full turn",
        )
    if at_axis:
        return warning(
            "limited-angle",
            f"this is a limited-angle scan, with a wedge of {at_axis:.0f} degrees of "
            f"missing angles. {_HARM}",
        )
    if inner and scanner.beam != "parallel":
        fan_deg = 2 * np.degrees(np.arcsin(radius_mm / _CORE / (scanner.source_to_center_mm or 1)))
        return warning(
            "limited-angle",
            f"this is a limited-angle scan, with up to {inner:.0f} degrees of missing "
            "angles away from the axis. A fan beam needs a half turn plus the fan, with no gap: "
            f"{180 + fan_deg:.0f} degrees for this object. {_HARM}",
        )
    return None


def _missing_deg(scanner: Scanner, distance_mm: float) -> float:
    """By how much the widest gap exceeds the step between views; 0 if that is only sparseness."""
    if scanner.angles_deg is None:
        step_deg, spare_steps = abs(scanner.arc_deg) / scanner.views, 0.5
    else:  # random angles, or a lost view, leave gaps of a few steps
        steps_deg = np.sort(angle_gaps_deg(scanner.view_angles_deg))[:-1]
        step_deg, spare_steps = quantile(steps_deg, 0.85), 2.5
    missing_deg = float(direction_gaps_deg(scanner, distance_mm).max()) - step_deg
    return missing_deg if missing_deg > max(_LEAST_MISSING_DEG, spare_steps * step_deg) else 0.0
