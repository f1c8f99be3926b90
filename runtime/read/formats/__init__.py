"""Choose a reader by a file's first bytes, so that its name hardly matters."""

import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.binary import BinaryArray, open_raw
from ihqsp.runtime.read.source import Request, Source, check_numeric, reading
from ihqsp.runtime.scan_options import ScanOptions

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = (
    (b"\x93NUMPY", "npy.open_npy"),
    ((b"PK\x03\x04", b"PK\x05\x06"), "npy.open_npz"),
    (b"MATLAB 7.3", "matlab.open_matlab_hdf5"),
    (b"MATLAB 5.0", "matlab.open_matlab"),
    (_HDF5, "hdf5.open_hdf5"),
    ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff.open_tiff"),
)
_KEYED_READERS = ("npy.open_npz", "matlab.", "hdf5.", "tiff.open_tiff_folder")
_SIGNED_SUFFIXES = (".npy", ".npz", ".tif", ".tiff", ".h5", ".hdf5", ".hdf", ".nx", ".nxs")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".asc")
_FORMATS = ".npy, .npz, MATLAB, HDF5, NeXus, TIFF and text"


def open_source(request: Request, options: ScanOptions) -> Source:
    path = request.path
    with reading(path):
        reader = "tiff.open_tiff_folder" if path.is_dir() else _recognise(path, options)
        if request.key is not None and not (reader or "").startswith(_KEYED_READERS):
            raise InputError(f"{path} holds a single array, so --key does not apply")
        if reader is None:
            source = Source(_open_raw(request, options))
        elif request.role == "data" and (options.shape or options.dtype or options.header_bytes):
            raise InputError(f"{path} states its own shape and type; leave out --shape and --dtype")
        else:
            module, _, name = reader.partition(".")
            read: Callable[[Request], Source] = getattr(
                import_module(
                    f"ihqsp.runtime.read.{'' if module == 'table' else 'formats.'}{module}"
                ),
                name,
            )
            source = read(request)
    check_numeric(source.array.dtype, path)
    if 0 in source.array.shape:
        raise InputError(f"{path} holds an empty array")
    source.paths = list(dict.fromkeys([path, *source.paths]))
    return source


def _recognise(path: Path, options: ScanOptions) -> str | None:
    """The reader's module and function, or None for raw binary."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device; save the data to a file first")
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise InputError(f"{path} is empty")
    for signature, reader in _SIGNATURES:
        if head.startswith(signature):
            return reader
    if any(head.startswith(_HDF5, offset) for offset in (512, 1024, 2048)):  # after a user block
        return "hdf5.open_hdf5"
    suffix = path.suffix.lower()
    if suffix in _TEXT_SUFFIXES:
        return "table.open_table"
    if options.shape or options.dtype:
        return None
    if re.match(rb"\x80[\x02-\x05]", head) or suffix in (".pkl", ".pickle"):
        check_numeric(np.dtype(object), path)
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is only a Git LFS pointer; fetch the data with git lfs pull")
    if suffix in _SIGNED_SUFFIXES:
        raise InputError(
            f"{path} does not begin as a {suffix} file does; it is truncated, damaged or misnamed"
        )
    is_text = head.startswith((b"\xff\xfe", b"\xfe\xff")) or not re.search(rb"[\0-\x08]", head)
    if is_text and suffix not in (".raw", ".bin"):
        return "table.open_table"
    return "matlab.open_matlab" if suffix == ".mat" else None  # version 4 has no signature


def _open_raw(request: Request, options: ScanOptions) -> BinaryArray:
    if not (options.shape and options.dtype):
        raise InputError(
            f"{request.path} is in none of the formats {_FORMATS}. If it is raw binary, give "
            "--shape and --dtype, such as --shape 90,800 --dtype float32"
        )
    shape = tuple(options.shape) if request.role == "data" else (-1,)
    return open_raw(request.path, shape, options.dtype, options.header_bytes)
