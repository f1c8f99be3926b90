"""Data Exchange. Its lengths are in metres and its angles in degrees, unless they say otherwise."""

import posixpath

import numpy as np
from numpy.typing import NDArray

from ihqsp.runtime.read.hdf5.contents import Contents, check_stored
from ihqsp.runtime.read.layout import as_stack
from ihqsp.runtime.read.named_arrays import mm_per, role_of, text_attribute, unit_of
from ihqsp.runtime.read.named_geometry import source_around
from ihqsp.runtime.read.named_values import length_mm, number_in, numbers_in
from ihqsp.runtime.read.scan_file import PROJECTION_ORDER, Absent, Array, Request, ScanFile

_AXES = {"theta": "views", "y": "slices", "x": "cells"}
_INSTRUMENT = "measurement/instrument"
_OBJECTIVES = ("objective", "detection_system/objective", "detector/objective")
_LARGEST_PIXEL_MM = 10  # a larger size with no unit is not in metres, whatever the standard says


def is_exchange(name: str) -> bool:
    folder, last = posixpath.split(name)
    return posixpath.basename(folder).startswith("exchange") and last == "data"


def read(array: Array, name: str, contents: Contents, request: Request) -> ScanFile:
    folder = posixpath.dirname(name)
    beside = {n: one for n, one in contents.datasets.items() if posixpath.dirname(n) == folder}
    stored_shifts = {axis: beside.pop(f"{folder}/data_shift_{axis}", None) for axis in "xy"}
    source = source_around(name, beside | {name: array}, request)
    source.paths = [
        path for n in beside if role_of(n) == "angles" for path in check_stored(beside[n])
    ]
    axes = [_AXES.get(axis, "") for axis in text_attribute(source.array, "axes").split(":")]
    fields, rank = source.scanner_fields, len(source.array.shape)
    if all(axes) and len(set(axes)) == rank and {"views", "cells"} <= {*axes}:
        source.layout = tuple(axes)
    elif rank == 3:  # some programs save sinograms, and do not say so
        first, second, _ = source.array.shape
        is_swapped = first != len(fields.get("angles_deg", ())) == second > 0
        source.layout = None if is_swapped else PROJECTION_ORDER
    if "source_to_center_mm" not in fields:
        fields["beam"] = "parallel"
        source.assumed.add("beam")
        if number_in(contents.at(_INSTRUMENT, "source/distance")):
            source.left_out.append("the source's distance, since the beam is taken as parallel")
    if "cell_mm" not in fields and (size_mm := _pixel_mm("x", source, contents)):
        fields["cell_mm"], source.row_mm = size_mm, _pixel_mm("y", source, contents)
    step = number_in(contents.at("process/acquisition/rotation/rotation_step"))
    if step and "angles_deg" not in fields and source.layout and not isinstance(array, Absent):
        start = number_in(contents.at("process/acquisition/rotation/rotation_start")) or 0
        views = source.array.shape[source.layout.index("views")]
        fields |= {"start_deg": start, "arc_deg": step * views}

    for role, kind in (("flats", "flat"), ("darks", "dark")):
        value = number_in(contents.at(f"process/acquisition/{kind}_fields/{kind}_field_value"))
        frames = getattr(source, role)
        # Where none was taken, the file has one frame of zeros.
        if value and (frames is None or (frames.shape[:1] == (1,) and not frames[0, ::16].any())):
            setattr(source, role, np.array(value))
    for axis, field in (("x", "cell_shifts"), ("y", "row_shifts")):
        if (stored := stored_shifts[axis]) is not None:
            shifts, unit_mm = numbers_in(stored), mm_per(unit_of(stored))
            pixel_mm = source.row_mm if axis == "y" and source.row_mm else fields.get("cell_mm")
            if shifts is None or (unit_mm and not pixel_mm):
                source.left_out.append(f"data_shift_{axis}, which is not in pixels")
            else:
                setattr(source, field, shifts * (unit_mm / pixel_mm if unit_mm and pixel_mm else 1))
    if _shifts_are_corrections(source):
        request.notify("the projections move against data_shift_x, so the shifts are negated")
        source.cell_shifts, source.row_shifts = (
            None if shifts is None else -shifts
            for shifts in (source.cell_shifts, source.row_shifts)
        )
    return source


def _pixel_mm(axis: str, source: ScanFile, contents: Contents) -> float | None:
    """At the sample. The plain pixel size is that of the camera, before optics and binning."""

    def first_mm(*names: str) -> float | None:
        for name in names:
            if (stored := contents.at(_INSTRUMENT, name)) is not None and number_in(stored):
                size = length_mm(stored, "m") or 0
                if size > 0 and (unit_of(stored) or size < _LARGEST_PIXEL_MM):
                    return size
                source.left_out.append(f"{name}, whose unit is not clear")
        return None

    def spellings(name: str) -> list[str]:
        return [f"detector/{one}" for one in (f"{name}_{axis}", f"{axis}_{name}", name)]

    def factor(*names: str) -> float:
        values = (number_in(contents.at(_INSTRUMENT, name)) for name in names)
        return next((value for value in values if value and value > 0), 1.0)

    resolutions = (f"{objective}/resolution" for objective in _OBJECTIVES)
    if actual := first_mm(*spellings("actual_pixel_size"), *resolutions):
        return actual
    camera = first_mm(*spellings("pixel_size"))
    magnification = factor(*(f"{objective}/magnification" for objective in _OBJECTIVES))
    return camera and camera * factor(*spellings("binning")) / magnification


def _shifts_are_corrections(source: ScanFile) -> bool:
    """The standard gives no sign. The centre of a shadow follows a sinusoid, plus the shifts."""
    shifts, angles = source.cell_shifts, source.scanner_fields.get("angles_deg")
    if shifts is None or angles is None or not source.layout or isinstance(source.array, Absent):
        return False
    stack = as_stack(source.array, source.layout)
    rows, views, cells = stack.shape
    if not (shifts.shape == angles.shape == (views,) and views > 8 and rows * cells < 1 << 28):
        return False
    some = slice(None, None, -(-views // 64))
    sample: NDArray[np.float64] = stack[slice(rows // 2, rows // 2 + 1), some, slice(None)][0] * 1.0
    turned = np.radians(angles[some])
    terms = np.stack([shifts[some], np.cos(turned), np.sin(turned), np.ones_like(turned)], 1)
    with np.errstate(all="ignore"):
        if source.flats is not None or np.median(sample[:, [0, -1]]) > sample.mean():
            sample = np.log(np.percentile(sample, 99) / np.maximum(sample, 1e-3 * sample.max()))
        centres = sample @ np.arange(cells) / sample.sum(1)
    if not (np.isfinite(centres).all() and np.isfinite(terms).all()):
        return False
    fit, misfit, rank, _ = np.linalg.lstsq(terms, centres)
    if rank < 4:
        return False
    variance = misfit[0] / (len(centres) - 4) * np.linalg.pinv(terms.T @ terms)[0, 0]
    return bool(fit[0] < -max(0.3, 5 * np.sqrt(variance)))
