"""RTK's geometry XML. Each view's matrix takes a point to the detector's plane, in mm."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.matrices import vectors_from_matrices
from ihqsp.engine.kernels import Doubles
from ihqsp.engine.text import read_text

_ROOT = "RTKThreeDCircularGeometry"
_MOST_BYTES = 32 << 20
# RTK turns about its y axis. This takes our (x, y, z, 1) to its own.
_TO_RTK = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])


def is_geometry(path: Path) -> bool:
    if path.suffix.lower() == ".xml" and path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return _ROOT.encode() in file.read(1024).replace(b"\0", b"")
    return False


def read_geometry(path: Path, to_mm: Doubles, shape: tuple[int, ...]) -> dict[str, Any]:
    """A scanner's fields. `to_mm` takes (cell, row, 1) of frames [views, rows, cells] to mm."""
    matrices, (views, rows, cells) = _matrices(path), shape
    if len(matrices) != views:
        raise InputError(f"{path} has {len(matrices)} projections, but the frames are {views}")
    if not np.linalg.det(to_mm[:, :2]):
        raise InputError("the frames do not lie in the first two axes of their image")
    matrices = np.linalg.inv(np.r_[to_mm, [[0, 0, 1]]]) @ matrices @ _TO_RTK
    if matrices[:, 2, :3].any():
        cell_mm = float(np.hypot(*to_mm[:, 0]))
        vectors = vectors_from_matrices(matrices, cells, rows, cell_mm)
        return {"beam": "cone-flat", "view_vectors": vectors}
    steps = np.linalg.pinv(matrices[:, :2, :3]).transpose(0, 2, 1)
    middle = np.einsum("vs,vsx->vx", [(cells - 1) / 2, (rows - 1) / 2] - matrices[:, :2, 3], steps)
    rays = np.cross(steps[:, 1], steps[:, 0])
    return {"beam": "parallel", "view_vectors": np.stack([rays, middle, *steps.swapaxes(0, 1)], 1)}


def _matrices(path: Path) -> Doubles:
    from xml.etree import ElementTree

    if "<!ENTITY" in (text := read_text(path, _MOST_BYTES)):
        raise InputError(f"{path} defines entities, as RTK's files never do; write it with RTK")
    try:
        root = ElementTree.fromstring(text)
        if any(float(one.text or 0) for one in root.iter("RadiusCylindricalDetector")):
            raise InputError(f"{path} has a curved detector; resample its frames to a flat one")
        numbers = [view.findtext("Matrix", "").split() for view in root.iter("Projection")]
        matrices = np.array(numbers, np.float64).reshape(len(numbers), 3, 4)
        if not np.isfinite(matrices).all():
            raise ValueError("a matrix holds NaN")
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or lacks a Matrix of 12 numbers for each Projection "
            f"({error!s:.100}); write it again with RTK"
        ) from None
    return matrices
