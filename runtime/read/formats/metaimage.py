"""Projections as a MetaImage (.mha, .mhd), with the geometry of RTK's XML file if there is one."""

import math
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.messages import note
from ihqsp.runtime.read import rtk
from ihqsp.runtime.read.arrays import PROJECTION_ORDER, Array
from ihqsp.runtime.read.binary import BinaryArray, check_complete
from ihqsp.runtime.read.folders import files_in, listing
from ihqsp.runtime.read.scan_file import (
    Damaged,
    Request,
    ScanFile,
    check_could_unpack,
    check_fits_memory,
)

MAY_BE_RAW = True
_SUFFIXES = (".mha", ".mhd")
_MOST_HEADER_BYTES = 1 << 16
_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


def recognises(path: Path, head: bytes) -> bool:
    is_image = head.startswith(b"ObjectType = Image") or path.suffix.lower() in _SUFFIXES
    return bool(head) and (is_image or rtk.is_geometry(path))


def read(request: Request) -> ScanFile:
    path, given = request.path, request.options.scanner
    geometry = given if isinstance(given, Path) and rtk.is_geometry(given) else None
    if rtk.is_geometry(path):
        images = files_in(path.parent, *_SUFFIXES)
        geometry, path = path, _partner(path, images)
        if path == geometry:
            raise InputError(
                f"{geometry} is a geometry. Give the projections, with --scanner {geometry.name}"
                + f"; the folder has {listing(one.name for one in images)}" * bool(images)
            )
    header, offset = _read_header(path)
    scan = _open_values(path, header, offset)
    if request.role != "data" or len(scan.array.shape) < 3:
        return scan
    scan.layout = PROJECTION_ORDER
    if geometry is None and not request.given.keys() & {"source_to_center_mm", "view_vectors"}:
        found = _partner(path, [*filter(rtk.is_geometry, files_in(path.parent, ".xml"))])
        if geometry := found if found != path else None:
            request.notify(note("settings-file", f"reading {geometry.name}"))
    spacing = _numbers(header, [1, 1, 1], "ElementSpacing", "ElementSize")
    if not (spacing > 0).all():
        raise Damaged(f"its ElementSpacing is {spacing}")
    if geometry is None:
        scan.fields["cell_mm"], scan.row_mm = float(spacing[0]), float(spacing[1])
        return scan
    origin = _numbers(header, [0, 0, 0], "Offset", "Position", "Origin")
    turn = _numbers(header, np.eye(3).ravel(), "TransformMatrix", "Rotation", "Orientation")
    to_mm = np.c_[turn.reshape(3, 3).T[:2, :2] * spacing[:2], origin[:2]]
    scan.fields = rtk.read_geometry(geometry, to_mm, scan.array.shape)
    scan.paths.append(geometry)
    return scan


def _partner(path: Path, others: list[Path]) -> Path:
    """The file of the same name, or the only one. Otherwise the path itself."""
    named = [one for one in others if one.stem == path.stem] or others
    return named[0] if len(named) == 1 else path


def _read_header(path: Path) -> tuple[dict[str, str], int]:
    """And where it ends."""
    with path.open("rb") as file:
        head = file.read(_MOST_HEADER_BYTES)
    if not (last := re.search(rb"(?m)^\s*ElementDataFile\s*=.*\n?", head)):
        raise Damaged("its header has no ElementDataFile")
    lines = (
        line.partition("=") for line in head[: last.end()].decode(errors="replace").split("\n")
    )
    return {name.strip(): value.strip() for name, _, value in lines}, last.end()


def _numbers(header: dict[str, str], default: Any, *names: str) -> np.ndarray:
    for name in filter(header.__contains__, names):
        try:
            values = np.array(header[name].split(), np.float64)
        except ValueError:
            values = np.empty(0)
        if values.shape != np.shape(default) or not np.isfinite(values).all():
            raise Damaged(f"its {name} is {header[name]!r:.60}")
        return values
    return np.array(default, np.float64)


def _open_values(path: Path, header: dict[str, str], offset: int) -> ScanFile:
    def is_set(*names: str) -> bool:
        return any(header.get(name, "").lower() in ("true", "t", "1") for name in names)

    sizes, kind = header.get("DimSize", "").split(), header.get("ElementType", "")
    if len(sizes) not in (2, 3) or not all(size.isdecimal() and len(size) < 9 for size in sizes):
        raise Damaged(f"its DimSize is {header.get('DimSize')!r:.60}")
    name = header["ElementDataFile"]
    is_plain = header.get("ElementNumberOfChannels", "1") == "1" and is_set("BinaryData")
    if kind[4:] not in _TYPES or not is_plain or name.startswith("LIST") or "%" in name:
        raise InputError(
            f"{path} is no single block of binary numbers, one for each pixel; "
            "write it again with ITK, as one .mha file of floats"
        )
    order = ">" if is_set("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    shape, dtype = tuple(map(int, sizes[::-1])), np.dtype(order + _TYPES[kind[4:]])
    if name.upper() != "LOCAL":
        if not (path := path.parent / name).is_file():
            raise InputError(f"the values are in {path}, which is missing; copy it too")
        offset = 0
    needed, stored = math.prod(shape) * dtype.itemsize, path.stat().st_size
    if skipped := int(_numbers(header, [0], "HeaderSize")[0]):
        offset = skipped if skipped > 0 else max(stored - needed, offset)
    values: Array
    if is_set("CompressedData"):
        check_could_unpack(shape, stored)
        check_fits_memory(shape, dtype.itemsize, path)
        try:
            unpacked = zlib.decompressobj(47).decompress(path.read_bytes()[offset:], needed + 1)
        except zlib.error as error:
            raise Damaged(error) from None
        check_complete(path, shape, dtype.itemsize, len(unpacked))
        values = np.frombuffer(unpacked, dtype, math.prod(shape)).reshape(shape)
    else:
        check_complete(path, shape, dtype.itemsize, stored - offset)
        values = BinaryArray(path, shape, dtype, offset)
    return ScanFile(values, [path])
