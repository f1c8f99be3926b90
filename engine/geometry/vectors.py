"""Views as vectors, [views, (source, detector's middle, step of a cell, step of a row), xyz].

They are in mm. A parallel beam has its direction in the source's place.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ihqsp.engine.errors import InputError

Doubles = NDArray[np.float64]
UP = np.array([0.0, 0.0, 1.0])
# The fields that vectors replace. A change of the first four moves the detector.
DETECTOR_FIELDS = ("cell_mm", "row_mm", "center_offset_cells", "center_offset_rows")
CIRCLE_FIELDS = (
    *DETECTOR_FIELDS,
    *("source_to_center_mm", "source_to_detector_mm", "angles_deg", "start_deg", "arc_deg"),
)
_UPRIGHT_COSINE = math.cos(math.radians(20))  # of an axis that is taken for z
_FACING_SINE = math.cos(math.radians(75))  # of a detector's normal that points at the axis
_LEAST_VOLUME = 0.01  # of the unit vectors along the cells, the rows and the rays
_MOST_MM = 1e9


class Circle(NamedTuple):
    """The circle that is nearest to some views."""

    fields: dict[str, Any]  # of `Scanner`
    axis: Doubles  # points down if the cells run against the angles
    heights_mm: Doubles  # along the axis, where each view's central ray meets it
    tilt_deg: float


def circle_vectors(
    fields: Mapping[str, Any], heights_mm: ArrayLike = 0.0, tilt_deg: float = 0.0
) -> Doubles:
    """From the fields that vectors replace. A parallel beam has no distances."""
    angles, tilt = np.radians(fields["angles_deg"]), math.radians(tilt_deg)
    cos, sin, zero = np.cos(angles), np.sin(angles), np.zeros_like(angles)
    across, level = np.stack([cos, sin, zero], 1), np.stack([-sin, cos, zero], 1)
    ahead = math.cos(tilt) * level + math.sin(tilt) * UP
    cell, row = across * fields["cell_mm"], np.cross(across, ahead) * fields["row_mm"]
    middle = np.multiply.outer(heights_mm, UP) - cell * fields["center_offset_cells"]
    middle -= row * fields["center_offset_rows"]
    if not (to_center := fields.get("source_to_center_mm")):
        return np.stack([ahead, middle, cell, row], 1)
    source = np.multiply.outer(heights_mm, UP) - to_center * ahead
    return np.stack(
        [source, middle + (fields["source_to_detector_mm"] - to_center) * ahead, cell, row], 1
    )


def unit(vectors: Doubles) -> Doubles:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300))


def headings(vectors: Doubles, is_parallel: bool) -> Doubles:
    """From the source to the detector's middle."""
    return vectors[:, 0] if is_parallel else vectors[:, 1] - vectors[:, 0]


def view_matrices(vectors: Doubles, is_parallel: bool) -> Doubles:
    """[views, 3, 4]. A point (x, y, z, 1) gives (cell, row, 1) times its depth.

    Cells and rows count from the detector's middle, whose depth is 1.
    """
    basis = np.stack([vectors[:, 2], vectors[:, 3], headings(vectors, is_parallel)], 2)
    forms = np.linalg.inv(basis)
    matrices = np.concatenate([forms, -forms @ vectors[:, int(is_parallel), :, None]], 2)
    if is_parallel:
        matrices[:, 2] = 0, 0, 0, 1
    return matrices


def check_vectors(vectors: Doubles, is_parallel: bool) -> None:
    def refuse(is_wrong: Any, problem: str) -> None:
        if is_wrong.any():
            raise InputError(
                f"view_vectors: in view {is_wrong.argmax()}, {problem}. Each view needs the "
                f"{'direction of the rays' if is_parallel else 'source'}, the detector's middle, "
                "the step to the next cell and the step to the next row, as x, y, z in mm"
            )

    refuse(~(np.abs(vectors) < _MOST_MM).all((1, 2)), "a number is NaN, infinite or absurd")
    rays, cell, row = headings(vectors, is_parallel), vectors[:, 2], vectors[:, 3]
    shortest_mm = np.linalg.norm(vectors[:, 2:], axis=2).min(1)
    refuse(shortest_mm < 1e-12, "the step to the next cell or row has no length")
    normals = np.cross(unit(cell), unit(row))
    refuse(np.linalg.norm(normals, axis=1) < _LEAST_VOLUME, "the cells and rows run the same way")
    refuse(
        np.abs((normals * unit(rays)).sum(1)) < _LEAST_VOLUME,
        "the rays have no direction, or run along the detector's plane",
    )


