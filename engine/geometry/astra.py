"""ASTRA's geometry dictionaries, as the fields of a `Scanner`."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.vectors import circle_vectors

_KINDS: tuple[str, ...] = ("parallel", "fanflat", "cone", "parallel3d")
_KINDS += tuple(f"{kind}_vec" for kind in _KINDS)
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
        if kind == "cone" and not (vol_geom and _middle_mm(vol_geom)[:2].any()):
            return _cone_fields(proj_geom, vol_geom, most_moved_cells)
        if kind.startswith(("cone", "parallel3d")):
            return _any_orbit_fields(proj_geom, vol_geom)
        if vol_geom and "GridSliceCount" in vol_geom:
            raise InputError(
                f"the volume geometry should be 2D for {kind}; a 3D one needs a cone or parallel3d"
            )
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


def _any_orbit_fields(
    geometry: Mapping[str, Any], volume: Mapping[str, Any] | None
) -> dict[str, Any]:
    """A circle's fields where they hold every ray, and else vectors."""
    is_parallel = geometry["type"].startswith("parallel")
    sizes = {"detector_cells": geometry["DetectorColCount"]}
    if geometry["type"].endswith("_vec"):
        vectors = np.array(geometry["Vectors"], float)
        if vectors.shape[1:] != (12,) or not vectors.size or not np.isfinite(vectors).all():
            raise InputError("ASTRA's 3D Vectors should be twelve finite numbers for each view")
        vectors = vectors.reshape(-1, 4, 3)
    else:
        plane = {"type": "parallel" if is_parallel else "fanflat", "DetectorCount": 1}
        plane |= {"DetectorWidth": geometry["DetectorSpacingX"]}
        circle = _projection_fields({**geometry, **plane}, 0) | {
            "row_mm": geometry["DetectorSpacingY"]
        }
        vectors = circle_vectors(circle | {"center_offset_cells": 0, "center_offset_rows": 0})
    middle_mm = _middle_mm(volume) if volume else np.zeros(3)
    if not (is_parallel or middle_mm[:2].any()):
        with suppress(InputError):
            return _cone_fields(geometry, volume, 1)
    vectors[:, int(is_parallel) : 2] -= middle_mm
    grid = _slice_fields(volume, middle_mm[2]) | _volume_fields(volume, middle_mm) if volume else {}
    rows, row_mm = geometry["DetectorRowCount"], vectors[0, 3, 2]
    is_level = np.allclose(vectors[:, :, 2], (0, 0, 0, row_mm)) and np.allclose(
        vectors[:, 3, :2], 0
    )
    slices = grid.get("image_slices", rows), grid.get("slice_mm", abs(row_mm))
    if is_parallel and is_level and np.allclose(slices, (rows, row_mm), _TOLERANCE, 0):
        with suppress(InputError):  # a stack of slices, which has the fastest kernels
            plane = _vector_fields(vectors[:, :3, :2].reshape(-1, 6), "parallel_vec", 1, 0)
            pixels = {name: grid[name] for name in ("image_size", "pixel_mm") if grid}
            return {"beam": "parallel"} | sizes | plane | pixels
    orbit = {"beam": "parallel" if is_parallel else "cone-flat", "view_vectors": vectors}
    return orbit | sizes | {"detector_rows": rows} | grid


def _middle_mm(volume: Mapping[str, Any]) -> NDArray[np.float64]:
    window = _window(volume)
    ends = [[window.get(f"Window{side}{axis}", 0) for axis in "XYZ"] for side in ("Min", "Max")]
    return np.asarray(np.mean(ends, 0) * (np.abs(np.sum(ends, 0)) > _TOLERANCE * np.ptp(ends, 0)))


def _heights_mm(vectors: NDArray[np.float64]) -> tuple[float, float, float]:
    """A row's height, and the z of the source and of the detector's middle, on a level circle."""
    source, detector, cell, row = vectors.reshape(-1, 4, 3).transpose(1, 0, 2)
    row_mm = float(row[:, 2].mean())
    changes = np.ptp(source[:, 2]) / 10, np.ptp(detector[:, 2]) / 100, np.ptp(row[:, 2])
    if not max(*changes, np.abs(cell[:, 2]).max(), np.abs(row[:, :2]).max()) < _TOLERANCE * row_mm:
        raise InputError("the orbit is no level circle with an upright detector")
    return row_mm, float(source[:, 2].mean()), float(detector[:, 2].mean())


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


def _volume_fields(geometry: Mapping[str, Any], middle_mm: Any = (0, 0)) -> dict[str, Any]:
    rows, columns = geometry["GridRowCount"], geometry["GridColCount"]
    if rows != columns:
        raise InputError("the volume geometry should have as many rows as columns")
    window = _window(geometry)
    reaches = [
        sign * (window.get(f"Window{side}{axis}", sign * rows / 2) - middle)
        for axis, middle in zip("XY", middle_mm, strict=False)
        for side, sign in (("Min", -1), ("Max", 1))
    ]
    if np.ptp(reaches) > _TOLERANCE * max(reaches):
        raise InputError("in x and y, the volume's window should be a square centred on the origin")
    return {"image_size": rows, "pixel_mm": 2 * reaches[0] / rows}


def _slice_fields(geometry: Mapping[str, Any], orbit_mm: float) -> dict[str, Any]:
    if "GridSliceCount" not in geometry:
        raise InputError("a 3D scan needs a 3D volume geometry; give create_vol_geom its slices")
    slices, window = geometry["GridSliceCount"], _window(geometry)
    low_mm, high_mm = window.get("WindowMinZ", -slices / 2), window.get("WindowMaxZ", slices / 2)
    if not (slices > 0 and high_mm > low_mm):
        raise InputError("the volume needs slices, and a WindowMaxZ above its WindowMinZ")
    slice_mm = (high_mm - low_mm) / slices
    offset = round((orbit_mm - (low_mm + high_mm) / 2) / slice_mm, 6)
    return {"image_slices": slices, "slice_mm": slice_mm, "center_offset_slices": offset}


def _window(geometry: Mapping[str, Any]) -> Mapping[str, Any]:
    return geometry.get("option") or geometry.get("options") or {}
