"""One module for each format, chosen by a file's first bytes, so that its name hardly matters.

A module has `recognises(path, head)` and `read(request)`, which returns a `ScanFile`. The head of a
folder is empty. Any run may import every module, so each imports its library inside `read`.
"""

import re
from collections.abc import Callable

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.binary import open_raw
from ihqsp.runtime.read.folders import PICTURE_SUFFIXES, head_of
from ihqsp.runtime.read.scan_file import Absent, Request, ScanFile, check_numeric, reading
from ihqsp.runtime.read.unsupported import refuse_known_format
from ihqsp.runtime.registry import READERS

_SIGNED_SUFFIXES = (*PICTURE_SUFFIXES, ".npy", ".npz", ".h5", ".hdf5", ".hdf", ".nx", ".nxs")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".asc")
_FORMATS = (
    ".npy, .npz, MATLAB, HDF5, NeXus, TIFF, PNG, JPEG, BMP, MRC, DICOM, MetaImage, text, "
    "Nikon, Zeiss, SkyScan and Waygate"
)


def open_file(request: Request) -> ScanFile:
    path, options = request.path, request.options
    with reading(path):
        read = _reader_of(request)
        is_shaped = options.shape or options.dtype or options.header_bytes
        if read is not _read_raw and request.role == "data" and is_shaped:
            raise InputError(f"{path} states its own shape and type; leave out --shape and --dtype")
        with np.errstate(all="ignore"):  # what overflows is refused later, by name
            scan = read(request)
    if request.key is not None and not scan.takes_key:
        raise InputError(f"{path} holds a single array, so --key does not apply")
    check_numeric(scan.array.dtype, path)
    if 0 in scan.array.shape and not isinstance(scan.array, Absent):
        raise InputError(f"{path} holds an empty array")
    scan.paths = list(dict.fromkeys([path] * path.is_file() + scan.paths))
    return scan


def _reader_of(request: Request) -> Callable[[Request], ScanFile]:
    path, head = request.path, b""
    if not path.is_dir():
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a pipe or a device; save the data to a file first")
        if not (head := head_of(path)):
            raise InputError(f"{path} is empty")
    is_raw = bool(request.options.shape or request.options.dtype) and request.role == "data"
    for reader in READERS.modules_for(path):
        # Earlier releases read some formats only as raw binary, and those commands still work.
        if reader.recognises(path, head) and not (is_raw and hasattr(reader, "MAY_BE_RAW")):
            return reader.read

    # What no format claims for certain: a folder of pictures, text, or raw binary.
    suffix = path.suffix.lower()
    if path.is_dir():
        from ihqsp.runtime.read.picture_folder import read_folder

        return read_folder
    if suffix in _TEXT_SUFFIXES:
        return READERS["table"].read
    if request.options.shape or request.options.dtype:
        return _read_raw
    if re.match(rb"\x80[\x02-\x05]", head) or suffix in (".pkl", ".pickle"):
        check_numeric(np.dtype(object), path)
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is only a Git LFS pointer; fetch the data with git lfs pull")
    refuse_known_format(path, head)
    if suffix in _SIGNED_SUFFIXES:
        raise InputError(
            f"{path} does not begin as a {suffix} file does; it is truncated, damaged or misnamed"
        )
    is_text = head.startswith((b"\xff\xfe", b"\xfe\xff")) or not re.search(rb"[\0-\x08]", head)
    if is_text and suffix not in (".raw", ".bin"):
        return READERS["table"].read
    return READERS["matlab"].read if suffix == ".mat" else _read_raw  # version 4 has no signature


def _read_raw(request: Request) -> ScanFile:
    options = request.options
    if not (options.shape and options.dtype):
        raise InputError(
            f"{request.path} is in none of the formats {_FORMATS}. If it is raw binary, give "
            "--shape and --dtype, such as --shape 90,800 --dtype float32"
        )
    shape = tuple(options.shape) if request.role == "data" else (-1,)
    array = open_raw(request.path, shape, options.dtype, options.header_bytes)
    return ScanFile(array, assumed={"byte_order"})