def nearest_circle(vectors: Doubles, is_parallel: bool) -> Circle:
    """Its pitches and offsets follow any change of the detector's steps and middle exactly."""
    source, middle, cell, row = vectors.transpose(1, 0, 2)
    rays = unit(headings(vectors, is_parallel))
    normals = unit(np.cross(cell, row))
    normals *= np.sign((normals * rays).sum(1, keepdims=True))
    is_facing = not is_parallel and np.median(np.hypot(*normals[:, :2].T)) > _FACING_SINE
    aims = normals if is_facing else rays
    axis = _axis_of(aims)
    if np.median(np.cross(cell, aims) @ axis) < 0:  # a parallel ray may be given either way
        axis, rays, aims = (axis, -rays, -aims) if is_parallel else (-axis, rays, aims)
    first = unit(np.eye(3)[int(abs(axis[0]) > 0.9)] - axis * axis[int(abs(axis[0]) > 0.9)])
    frame = np.stack([first, np.cross(axis, first)], 1)

    rises = aims @ axis / np.linalg.norm(aims @ frame, axis=1).clip(1e-3)
    if is_parallel:
        heights_mm, ahead, through = middle @ axis, rays, np.zeros_like(rays)
    else:
        heights_mm = source @ axis + np.median(rises * np.linalg.norm(source @ frame, axis=1))
        through = np.outer(heights_mm, axis)
        ahead = unit(through - source)
        ahead = np.where((ahead * normals).sum(1, keepdims=True) > 0.1, ahead, normals)
    basis = np.stack([cell, row, -ahead], 2)
    start = through if is_parallel else source
    cells, rows, distances_mm = np.linalg.solve(basis, (start - middle)[..., None])[..., 0].T
    across, level = (ahead @ frame).T
    fields = {
        "angles_deg": tuple(np.degrees(np.unwrap(np.arctan2(-across, level))).tolist()),
        "cell_mm": _typical(np.linalg.norm(np.cross(cell, ahead), axis=1)),
        "row_mm": _typical(np.linalg.norm(np.cross(row, ahead), axis=1)),
        "center_offset_cells": round(_typical(cells), 9) + 0.0,
        "center_offset_rows": round(_typical(rows), 9) + 0.0,
    }
    if not is_parallel:
        fields["source_to_center_mm"] = _typical(np.linalg.norm(through - source, axis=1)) or 1.0
        fields["source_to_detector_mm"] = _typical(distances_mm)
    tilt_deg = math.degrees(math.asin(np.clip(np.median(ahead @ axis), -1, 1)))
    return Circle(fields, axis, heights_mm, tilt_deg)


def with_detector(vectors: Doubles, old: Mapping[str, Any], new: Mapping[str, Any]) -> Doubles:
    """With other values of `DETECTOR_FIELDS`."""
    moved = vectors.copy()
    for step, pitch, offset in zip((2, 3), DETECTOR_FIELDS[:2], DETECTOR_FIELDS[2:], strict=True):
        moved[:, step] *= new[pitch] / old[pitch]
        moved[:, 1] += vectors[:, step] * old[offset] - moved[:, step] * new[offset]
    return moved


def moved_detector(
    vectors: Doubles, roll_deg: float, pivot: ArrayLike, shifts: Doubles | None = None
) -> Doubles:
    """Rolled about a pivot, in cells and rows from the middle. Its shadows then lie further on by
    `shifts`, which are [views, (cells, rows)]."""
    moved, steps = vectors.copy(), vectors[:, 2:]
    cos, sin = math.cos(math.radians(roll_deg)), math.sin(math.radians(roll_deg))
    moved[:, 2:] = (
        [[cos, sin], [-sin, cos]] @ unit(steps) * np.linalg.norm(steps, axis=2)[..., None]
    )
    moved[:, 1] += np.asarray(pivot) @ (steps - moved[:, 2:])
    if shifts is not None:
        moved[:, 1] -= np.einsum("vs,vsx->vx", shifts, moved[:, 2:])
    return moved


def _typical(values: Doubles) -> float:
    return float(f"{np.median(values):.12g}")


def _axis_of(aims: Doubles) -> Doubles:
    """The direction along which these unit vectors vary the least."""
    spreads, directions = np.linalg.eigh(np.cov(aims.T, bias=True))
    is_settled = spreads[1] > 4 * spreads[0] + 1e-9 and aims[:, 2].var() > 0.1 * spreads[2]
    axis = directions[:, 0]
    return axis if is_settled and abs(axis[2]) < _UPRIGHT_COSINE else UP
