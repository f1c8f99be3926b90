"""ASTRA's 2D geometry dictionaries, as the fields of a `Scanner`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError

_TOLERANCE = 1e-4  # ASTRA keeps its geometry in single precision
_WIDE_STEP_RAD = 0.45  # under 14 views a turn


def fields_from_astra(
    proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any] | None
) -> dict[str, Any]:
    if vol_geom is not None and "GridRowCount" in proj_geom:
        raise InputError("give the projection geometry first and the volume geometry second")
    try:
        return _projection_fields(proj_geom) | (_volume_fields(vol_geom) if vol_geom else {})
    except KeyError as error:
        raise InputError(
            f"the ASTRA geometry has no {error}; pass what astra.create_proj_geom and "
            "astra.create_vol_geom return"
        ) from None


def _projection_fields(geometry: Mapping[str, Any]) -> dict[str, Any]:
    kind = geometry["type"]
    if kind not in ("parallel", "fanflat", "parallel_vec", "fanflat_vec"):
        raise InputError(
            f"ASTRA's {kind!r} geometry is not supported; "
            "the 2D ones are parallel, fanflat, parallel_vec and fanflat_vec"
        )
    fields = {
        "beam": "parallel" if kind.startswith("parallel") else "fan-flat",
        "detector_cells": geometry["DetectorCount"],
    }
    if kind.endswith("_vec"):
        return fields | _vector_fields(np.asarray(geometry["Vectors"], float), kind)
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


def _look_like_degrees(angles: NDArray[np.float64]) -> bool:
    """Whether wide steps cover 180 or 360 to within a step: dozens of turns, in radians."""
    if angles.size < 2 or np.median(np.abs(np.diff(angles))) <= _WIDE_STEP_RAD:
        return False
    span = np.ptp(angles)
    return any(0 <= arc - span <= 1.01 * span / (angles.size - 1) for arc in (180, 360))


def _vector_fields(vectors: NDArray[np.float64], kind: str) -> dict[str, Any]:
    if vectors.shape[1:] != (6,) or not vectors.size or not np.isfinite(vectors).all():
        raise InputError("ASTRA's Vectors should be six finite numbers for each view")
    source_or_ray, detector, cell = (vectors[:, k] + 1j * vectors[:, k + 1] for k in (0, 2, 4))
    if not cell.all():
        raise InputError("the last two columns of Vectors, the step from cell to cell, are zero")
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
                "the cells run the other way along the detector; negate the last two columns of "
                "Vectors and reverse the cells of the sinogram"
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
    if "GridSliceCount" in geometry or rows != columns:
        raise InputError("the volume geometry should be 2D, with as many rows as columns")
    window = geometry.get("option") or geometry.get("options") or {}
    reaches = [
        sign * window.get(f"Window{side}{axis}", sign * rows / 2)
        for axis in "XY"
        for side, sign in (("Min", -1), ("Max", 1))
    ]
    if np.ptp(reaches) > _TOLERANCE * max(reaches):
        raise InputError("the volume's window should be a square centred on the origin")
    return {"image_size": rows, "pixel_mm": 2 * reaches[0] / rows}
