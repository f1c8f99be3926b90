"""A scan with larger pixels or voxels. Unlike `--bin`, it keeps the far ends."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.geometry.extent import orbit_row
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.rays import axis_cell

Place = TypeVar("Place", float, NDArray[Any])


def binned_place(place: Place, factor: int) -> Place:
    """Of a cell or row, counted from the middle of the first."""
    return (place - (factor - 1) / 2) / factor


def coarser_detector(scanner: Scanner, factor: int) -> Scanner:
    cells = -(-scanner.detector_cells // factor)
    fields = {"detector_cells": cells, "cell_mm": scanner.cell_mm * factor}
    fields["center_offset_cells"] = binned_place(axis_cell(scanner), factor) - (cells - 1) / 2
    if rows := -(-scanner.detector_rows // factor):
        fields |= {"detector_rows": rows, "row_mm": scanner.row_mm * factor}
        fields["center_offset_rows"] = binned_place(orbit_row(scanner), factor) - (rows - 1) / 2
    return scanner.replace(**fields)


def coarser_grid(scanner: Scanner, factor: int) -> Scanner:
    """About the same middle."""
    fields = {"image_size": -(-scanner.image_size // factor), "pixel_mm": scanner.pixel_mm * factor}
    if slices := -(-scanner.image_slices // factor):
        fields |= {"image_slices": slices, "slice_mm": scanner.slice_mm * factor}
        fields["center_offset_slices"] = scanner.center_offset_slices / factor
    return scanner.replace(**fields)


def binned_frames(values: NDArray, factor: int) -> Floats:
    """The means of [rows, views, cells], for `coarser_detector`."""
    means = [
        values[row : row + factor].mean(0, np.float32) for row in range(0, len(values), factor)
    ]
    padded = np.pad(means, ((0, 0), (0, 0), (0, -values.shape[2] % factor)), "edge")
    return np.asarray(padded.reshape(*padded.shape[:2], -1, factor).mean(3))


def resampled(values: Floats, places: Doubles, axis: int) -> Floats:
    """Linearly along one axis. Past its ends, the last value holds."""
    places = places.clip(0, values.shape[axis] - 1)
    before = places.astype(int)
    result = values.take(before, axis)
    steps = values.take(np.ceil(places).astype(int), axis)
    steps -= result
    steps *= np.float32(places - before).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return np.add(result, steps, out=result)
