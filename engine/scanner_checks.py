"""Why a scanner's description cannot be right, and how to fix it."""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.vectors import CIRCLE_FIELDS, check_vectors, nearest_circle

if TYPE_CHECKING:
    from ihqsp.engine.scanner import Scanner

# A full turn in radians, and a little over. No scan in degrees is this narrow.
RADIAN_SPAN = 6.5
_MOST_HALF_FAN_DEG = 75
_MOST_SCALE_RATIO = 50
_MOST_OFFSET = 16384
MIXED_UNITS = "Are the lengths in mixed units? Every length is in mm"
HELICAL_ORBIT = 'For a helix, give feed_mm_per_turn or heights_mm, with beam = "cone-flat"'
TILTED_ORBIT = "For a tilted orbit, as in laminography, give tilt_deg"
ORBIT_FIELDS = ("feed_mm_per_turn", "heights_mm", "tilt_deg", "view_vectors")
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
    "view_vectors": "vectors cone_vec",
}


def plain_fields(fields: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Refuse unknown names, drop empty values and turn NumPy's types into Python's."""
    if unknown := [name for name in fields if name not in known]:
        raise InputError("; ".join(_unknown_field(name, known) for name in unknown))
    plain = {}
    for name, value in fields.items():
        if name == "view_vectors" and value is not None:
            value = _vector_rows(value, fields.get("beam") == "parallel")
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
    return {"beam": "cone-flat"} | plain if "view_vectors" in plain else plain


def _vector_rows(value: Any, is_parallel: bool) -> list[list[float]]:
    try:
        vectors = np.array(value, np.float64)
    except (TypeError, ValueError, OverflowError):
        vectors = np.zeros(())
    if vectors.shape[1:] not in ((12,), (4, 3)) or not len(vectors):
        got = f"the shape {vectors.shape}" if vectors.ndim else f"{value!r:.40}"
        raise InputError(f"view_vectors needs a list of 12 numbers for each view, got {got}")
    check_vectors(vectors.reshape(-1, 4, 3), is_parallel)
    return list(vectors.reshape(-1, 12).tolist())


def has_rows(fields: Mapping[str, Any]) -> bool:
    """`Scanner.is_cone`, from fields that may be incomplete."""
    has_orbit = any(
        np.size(one) > 1 or one for one in (fields.get(name, 0) for name in ORBIT_FIELDS)
    )
    return fields.get("beam") == "cone-flat" or (fields.get("beam") == "parallel" and has_orbit)


def fields_of_vectors(scanner: "Scanner") -> dict[str, Any]:
    """Those of the nearest circle."""
    if given := sorted(scanner.model_fields_set & {*CIRCLE_FIELDS, *ORBIT_FIELDS[:-1]}):
        raise InputError(
            f"view_vectors replace {', '.join(given)}; leave that out, or change the vectors"
        )
    vectors = np.reshape(scanner.view_vectors or (), (-1, 4, 3))
    if scanner.views not in (0, len(vectors)):
        raise InputError(f"there are {len(vectors)} view_vectors for {scanner.views} views")
    fields = nearest_circle(vectors, scanner.beam == "parallel").fields
    offsets = ("center_offset_cells", "center_offset_rows")
    return fields | {
        name: float(np.clip(fields[name], -_MOST_OFFSET, _MOST_OFFSET)) for name in offsets
    }


def with_source_outside(scanner: "Scanner") -> dict[str, float]:
    """Distances for the nearest circle. A source above the grid may be nearer than its corners."""
    least_mm = 0.75 * scanner.image_size * scanner.pixel_mm
    to_center, to_detector = scanner.source_to_center_mm, scanner.source_to_detector_mm
    if (
        not (to_center and to_detector)
        or to_center > scanner.image_size * scanner.pixel_mm * 0.7072
    ):
        return {}
    return {
        "source_to_center_mm": least_mm,
        "source_to_detector_mm": to_detector * least_mm / to_center,
    }


def other_orbit(words: str) -> str | None:
    """How to describe the orbit that these words name."""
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
            noun = "angle" if name == "angles_deg" else "height"
            problem = f"{noun} {index[0]} is {got}; NaN or infinite {noun}s cannot be used"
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
    if scanner.beam.startswith("fan") and not scanner.is_circular:
        given = [name for name in ORBIT_FIELDS if getattr(scanner, name)]
        raise InputError(f'a fan beam has no {given[0]}; set beam = "cone-flat", or leave that out')
    if scanner.feed_mm_per_turn and scanner.heights_mm:
        raise InputError("feed_mm_per_turn and heights_mm both give the heights; leave one out")
    if scanner.is_cone and not scanner.detector_rows:
        raise InputError(
            f"{'a cone beam' if scanner.is_circular else 'this orbit'} needs detector_rows"
        )
    if not scanner.is_cone and (given := [name for name in CONE_FIELDS if getattr(scanner, name)]):
        raise InputError(
            f'only a cone beam has {", ".join(given)}; set beam = "cone-flat", or leave that out'
        )
    if not scanner.views and scanner.angles_deg is None:
        raise InputError("views is missing; give the number of views, or list angles_deg")


def check_angles(scanner: "Scanner") -> None:
    if scanner.view_vectors:
        return
    if scanner.heights_mm and len(scanner.heights_mm) != scanner.views:
        raise InputError(
            f"there are {len(scanner.heights_mm)} heights for {scanner.views} views; "
            "heights_mm needs one height for each view"
        )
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
    if scanner.beam == "cone-flat" and (scanner.view_vectors or scanner.tilt_deg):
        _check_sources(scanner)
    if scanner.beam != "parallel" and not scanner.view_vectors:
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


def _check_sources(scanner: "Scanner") -> None:
    """Interpolation reaches half a voxel past the grid."""
    from ihqsp.engine.geometry.orbit import orbit_of

    depths = orbit_of.__wrapped__(scanner).matrices[:, 2]
    across_mm = (scanner.image_size + 1) * scanner.pixel_mm / 2
    reaches_mm = across_mm, across_mm, (scanner.image_slices + 1) * scanner.slice_mm / 2
    middles = depths[:, 3] - depths[:, 2] * scanner.center_offset_slices * scanner.slice_mm
    if (is_behind := middles <= 1.0001 * np.abs(depths[:, :3]) @ reaches_mm).any():
        raise InputError(
            f"the source is inside the grid in view {is_behind.argmax()}, or a part of the grid "
            f"lies behind it. The grid is {2 * across_mm:.4g} mm wide and {2 * reaches_mm[2]:.4g} "
            f"mm high. {MIXED_UNITS}, from the grid's centre; if they are right, lower image_size, "
            "pixel_mm or image_slices"
        )


def _check_cone(scanner: "Scanner") -> None:
    row_at_axis_mm = scanner.row_mm / scanner.magnification
    if not 1 / _MOST_SCALE_RATIO <= scanner.slice_mm / row_at_axis_mm <= _MOST_SCALE_RATIO:
        raise InputError(
            f"slice_mm is {scanner.slice_mm:.4g}, but a row is {row_at_axis_mm:.4g} mm high at the "
            f"axis (row_mm = {scanner.row_mm:.4g}). {MIXED_UNITS}"
        )
    if scanner.view_vectors or scanner.beam == "parallel":
        return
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
