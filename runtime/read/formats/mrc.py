"""An MRC tilt series. Its tilts are in a file beside it, or in its extended header."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.messages import note, warning
from ihqsp.runtime.read import orbit
from ihqsp.runtime.read.arrays import PROJECTION_ORDER, Array, Index, LazyArray, arranged, chunks_of
from ihqsp.runtime.read.binary import BinaryArray, check_complete
from ihqsp.runtime.read.scan_file import Damaged, Request, ScanFile, describe_shape
from ihqsp.runtime.registry import require_library

MAY_BE_RAW = True
_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali")  # old files have no signature
_HEADER_BYTES = 1024
_MM_PER_ANGSTROM = 1e-7
_OLD_FEI_FLOATS, _OLD_FEI_PIXEL = 32, 11  # in each frame's record; the first is its tilt
_SAME_TILT_DEG = 1
_INT16_OFFSET = 32768


def recognises(path: Path, head: bytes) -> bool:
    return bool(head) and (head.startswith(b"MAP ", 208) or path.suffix.lower() in _SUFFIXES)


def read(request: Request) -> ScanFile:
    """The library's own reader would allocate whatever a damaged header claims."""
    path = request.path
    require_library("mrcfile", path)
    from mrcfile.utils import data_dtype_from_header

    header = _read_header(path)
    shape = int(header.nz), int(header.ny), int(header.nx)
    dtype, offset = data_dtype_from_header(header), _HEADER_BYTES + int(header.nsymbt)
    imod = header.tobytes()[152:157]
    if header.mode == 0 and imod.startswith(b"IMOD") and not imod[-1] & 1:
        dtype = np.dtype(np.uint8)
    stored_bytes = path.stat().st_size - offset
    check_complete(path, shape, dtype.itemsize, stored_bytes)
    if spare_bytes := stored_bytes - math.prod(shape) * dtype.itemsize:
        text = (
            f"{path.name} has {spare_bytes} bytes more than the {describe_shape(shape)} values "
            "that its header claims. If that size is wrong, so is the image"
        )
        request.notify(warning("bytes-left-over", text))
    frames: Array = BinaryArray(path, shape, dtype, offset)
    if header.mode == 1 and header.dmean < -_INT16_OFFSET / 4:
        text = f"{path.name} holds counts less {_INT16_OFFSET}, as FEI stores them; that is added"
        request.notify(note("offset-added", text))
        frames = _unsigned(frames)
    if request.role != "data":
        return ScanFile(frames)
    labels = b" ".join(header.label).decode("latin-1")
    if labels.startswith("ihqsp "):
        raise InputError(f"{path} is a reconstruction; give the projections that it was made from")
    if shape[0] == 1:  # a sinogram
        return ScanFile(arranged(frames, [1, 2]))

    scan = ScanFile(frames, layout=PROJECTION_ORDER)
    scan.fields["beam"], scan.assumed = "parallel", {"beam"}
    tilts, cell_mm = _read_extended_header(path, header)
    # Writers put 0 or 1 for a size that they do not know.
    with np.errstate(all="ignore"):
        sizes = np.array([header.cella.x / header.mx, header.cella.y / header.my], np.float64)
    if np.all((sizes > 0) & (sizes < np.inf)) and not np.all(sizes == 1):
        cell_mm, scan.row_mm = (float(f"{size * _MM_PER_ANGSTROM:.7g}") for size in sizes)
    if cell_mm:
        scan.fields["cell_mm"] = cell_mm
    _read_tilt_axis(scan, labels, request)
    if not request.has_angles or "arc_deg" in request.given:
        _add_tilts(scan, tilts, request)
    return scan


def _unsigned(frames: Array) -> Array:
    def read(index: Index) -> NDArray[Any]:
        return (frames[index].astype(np.int32) + _INT16_OFFSET).astype(np.uint16)

    return LazyArray(read, frames.shape, np.dtype(np.uint16), chunks_of(frames))


