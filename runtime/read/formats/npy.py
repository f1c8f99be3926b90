"""NumPy's .npy and .npz. Headers are checked against the bytes that follow; pickles never load."""

from functools import cache
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import Array, LazyArray, reversed_axes
from ihqsp.runtime.read.binary import BinaryArray, check_complete
from ihqsp.runtime.read.scan_file import (
    Damaged,
    Request,
    ScanFile,
    check_fits_memory,
    check_numeric,
)

if TYPE_CHECKING:
    from zipfile import ZipFile, ZipInfo


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06"))


def read(request: Request) -> ScanFile:
    path = request.path
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            return _read_archive(request)
        file.seek(0)
        shape, is_fortran, dtype = _read_header(file)
        offset = file.tell()
    check_numeric(dtype, path)
    check_complete(path, shape, dtype.itemsize, path.stat().st_size - offset)
    if is_fortran:
        return ScanFile(reversed_axes(BinaryArray(path, shape[::-1], dtype, offset)))
    return ScanFile(BinaryArray(path, shape, dtype, offset))


def _read_archive(request: Request) -> ScanFile:
    from zipfile import ZipFile

    from ihqsp.runtime.read.named_arrays import choose_name
    from ihqsp.runtime.read.named_geometry import scan_around

    archive = request.resources.enter_context(ZipFile(request.path))
    members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
    if any(name.endswith(".pkl") for name in archive.namelist()) and not members:
        check_numeric(np.dtype(object), request.path)
    if not members:
        raise InputError(
            f"{request.path} is a zip archive with no NumPy array in it; "
            "unpack it, or export a spreadsheet as CSV"
        )
    arrays = {info.filename[:-4]: _member(archive, info) for info in members}
    return scan_around(choose_name(arrays, request), arrays, request)


def _member(archive: "ZipFile", info: "ZipInfo") -> Array:
    """An array in an archive. It loads whole, on first use, which also verifies its checksum."""
    name = f"{info.filename} in {archive.filename}"
    with archive.open(info) as file:
        shape, _, dtype = _read_header(file)
        if not dtype.hasobject:
            check_complete(name, shape, dtype.itemsize, info.file_size - file.tell())

    @cache
    def values() -> NDArray[Any]:
        check_fits_memory(shape, dtype.itemsize, name)
        with archive.open(info) as file:
            return npy_format.read_array(file, allow_pickle=False)

    return LazyArray(lambda index: values()[index], shape, dtype)


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    major, _ = npy_format.read_magic(file)
    if major == 1:
        return npy_format.read_array_header_1_0(file)
    if major in (2, 3):  # 3 differs only in how the field names of records are encoded
        return npy_format.read_array_header_2_0(file)
    raise Damaged(f"unknown .npy version {major}")
