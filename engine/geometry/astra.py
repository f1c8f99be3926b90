"""ASTRA's geometry dictionaries, as the fields of a `Scanner`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError

_KINDS = ("parallel", "fanflat", "cone", "parallel_vec", "fanflat_vec", "cone_vec")
_TOLERANCE = 1e-4  # ASTRA keeps its geometry in single precision
_WIDE_STEP_RAD = 0.45  # under 14 views a turn
_MOST_TURN_RAD = np.radians(5)  # of a detector; more is by design


def fields_from_astra(
    proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any] | None, most_moved_cells: float = 1
) -> dict[str, Any]:
    """A detector is turned to face the axis, if no ray then moves by more than so many cells."""
    if vol_geom is not None and "GridRowCount" in proj_geom:
        raise InputError("give the projection geometry first and the volume geometry second")
    try:
        kind = proj_geom["type"]
        if kind not in _KINDS:
            raise InputError(
                f"ASTRA's {kind!r} geometry is not supported; these are: {', '.join(_KINDS)}"
            )
        if kind.startswith("cone"):
            return _cone_fields(proj_geom, vol_geom, most_moved_cells)
        if vol_geom and "GridSliceCount" in vol_geom:
            raise InputError(f"the volume geometry should be 2D for {kind}; a 3D one needs a cone")
        fields = _projection_fields(proj_geom, most_moved_cells)
        return fields | (_volume_fields(vol_geom) if vol_geom else {})
    except KeyError as error:
        raise InputError(
            f"the ASTRA geometry has no {error}; pass what astra.create_proj_geom and "
            "astra.create_vol_geom return"
        ) from None


def _projection_fields(geometry: Mapping[str, Any], most_moved_cells: float) -> dict[str, Any]:
    kind = geometry["type"]
    fields = {
        "beam": "parallel" if kind.startswith("parallel") else "fan-flat",
        "detector_cells": geometry["DetectorCount"],
    }
    if kind.endswith("_vec"):
        vectors = np.asarray(geometry["Vectors"], float)
        return fields | _vector_fields(vectors, kind, geometry["DetectorCount"], most_moved_cells)
    angles = np.asarray(geometry["ProjectionAngles"], float).ravel()
    if _look_like_degrees(angles):
        raise InputError(
            "ProjectionAngles look like degrees, but ASTRA's are radians; convert them, "
            "or if they are radians, as of a golden-angle scan, give them modulo 2 pi"
        )
    fields |= {"cell_mm": geometry["DetectorWidth"], "angles_deg": np.degrees(angles)}
    if kind == "fanflat":
        to_center = geometry["DistanceOriginSource"]
        fields["source_to_center_mm"] = to_center
        fields["source_to_detector_mm"] = to_center + geometry["DistanceOriginDetector"]
    return fields


def _cone_fields(
    geometry: Mapping[str, Any], volume: Mapping[str, Any] | None, most_moved_cells: float
) -> dict[str, Any]:
    """The fan beam of the orbit's plane, and then the rows and slices."""
    fan = {**geometry, "DetectorCount": geometry["DetectorColCount"]}
    if geometry["type"] == "cone":
        fan |= {"type": "fanflat", "DetectorWidth": geometry["DetectorSpacingX"]}
        row_mm, orbit_mm, detector_mm = geometry["DetectorSpacingY"], 0.0, 0.0
    else:
        vectors = np.asarray(geometry["Vectors"], float)
        row_mm, orbit_mm, detector_mm = _heights_mm(vectors)
        fan |= {"type": "fanflat_vec", "Vectors": vectors[:, [0, 1, 3, 4, 6, 7]]}
    fields = _projection_fields(fan, most_moved_cells) | {
        "beam": "cone-flat",
        "detector_rows": geometry["DetectorRowCount"],
        "row_mm": row_mm,
    }
    if orbit_mm != detector_mm:
        fields["center_offset_rows"] = round((orbit_mm - detector_mm) / row_mm, 6)
    return fields | (_slice_fields(volume, orbit_mm) | _volume_fields(volume) if volume else {})


