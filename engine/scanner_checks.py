"""Why a scanner's description cannot be right, and how to fix it."""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from ihqsp.engine.errors import InputError

if TYPE_CHECKING:
    from ihqsp.engine.scanner import Scanner

# A full turn in radians, and a little over. No scan in degrees is this narrow.
RADIAN_SPAN = 6.5
_MOST_HALF_FAN_DEG = 75
_MOST_SCALE_RATIO = 50
MIXED_UNITS = "Are the lengths in mixed units? Every length is in mm"
_ONLY_CIRCLES = "is not supported: the source must go round one circle, about an upright axis"
HELICAL_ORBIT = f"A helical orbit {_ONLY_CIRCLES}"
TILTED_ORBIT = f"A tilted orbit, as in laminography, {_ONLY_CIRCLES}"
CONE_FIELDS = (
    "detector_rows",
    "row_mm",
    "center_offset_rows",
    "image_slices",
    "slice_mm",
    "center_offset_slices",
)

# What other toolkits call our fields, where the spelling alone would not lead there.
_OTHER_NAMES = {
    "beam": "geometry geometry_type type mode",
    "source_to_center_mm": "sod dso sad source_origin source_to_object source_to_origin",
    "source_to_detector_mm": "sdd dsd sid source_detector",
    "views": "n_views num_views projections n_angles num_angles",
    "detector_cells": "cells n_det det_count detectors num_detectors channels columns",
    "cell_mm": "pitch det_spacing det_width detector_pitch detector_spacing detector_pixel_size",
    "center_offset_cells": "center centre cor offset axis rotation_axis center_of_rotation",
    "arc_deg": "range angular_range",
    "angles_deg": "angles theta angles_rad",
    "image_size": "size resolution",
    "pixel_mm": "voxel_size voxel_mm pixel_size",
    "detector_rows": "rows n_rows num_rows det_row_count",
    "row_mm": "row_pitch row_spacing det_height",
    "image_slices": "slices n_slices num_slices",
    "slice_mm": "slice_thickness slice_spacing",
}


