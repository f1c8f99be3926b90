"""Projection matrices, as the fields of a `Scanner`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.vectors import Doubles

_LEAST_VOLUME = 1e-9  # of a matrix's three rows, as unit vectors


def fields_from_matrices(matrices: ArrayLike, fields: Mapping[str, Any]) -> dict[str, Any]:
    rest = dict(fields)
    sizes = [rest.get(name) for name in ("detector_cells", "detector_rows")]
    if not all(isinstance(size, int | np.integer) for size in sizes):
        raise InputError("projection matrices need detector_cells and detector_rows, as integers")
    cell_mm = rest.pop("cell_mm", None)
    if cell_mm is not None and not (isinstance(cell_mm, int | float) and cell_mm > 0):
        raise InputError(f"cell_mm must be a number above 0, got {cell_mm!r:.40}")
    return rest | {"view_vectors": vectors_from_matrices(matrices, sizes[0], sizes[1], cell_mm)}


def vectors_from_matrices(
    matrices: ArrayLike, cells: Any, rows: Any, cell_mm: float | None = None
) -> Doubles:
    """With no `cell_mm`, each detector passes through the origin."""
    try:
        given = np.array(matrices, np.float64)
    except (TypeError, ValueError):
        given = np.zeros(())
    if given.shape[1:] not in ((3, 4), (12,)) or not len(given):
        raise InputError(f"projection matrices must be [views, 3, 4], got the shape {given.shape}")
    given = given.reshape(-1, 3, 4)
    lengths = np.linalg.norm(np.nan_to_num(given[..., :3], posinf=0, neginf=0), axis=2).prod(1)
    is_sound = np.isfinite(given).all((1, 2)) & (given[:, 2, 3] != 0)
    is_sound[is_sound] = np.abs(np.linalg.det(given[is_sound, :, :3])) > (
        _LEAST_VOLUME * lengths[is_sound]
    )
    if not is_sound.all():
        raise InputError(
            f"projection matrix {is_sound.argmin()} is not finite, or has no source in front of "
            "the origin. It must take (x, y, z, 1) to a multiple of (cell, row, 1)"
        )
    given = given / given[:, 2:, 3:]  # the origin has the depth 1
    cell, row, corner = np.linalg.inv(given[..., :3]).transpose(2, 0, 1)
    source = -(cell * given[:, 0, 3:] + row * given[:, 1, 3:] + corner)
    scale = cell_mm / np.linalg.norm(cell, axis=1, keepdims=True) if cell_mm else 1
    middle = source + scale * (corner + cell * (cells - 1) / 2 + row * (rows - 1) / 2)
    return np.stack([source, middle, scale * cell, scale * row], 1)