def _heights_mm(vectors: NDArray[np.float64]) -> tuple[float, float, float]:
    """A row's height, and the z of the source and of the detector's middle."""
    if vectors.shape[1:] != (12,) or not vectors.size or not np.isfinite(vectors).all():
        raise InputError("ASTRA's cone Vectors should be twelve finite numbers for each view")
    source, detector, cell, row = vectors.reshape(-1, 4, 3).transpose(1, 0, 2)
    if not (cell.any(axis=1) & row.any(axis=1)).all():
        raise InputError("in Vectors, the step from cell to cell or from row to row is zero")
    cell_mm, row_mm = (np.linalg.norm(step, axis=1).max() for step in (cell, row))
    if np.ptp(source[:, 2]) > 10 * _TOLERANCE * row_mm:
        # A tilted circle lies in one plane, and a helix does not.
        spreads = np.linalg.svd(source - source.mean(axis=0), compute_uv=False)
        is_flat = len(source) > 3 and spreads[-1] < 0.01 * np.ptp(source[:, 2])
        raise InputError(
            f"the orbit is {'tilted' if is_flat else 'helical, or not in one plane'}; "
            "only a circular orbit about the z axis is supported"
        )
    if (roll := np.abs(cell[:, 2]).max() / cell_mm) > _TOLERANCE:
        raise InputError(
            f"the detector is rolled by {np.degrees(np.arcsin(roll)):.3g} degrees, which a scanner "
            "cannot describe; turn the projections until their rows are level, and make Vectors "
            "level too"
        )
    if np.abs(row[:, :2]).max() > _TOLERANCE * row_mm:
        raise InputError(
            "the detector is tilted against the axis, as in laminography, which is not supported"
        )
    row_mm = _constant(row[:, 2], row_mm, "the row size changes between views")
    if row_mm < 0:
        raise InputError(
            "the rows run down the axis; negate the step from row to row in Vectors, "
            "and reverse the rows of the projections"
        )
    detector_mm = _constant(detector[:, 2], 100 * row_mm, "the detector shifts between views")
    return row_mm, float(source[:, 2].mean()), detector_mm


def _look_like_degrees(angles: NDArray[np.float64]) -> bool:
    """Whether wide steps cover 180 or 360 to within a step: dozens of turns, in radians."""
    if angles.size < 2 or np.median(np.abs(np.diff(angles))) <= _WIDE_STEP_RAD:
        return False
    span = np.ptp(angles)
    return any(0 <= arc - span <= 1.01 * span / (angles.size - 1) for arc in (180, 360))


def detector_turn_rad(vectors: NDArray[np.float64]) -> float:
    """A fan's small, constant turn from square to the ray through the axis. Any other gives 0."""
    source, cell = (vectors[:, k] + 1j * vectors[:, k + 1] for k in (0, 4))
    turns = np.angle(1j * source / cell)
    is_slight = 1e-6 < np.abs(turns).max() < _MOST_TURN_RAD and np.ptp(turns) < _TOLERANCE
    return float(turns.mean()) if is_slight else 0.0


