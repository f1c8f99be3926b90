"""MATLAB files of every version. A field of a struct is named like a path."""

import posixpath
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.runtime.read.arrays import Array, load, reversed_axes
from ihqsp.runtime.read.hdf5.contents import check_stored, open_contents
from ihqsp.runtime.read.named_arrays import choose_name
from ihqsp.runtime.read.named_geometry import scan_around
from ihqsp.runtime.read.named_values import text_attribute
from ihqsp.runtime.read.scan_file import Request, ScanFile, check_fits_memory, is_numeric

_LONGEST_TEXT = 1000


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"MATLAB 5.0", b"MATLAB 7.3"))


def read(request: Request) -> ScanFile:
    """Versions 4 to 7 load whole."""
    with request.path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            return _read_hdf5(request)
    from scipy.io import loadmat, whosmat

    with request.path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about variables that hold no plain array
        for name, shape, kind in whosmat(file):
            if kind != "sparse":
                check_fits_memory(shape, 1, f"{name} in {request.path}")
        file.seek(0)
        variables = loadmat(file, simplify_cells=True)
    arrays = dict(_flatten({k: v for k, v in variables.items() if not k.startswith("__")}, ""))
    return scan_around(choose_name(arrays, request), arrays, request, is_matlab=True)


def _read_hdf5(request: Request) -> ScanFile:
    """Version 7.3: HDF5 with the axes reversed and text as 16-bit numbers."""
    datasets = open_contents(request).datasets
    arrays: dict[str, Array] = {}
    for name, dataset in datasets.items():
        kind = text_attribute(dataset, "MATLAB_class")
        if kind == "char" and dataset.size <= _LONGEST_TEXT and is_numeric(dataset.dtype):
            arrays[name] = np.array(
                load(dataset).astype("<u2").tobytes().decode("utf-16-le", "replace")
            )
        elif kind not in ("char", "logical") and "MATLAB_empty" not in dataset.attrs:
            arrays[name] = reversed_axes(dataset)
    name = choose_name(arrays, request)
    check_stored(datasets[name])
    return scan_around(name, arrays, request, is_matlab=True)


def _flatten(value: Any, name: str) -> Iterator[tuple[str, Array]]:
    is_cell = isinstance(value, np.ndarray) and value.dtype == object
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flatten(inner, posixpath.join(name, key))
    elif isinstance(value, list) or is_cell:
        for number, inner in enumerate(value.flat if is_cell else value, 1):
            yield from _flatten(inner, f"{name}/{number}")
    elif isinstance(value, np.ndarray | np.generic | str | int | float):
        yield name, np.asarray(value)
