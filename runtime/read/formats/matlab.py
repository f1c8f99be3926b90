"""MATLAB files, with the geometry from a struct like those of the Helsinki tomography data."""

import posixpath
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import load, reversed_axes
from ihqsp.runtime.read.formats.hdf5 import check_stored, open_datasets
from ihqsp.runtime.read.named_arrays import (
    as_text,
    choose_name,
    mm_per,
    source_around,
    text_attribute,
    to_degrees,
)
from ihqsp.runtime.read.source import Array, Request, Source, check_fits_memory, is_numeric

_LONGEST_TEXT = 1000


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"MATLAB 5.0", b"MATLAB 7.3"))


def read(request: Request) -> Source:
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
    return _source(choose_name(arrays, request), arrays, request)


def _read_hdf5(request: Request) -> Source:
    """Version 7.3: HDF5 with the axes reversed and text as 16-bit numbers."""
    datasets = open_datasets(request)
    arrays: dict[str, Array] = {}
    for name, dataset in datasets.items():
        kind = text_attribute(dataset, "MATLAB_class")
        if kind == "char" and dataset.size <= _LONGEST_TEXT:
            arrays[name] = np.array("".join(map(chr, load(dataset).ravel().tolist())))
        elif kind not in ("char", "logical") and "MATLAB_empty" not in dataset.attrs:
            arrays[name] = reversed_axes(dataset)
    name = choose_name(arrays, request)
    check_stored(datasets[name])
    return _source(name, arrays, request)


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


def _source(name: str, arrays: Mapping[str, Array], request: Request) -> Source:
    source = source_around(name, arrays, request)
    folder = posixpath.dirname(name)
    for place in (posixpath.join(folder, "parameters"), folder):
        parameters = {
            posixpath.basename(other): array
            for other, array in arrays.items()
            if posixpath.dirname(other) == place
        }
        if {"distanceSourceOrigin", "geometryType"} & {*parameters} or (
            place != folder and "angles" in parameters
        ):
            _describe_geometry(source, parameters, request)
            break
    return source


def _describe_geometry(source: Source, parameters: Mapping[str, Array], request: Request) -> None:
    def text(name: str) -> str:
        return as_text(load(parameters[name])).lower() if name in parameters else ""

    def number(name: str) -> float | None:
        array = parameters.get(name)
        if array is None or not is_numeric(array.dtype) or np.prod(array.shape) != 1:
            return None
        return float(load(array).item())

    unit = text("distanceUnit") or "mm"
    if (unit_mm := mm_per(unit)) is None:
        raise InputError(f"{request.path} has distanceUnit {unit!r}; expected mm, cm, m or um")
    to_center, to_detector = number("distanceSourceOrigin"), number("distanceSourceDetector")
    # Where there is a pixelSizePost, pixelSize is the pitch before binning.
    cell = number("pixelSizePost")
    effective = number("effectivePixelSizePost") or number("effectivePixelSize")
    if not cell and effective and to_center and to_detector:
        cell = effective * to_detector / to_center
    lengths = {"cell_mm": cell or number("pixelSize")}
    if "parallel" in text("geometryType"):
        source.scanner_fields["beam"] = "parallel"
    else:
        lengths |= {"source_to_center_mm": to_center, "source_to_detector_mm": to_detector}
    for field, length in lengths.items():
        if length is not None:
            source.scanner_fields[field] = length * unit_mm
    if "angles" in parameters:
        source.scanner_fields["angles_deg"] = to_degrees(parameters["angles"], "", request.notify)
    source.is_cone_beam = "cone" in text("geometryType")
    cells = number("numDetectorsPost") or number("projectionCols") or number("numDetectors")
    if cells and cells in source.array.shape:
        source.scanner_fields["detector_cells"] = int(cells)
    # A volume of this family is [columns, views, rows], and its detector is often square.
    shape, views = source.array.shape, len(source.scanner_fields.get("angles_deg", ()))
    if "projectionRows" in parameters and shape == (cells, views, number("projectionRows")):
        source.layout = ("cells", "views", "slices")
