"""Data Exchange. Its lengths are in metres and its angles in degrees, unless they say otherwise."""

import posixpath

import numpy as np

from ihqsp.runtime.messages import note
from ihqsp.runtime.read import orbit
from ihqsp.runtime.read.arrays import PROJECTION_ORDER, Array
from ihqsp.runtime.read.hdf5.contents import Contents, check_stored
from ihqsp.runtime.read.named_arrays import role_of
from ihqsp.runtime.read.named_geometry import scan_around
from ihqsp.runtime.read.named_values import (
    length_mm,
    mm_per,
    number_in,
    numbers_in,
    only_angle_list,
    text_attribute,
    text_in,
    to_degrees,
    unit_of,
)
from ihqsp.runtime.read.scan_file import Absent, Request, ScanFile

_AXES = {"theta": "views", "y": "slices", "x": "cells"}
_INSTRUMENT, _ACQUISITION = "measurement/instrument", "process/acquisition"
_OBJECTIVES = ("objective", "detection_system/objective", "detector/objective")
_LARGEST_PIXEL_MM = 10  # a larger size with no unit is not in metres, whatever the standard says


def is_exchange(name: str) -> bool:
    folder, last = posixpath.split(name)
    return posixpath.basename(folder).startswith("exchange") and last == "data"


def read(array: Array, name: str, contents: Contents, request: Request) -> ScanFile:
    folder = posixpath.dirname(name)
    beside = {n: one for n, one in contents.datasets.items() if posixpath.dirname(n) == folder}
    stored_shifts = {axis: beside.pop(f"{folder}/data_shift_{axis}", None) for axis in "xy"}
    scan = scan_around(name, beside | {name: array}, request)
    for other in beside:
        if role_of(other) == "angles":
            check_stored(beside[other])
    axes = [_AXES.get(axis, "") for axis in text_attribute(scan.array, "axes").split(":")]
    fields, rank = scan.fields, len(scan.array.shape)
    if all(axes) and len(set(axes)) == rank and {"views", "cells"} <= {*axes}:
        scan.layout = tuple(axes)
    elif rank == 3:  # some programs save sinograms, and do not say so
        first, second, _ = scan.array.shape
        is_swapped = first != len(fields.get("angles_deg", ())) == second > 0
        scan.layout = None if is_swapped else PROJECTION_ORDER
    if "source_to_center_mm" not in fields:
        fields["beam"] = "parallel"
        scan.assumed.add("beam")
        if number_in(contents.at(_INSTRUMENT, "source/distance")):
            scan.left_out.append("the source's distance, since the beam is taken as parallel")
    if "cell_mm" not in fields and (size_mm := _pixel_mm("x", scan, contents)):
        fields["cell_mm"], scan.row_mm = size_mm, _pixel_mm("y", scan, contents)
    if "angles_deg" not in fields and scan.layout:
        _find_angles(scan, scan.array.shape[scan.layout.index("views")], contents, request)
    step = _setting(contents, "rotation", "rotation_step")
    if step and "angles_deg" not in fields and scan.layout and not isinstance(array, Absent):
        start = _setting(contents, "rotation", "rotation_start") or 0
        views = scan.array.shape[scan.layout.index("views")]
        fields |= {"start_deg": start, "arc_deg": step * views}

    for role, kind in (("flats", "flat"), ("darks", "dark")):
        value = _setting(contents, f"{kind}_fields", f"{kind}_field_value")
        frames = getattr(scan, role)
        # Where none was taken, the file has one frame of zeros.
        if value and (frames is None or (frames.shape[:1] == (1,) and not frames[0, ::16].any())):
            setattr(scan, role, np.array(value))
    for axis, field in (("x", "cell_shifts"), ("y", "row_shifts")):
        if (stored := stored_shifts[axis]) is not None:
            shifts, unit_mm = numbers_in(stored), mm_per(unit_of(stored))
            pixel_mm = scan.row_mm if axis == "y" and scan.row_mm else fields.get("cell_mm")
            if shifts is None or (unit_mm and not pixel_mm):
                scan.left_out.append(f"data_shift_{axis}, which is not in pixels")
            else:
                setattr(scan, field, shifts * (unit_mm / pixel_mm if unit_mm and pixel_mm else 1))
    scan.assumed.add("shift_sign")
    if text_in(contents.at(_ACQUISITION, "flat_fields/different_flat_exposure")) in (
        "Different",
        "1",
    ):
        scan.exposure_s = number_in(contents.at(_INSTRUMENT, "detector/exposure_time"))
        scan.flat_exposure_s = _setting(contents, "flat_fields", "flat_exposure_time")
    is_helical = text_in(contents.at(_ACQUISITION, "scan_type")).lower() == "helical"
    if is_helical and (rows := _setting(contents, "", "pixels_y_per_360_deg")):
        fields["feed_mm_per_turn"] = rows * (scan.row_mm or fields.get("cell_mm", 1))
        scan.assumed.add("feed_mm_per_turn")
    elif is_helical and rows is None:
        orbit.lacks_heights(scan, "states the scan_type Helical")
    return scan


def _setting(contents: Contents, group: str, name: str) -> float | None:
    """Newer layouts keep only the last word: rotation/step for rotation/rotation_step."""
    stored = (contents.at(_ACQUISITION, group, one) for one in (name, name.rpartition("_")[2]))
    return next((number_in(one) for one in stored if one is not None), None)


def _find_angles(scan: ScanFile, views: int, contents: Contents, request: Request) -> None:
    """Outside the group of the data, unless they are those of another scan."""
    others = {n: one for n, one in contents.datasets.items() if not n.startswith("exchange")}
    if name := only_angle_list(others, {views}):
        scan.fields["angles_deg"] = to_degrees(others[name], unit_of(others[name]), request.notify)
        request.notify(note("angles-from", f"the angles are taken from the array {name}"))


def _pixel_mm(axis: str, scan: ScanFile, contents: Contents) -> float | None:
    """At the sample. The plain pixel size is that of the camera, before optics and binning."""

    def first_mm(*names: str) -> float | None:
        for name in names:
            if (stored := contents.at(_INSTRUMENT, name)) is not None and number_in(stored):
                size = length_mm(stored, "m") or 0
                if size > 0 and (unit_of(stored) or size < _LARGEST_PIXEL_MM):
                    return size
                scan.left_out.append(f"{name}, whose unit is not clear")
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