def _vector_fields(
    vectors: NDArray[np.float64], kind: str, cells: int, most_moved_cells: float
) -> dict[str, Any]:
    if vectors.shape[1:] != (6,) or not vectors.size or not np.isfinite(vectors).all():
        raise InputError("ASTRA's Vectors should be six finite numbers for each view")
    source_or_ray, detector, cell = (vectors[:, k] + 1j * vectors[:, k + 1] for k in (0, 2, 4))
    if not cell.all():
        raise InputError("the columns of Vectors that step from cell to cell are zero")
    # An axis beside the central ray is a shifted detector that is slightly turned.
    if turn_rad := detector_turn_rad(vectors) if kind == "fanflat_vec" else 0:
        # About the point where the ray through the axis meets it, so that the axis keeps its cell.
        hinge = source_or_ray * (detector / cell).imag / (source_or_ray / cell).imag
        outer_cells = cells / 2 + np.abs((detector - hinge) / cell).max()
        fan_slope = outer_cells * np.abs(cell).max() / np.abs(hinge - source_or_ray).max()
        if (moved_cells := abs(turn_rad) * fan_slope * outer_cells) > most_moved_cells:
            raise InputError(
                "the detector is tilted against the ray through the axis, which moves its outer "
                f"cells by {moved_cells:.2g} pixels; resample the projections to a detector that "
                "is square to that ray"
            )
        turned = np.exp(1j * turn_rad) * np.cos(turn_rad)  # the cells as that ray sees them
        detector, cell = hinge + (detector - hinge) * turned, cell * turned
    angles = np.unwrap(np.angle(cell))
    cell_mm = _constant(np.abs(cell), np.abs(cell).max(), "the cell size changes between views")
    # Turned back to angle 0, every view of a rigid scanner is the same.
    source_or_ray, detector = (point * np.exp(-1j * angles) for point in (source_or_ray, detector))
    reach = np.abs(source_or_ray).max()
    if np.abs(source_or_ray.real).max() > _TOLERANCE * reach:
        raise InputError("the detector is tilted against the central ray, which is not supported")
    shift_mm = _constant(detector.real, 100 * cell_mm, "the detector shifts between views")
    fields = {
        "cell_mm": cell_mm,
        "angles_deg": np.degrees(angles),
        "center_offset_cells": round(-shift_mm / cell_mm, 6),
    }
    if kind == "fanflat_vec":
        to_center = -_constant(source_or_ray.imag, reach, "the source's distance changes")
        if to_center < 0:
            raise InputError(
                "the cells run the other way along the detector; negate the step from cell to cell "
                "in Vectors, and reverse the cells of the sinogram"
            )
        beyond = _constant(detector.imag, reach, "the detector's distance changes")
        beyond = 0 if abs(beyond) < 1e-9 * reach else beyond
        fields |= {"source_to_center_mm": to_center, "source_to_detector_mm": to_center + beyond}
    return fields


def _constant(values: NDArray[np.float64], scale: float, problem: str) -> float:
    if np.ptp(values) > _TOLERANCE * scale:
        raise InputError(
            f"{problem}; only a rigid scanner that turns about the origin is supported"
        )
    return float(values.mean())


def _volume_fields(geometry: Mapping[str, Any]) -> dict[str, Any]:
    rows, columns = geometry["GridRowCount"], geometry["GridColCount"]
    if rows != columns:
        raise InputError("the volume geometry should have as many rows as columns")
    window = _window(geometry)
    reaches = [
        sign * window.get(f"Window{side}{axis}", sign * rows / 2)
        for axis in "XY"
        for side, sign in (("Min", -1), ("Max", 1))
    ]
    if np.ptp(reaches) > _TOLERANCE * max(reaches):
        raise InputError("in x and y, the volume's window should be a square centred on the origin")
    return {"image_size": rows, "pixel_mm": 2 * reaches[0] / rows}


def _slice_fields(geometry: Mapping[str, Any], orbit_mm: float) -> dict[str, Any]:
    if "GridSliceCount" not in geometry:
        raise InputError("a cone beam needs a 3D volume geometry; give create_vol_geom its slices")
    slices, window = geometry["GridSliceCount"], _window(geometry)
    low_mm, high_mm = window.get("WindowMinZ", -slices / 2), window.get("WindowMaxZ", slices / 2)
    if not (slices > 0 and high_mm > low_mm):
        raise InputError("the volume needs slices, and a WindowMaxZ above its WindowMinZ")
    slice_mm = (high_mm - low_mm) / slices
    offset = round((orbit_mm - (low_mm + high_mm) / 2) / slice_mm, 6)
    return {"image_slices": slices, "slice_mm": slice_mm, "center_offset_slices": offset}


def _window(geometry: Mapping[str, Any]) -> Mapping[str, Any]:
    return geometry.get("option") or geometry.get("options") or {}