def _read_header(path: Path) -> Any:
    from mrcfile.dtypes import HEADER_DTYPE

    with path.open("rb") as file:
        if len(stored := file.read(_HEADER_BYTES)) < _HEADER_BYTES:
            raise Damaged("it is shorter than an MRC header")
    for order in "<>":  # old files do not state theirs
        header = np.rec.array(stored, HEADER_DTYPE.newbyteorder(order), shape=())
        lengths = header.nx, header.ny, header.nz
        if 0 <= header.mode < 256 and min(lengths) > 0 and max(lengths) < 1 << 16:
            break
    else:
        shape = describe_shape(tuple(np.frombuffer(stored, "<i4", 3)[::-1]))
        raise Damaged(f"its MRC header claims {shape} values, or an impossible mode")
    if not 0 <= header.nsymbt <= path.stat().st_size - _HEADER_BYTES:
        raise Damaged(f"it claims an extended header of {header.nsymbt} bytes")
    return header


def _read_extended_header(path: Path, header: Any) -> tuple[NDArray[np.float64] | None, float]:
    """Each frame's tilt, and a pixel's size in mm, or 0."""
    from mrcfile.dtypes import get_ext_header_dtype

    order, kind = header.mode.dtype.byteorder, header.exttyp.item()
    first, second = map(int, np.frombuffer(header.tobytes(), f"{order}i2", 2, 128))

    def records(dtype: Any) -> Any:
        if not 0 < (size := np.dtype(dtype).itemsize * int(header.nz)) <= header.nsymbt:
            return None
        with path.open("rb") as file:
            file.seek(_HEADER_BYTES)
            return np.frombuffer(file.read(size), dtype)

    tilts, pixel_m = None, 0.0
    if kind in (b"FEI1", b"FEI2"):
        if (frames := records(get_ext_header_dtype(kind, order))) is not None:
            tilts, pixel_m = frames["Alpha tilt"], frames["Pixel size X"][0]
    elif kind == b"SERI":  # the bytes of a record, and flags for what it holds
        frames = records((f"{order}i2", (max(first // 2, 1),)))
        tilts = frames[:, 0] / 100 if second & 1 and frames is not None else None
    elif kind in (b"", b"AGAR") and first >= 0 and second > 0:  # its integers, and its floats
        frames = records((f"{order}f4", (first + second,)))
        if frames is not None:
            tilts = frames[:, first]
            pixel_m = frames[0, _OLD_FEI_PIXEL] if (first, second) == (0, _OLD_FEI_FLOATS) else 0
    is_series = tilts is not None and np.abs(tilts).max() <= 720 and np.ptp(tilts) > 0
    size_mm = float(f"{1000 * pixel_m:.7g}") if 0 < pixel_m < 1e-3 else 0
    return np.asarray(tilts, np.float64) if is_series else None, size_mm


def _read_tilt_axis(scan: ScanFile, labels: str, request: Request) -> None:
    """SerialEM gives its angle from the upright. IMOD keeps that label when it aligns a stack."""
    stated = re.search(r"Tilt axis angle\s*=\s*(-?\d+\.?\d*)", labels)
    if not stated or "transformed" in labels or request.options.layout is not None:
        return
    quarters = round(float(stated[1]) / 90)
    if quarters % 2:
        scan.layout = "views", "cells", "slices"
        if scan.row_mm:
            scan.fields["cell_mm"], scan.row_mm = scan.row_mm, scan.fields["cell_mm"]
    lean_deg = float(stated[1]) - 90 * quarters
    orbit.name_lean(scan, stated[0], lean_deg, max(scan.array.shape[1:]), request.notify)


def _add_tilts(scan: ScanFile, own: NDArray[np.float64] | None, request: Request) -> None:
    from ihqsp.runtime.read.angle_lists import use_list

    path = request.path
    names = (".tlt", ".rawtlt", f"{path.suffix}.mdoc", ".mdoc")  # the refined ones first
    lists = [one for end in names if (one := path.with_name(path.stem + end)).is_file()]
    if lists and not request.has_angles:
        use_list(lists[0], scan, request.notify)
        if own is not None:  # a list is often sorted, where the frames are as they were taken
            by_value = np.sort(scan.fields["angles_deg"])[np.argsort(np.argsort(own))]
            if np.abs(by_value - own).max() < _SAME_TILT_DEG:
                scan.fields["angles_deg"] = by_value
    elif own is not None:
        scan.fields["angles_deg"] = own
        if not request.has_angles:
            request.notify(note("angles-from", "the angles are taken from the extended header"))
    elif not request.has_angles:  # a tilt series is seldom the half turn that is the default
        scan.problems["arc_deg"] = f"it holds no tilts, and there is no {path.stem}.tlt beside it"