def plain_fields(fields: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Refuse unknown names, drop empty values and turn NumPy's types into Python's."""
    if unknown := [name for name in fields if name not in known]:
        raise InputError("; ".join(_unknown_field(name, known) for name in unknown))
    plain = {}
    for name, value in fields.items():
        if isinstance(value, np.ndarray | np.generic):
            value = (value.ravel() if value.size in value.shape else value).tolist()
        if isinstance(value, bool):
            raise InputError(f"{name} cannot be {str(value).lower()}")
        if name == "beam" and (problem := other_orbit(str(value))):
            raise InputError(f"beam is {value!r:.40}. {problem}")
        if name == "arc_deg" and value == 0:
            raise InputError("arc_deg is 0; give the angle that the scan turns through")
        if value is not None:
            plain[name] = value
    return plain


def other_orbit(words: str) -> str | None:
    """Why an orbit that these words name cannot be used."""
    words = words.lower()
    if any(word in words for word in ("helic", "helix", "spiral", "feed")):
        return HELICAL_ORBIT
    return TILTED_ORBIT if "tilt" in words or "lamino" in words else None


def explain(error: ValidationError) -> str:
    """Pydantic's findings, in one line."""
    problems: dict[str, str] = {}
    for finding in error.errors():
        name, *index = finding["loc"] or ("",)
        got = f"{finding['input']!r:.40}"
        if not name:
            problem = finding["msg"].removeprefix("Value error, ")
        elif finding["type"] == "missing":
            problem = f"{name} is missing"
        elif finding["type"] == "finite_number" and index:
            problem = f"angle {index[0]} is {got}; NaN or infinite angles cannot be used"
        elif finding["type"] == "less_than_equal":
            problem = f"{name} is {got}, past the limit of {finding['ctx']['le']}"
        else:
            problem = f"{name}: {finding['msg'].removeprefix('Input ')}, got {got}"
        problems.setdefault(str(name), problem)
    return "; ".join(problems.values())


def check_complete(scanner: "Scanner") -> None:
    needed = ("source_to_center_mm", "source_to_detector_mm", "cell_mm")
    missing = [name for name in needed if not getattr(scanner, name)]
    if scanner.beam != "parallel" and missing:
        raise InputError(
            f"a {scanner.beam.partition('-')[0]} beam needs {', '.join(missing)}; "
            'for a parallel beam, set beam = "parallel"'
        )
    if scanner.is_cone and not scanner.detector_rows:
        raise InputError("a cone beam needs detector_rows")
    if not scanner.is_cone and (given := [name for name in CONE_FIELDS if getattr(scanner, name)]):
        raise InputError(
            f'only a cone beam has {", ".join(given)}; set beam = "cone-flat", or leave that out'
        )
    if not scanner.views and scanner.angles_deg is None:
        raise InputError("views is missing; give the number of views, or list angles_deg")


def check_angles(scanner: "Scanner") -> None:
    if scanner.angles_deg is None:
        name, span = "arc_deg", abs(scanner.arc_deg)
    else:
        name, span = "angles_deg", max(scanner.angles_deg) - min(scanner.angles_deg)
        if len(scanner.angles_deg) != scanner.views:
            raise InputError(
                f"there are {len(scanner.angles_deg)} angles for {scanner.views} views; "
                "angles_deg needs one angle for each view"
            )
    if scanner.views >= 4 and span == 0:
        raise InputError("all the angles are the same; angles_deg needs the angle of each view")
    if scanner.views >= 4 and span <= RADIAN_SPAN:
        raise InputError(
            f"{name} spans only {span:.4g} degrees, which looks like radians; "
            f"multiply by 180/pi to get {math.degrees(span):.4g}"
        )


def check_lengths(scanner: "Scanner") -> None:
    image_mm = scanner.image_size * scanner.pixel_mm
    if scanner.beam != "parallel":
        _check_fan(scanner, image_mm)
    if scale_mismatch(scanner) > _MOST_SCALE_RATIO:
        raise InputError(describe_scale_mismatch(scanner))
    if scanner.is_cone:
        _check_cone(scanner)


def scale_mismatch(scanner: "Scanner") -> float:
    """The factor by which pixels and image are both too large, or both too small, for the cells."""
    pixel_ratio = scanner.pixel_mm * scanner.magnification / scanner.cell_mm
    ratios = pixel_ratio, pixel_ratio * scanner.image_size / scanner.detector_cells
    return max(min(ratios), 1 / max(ratios))


def describe_scale_mismatch(scanner: "Scanner") -> str:
    cell_at_axis_mm = scanner.cell_mm / scanner.magnification
    return (
        f"the image is {scanner.image_size * scanner.pixel_mm:.4g} mm wide (pixel_mm = "
        f"{scanner.pixel_mm:.4g}), but the detector sees "
        f"{scanner.detector_cells * cell_at_axis_mm:.4g} mm at the axis (cell_mm = "
        f"{scanner.cell_mm:.4g}). {MIXED_UNITS}"
    )


def _check_fan(scanner: "Scanner", image_mm: float) -> None:
    to_center, to_detector = scanner.source_to_center_mm or 0, scanner.source_to_detector_mm or 0
    if to_detector < to_center:
        raise InputError(
            f"source_to_detector_mm ({to_detector:g}) is less than source_to_center_mm "
            f"({to_center:g}). Both are measured from the source, and in mm: are they swapped, "
            "in mixed units, or is the first measured from the axis?"
        )
    reach_cells = (scanner.detector_cells - 1) / 2 + abs(scanner.center_offset_cells)
    ratio = reach_cells * scanner.cell_mm / to_detector
    half_fan_deg = math.degrees(ratio if scanner.beam == "fan-curved" else math.atan(ratio))
    if half_fan_deg > _MOST_HALF_FAN_DEG:
        raise InputError(
            f"{scanner.detector_cells} cells of {scanner.cell_mm:g} mm at {to_detector:g} mm from "
            f"the source reach {half_fan_deg:.0f} degrees from the central ray. {MIXED_UNITS}"
        )
    if to_center <= image_mm / math.sqrt(2):
        raise InputError(
            f"the source is inside the image: it is {to_center:g} mm from the axis, and the "
            f"image's corners are {image_mm / math.sqrt(2):.4g} mm from it. {MIXED_UNITS}; "
            "if they are right, lower image_size or pixel_mm"
        )


def _check_cone(scanner: "Scanner") -> None:
    row_at_axis_mm = scanner.row_mm / scanner.magnification
    if not 1 / _MOST_SCALE_RATIO <= scanner.slice_mm / row_at_axis_mm <= _MOST_SCALE_RATIO:
        raise InputError(
            f"slice_mm is {scanner.slice_mm:.4g}, but a row is {row_at_axis_mm:.4g} mm high at the "
            f"axis (row_mm = {scanner.row_mm:.4g}). {MIXED_UNITS}"
        )
    reach_mm = (scanner.detector_rows / 2 + abs(scanner.center_offset_rows)) * scanner.row_mm
    half_cone_deg = math.degrees(math.atan(reach_mm / (scanner.source_to_detector_mm or 1)))
    if half_cone_deg > _MOST_HALF_FAN_DEG:
        raise InputError(
            f"{scanner.detector_rows} rows of {scanner.row_mm:g} mm reach {half_cone_deg:.0f} "
            f"degrees from the orbit's plane. {MIXED_UNITS}"
        )


def _unknown_field(name: str, known: Collection[str]) -> str:
    from difflib import get_close_matches

    if problem := other_orbit(name):
        return f"unknown scanner field {name!r}. {problem}"
    if "roll" in name.lower():
        return f"unknown scanner field {name!r}: give a detector's roll with --roll"
    if name.lower() in ("pitch", "pitch_mm"):
        return f"unknown scanner field {name!r}: did you mean 'cell_mm'? {HELICAL_ORBIT}"
    meanings = {other: field for field, others in _OTHER_NAMES.items() for other in others.split()}
    meanings |= {field: field for field in known}
    if match := get_close_matches(name.lower(), meanings, n=1):
        return f"unknown scanner field {name!r}: did you mean {meanings[match[0]]!r}?"
    return f"unknown scanner field {name!r}: the fields are {', '.join(known)}"
