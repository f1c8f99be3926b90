"""NeXus: NXtomo's fields, and angles that an NXdata group names as an axis of the frames."""

import posixpath
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.messages import note
from ihqsp.runtime.read import orbit
from ihqsp.runtime.read.arrays import PROJECTION_ORDER, load, picked
from ihqsp.runtime.read.hdf5.contents import Contents, check_stored
from ihqsp.runtime.read.named_arrays import role_of
from ihqsp.runtime.read.named_values import (
    length_mm,
    mm_per,
    number_in,
    numbers_in,
    only_angle_list,
    text_attribute,
    to_degrees,
    unit_of,
    varying_lists,
)
from ihqsp.runtime.read.scan_file import MAX_SLICES, Absent, Request, ScanFile, is_numeric

_KINDS = {"data": 0, "flats": 1, "darks": 2}  # of image_key; any other value is left out
_LEAST_CELLS = 4  # narrower frames are the readings of other sensors
_USUAL_ROW_MM = 0.1
_UNSUPPORTED = (
    "[xy]_flipped|transformations/.*|pixel_mask|flatfield|estimated_cor_from_motor"
    "|y_rotation_axis_pixel_position"
)
_ANGLE_NAME = re.compile("theta|angle|rot|omega|phi", re.IGNORECASE)


def image_key(name: str, contents: Contents) -> Any:
    folder, last = posixpath.split(name)
    if last != "data" or (name in contents.datasets and contents.datasets[name].ndim != 3):
        return None
    # image_key_control also marks frames taken for alignment, which image_key calls projections.
    for key in ("image_key_control", "image_key"):
        if (beside := contents.at(folder, key)) is not None:
            return beside
    if name not in contents.datasets or contents.datasets[name].shape[-1] < _LEAST_CELLS:
        return None
    # It may be kept elsewhere, such as with the motors. Beside other data, it is theirs.
    keys = contents.image_keys
    if any(contents.at(posixpath.dirname(other), "data") is not None for other in keys):
        return None
    fitting = {contents.at(k) for k in keys if contents.at(k).size == len(contents.at(name))}
    return fitting.pop() if len(fitting) == 1 else None


def is_nexus(name: str, contents: Contents) -> bool:
    if image_key(name, contents) is not None:
        return True
    shape = contents.datasets[name].shape if name in contents.datasets else None
    if shape is not None and (len(shape) not in (2, 3) or sorted(shape)[-2] < _LEAST_CELLS):
        return False
    entry, _, last = name.partition("instrument/")
    if (
        last in ("detector/data", "sample/data")
        and contents.at(entry, "sample/rotation_angle") is not None
    ):
        return True
    return any(_is_angle(field, contents) for field, _ in _axes_of(name, contents))


def describe(scan: ScanFile, name: str, contents: Contents, request: Request) -> None:
    folder = posixpath.dirname(name)
    entry = name.partition("instrument/")[0] if "instrument/" in name else posixpath.dirname(folder)
    kinds = _split_frames(scan, image_key(name, contents), request)
    if request.role != "data":
        return
    used = _read_angles(scan, name, entry, kinds, contents, request)
    detector = folder if "instrument/" in name else posixpath.join(entry, "instrument/detector")
    _read_lengths(scan, entry, [detector, folder], contents)
    _read_axis(scan, detector, contents)
    if kinds is None and scan.layout:
        kinds = np.zeros(min(scan.array.shape[scan.layout.index("views")], MAX_SLICES))
    if kinds is not None and kinds.size:
        used.append(monitor := contents.at(entry, "control/data"))
        _read_heights(scan, entry, kinds, contents)
        _read_monitor(scan, numbers_in(monitor), kinds, request)
    for other, stored in contents.datasets.items():
        field = other.removeprefix(f"{detector}/")
        if field != other and re.fullmatch(_UNSUPPORTED, field):
            values = numbers_in(stored)
            if stored.size > 1 or (values is not None and np.nan_to_num(values).any()):
                scan.left_out.append(f"the detector's {field}")

    # With no angles, any list of the entry could hold them.
    homes = (folder, posixpath.join(entry, "sample"), *_plots_of(name, contents))
    has_angles = "angles_deg" in scan.fields
    rest = {
        one: other
        for other, one in contents.datasets.items()
        if (posixpath.dirname(other) in homes if has_angles else other.startswith(entry))
        and one not in used
    }
    lengths = set(scan.array.shape) if kinds is None else {len(kinds)}
    for other, length in varying_lists({n: one for one, n in rest.items()}, lengths).items():
        scan.unused_lists[other] = length if kinds is None else int(np.sum(kinds == _KINDS["data"]))


def _split_frames(scan: ScanFile, key: Any, request: Request) -> NDArray[Any] | None:
    """Part the projections, flats and darks. Returns the kind of each frame, if it is stated."""
    if key is None:
        return None
    frames = scan.array
    count = key.size if isinstance(frames, Absent) else frames.shape[0]
    if key.size != count or count > MAX_SLICES or not is_numeric(key.dtype):
        raise InputError(f"image_key in {request.path} does not match its {count} frames")
    kinds = load(key).ravel()
    places = {role: np.flatnonzero(kinds == kind).tolist() for role, kind in _KINDS.items()}
    if not places[request.role]:
        raise InputError(f"image_key in {request.path} marks no frame as {request.role}")
    scan.layout = PROJECTION_ORDER
    if isinstance(frames, Absent):
        scan.array = Absent((len(places["data"]), 0, 0), frames.problem)
        return kinds
    scan.array = picked(frames, places[request.role])
    for role in ("flats", "darks"):
        if places[role]:
            setattr(scan, role, picked(frames, places[role]))
    return kinds


def _plots_of(name: str, contents: Contents) -> list[str]:
    """The NXdata groups that hold this dataset, under any of its names."""
    dataset = contents.at(name)
    return [
        folder
        for folder, members in contents.plots.items()
        if folder == posixpath.dirname(name) or (dataset is not None and dataset in members)
    ]


def _axes_of(name: str, contents: Contents) -> list[tuple[str, int]]:
    """Each field that runs along an axis of the data, with that axis. Default axes come first."""
    found = []
    for folder in _plots_of(name, contents):
        group = contents.groups[folder]
        axes = text_attribute(group, "axes") or text_attribute(contents.at(name), "axes")
        fields = {field.strip(): k for k, field in enumerate(re.split("[:,]", axes))}
        for field in group:
            stored, indices = contents.at(folder, field), group.attrs.get(f"{field}_indices")
            if indices is not None and (index := number_in(np.asarray(indices))) is not None:
                fields[field] = int(index)
            elif (number := text_attribute(stored, "axis")).isdecimal():  # the old way, from 1
                fields.setdefault(field, int(number) - 1)
        found += [(posixpath.join(folder, field), k) for field, k in fields.items() if field != "."]
    return [
        (field, k) for field, k in found if field in contents.datasets or field in contents.broken
    ]


def _is_angle(field: str, contents: Contents) -> bool:
    if unit := unit_of(contents.at(field)):
        return bool(re.fullmatch("deg(rees?)?|m?rad(ians?)?|°", unit.lower()))
    return bool(_ANGLE_NAME.search(posixpath.basename(field)))


def _read_angles(
    scan: ScanFile,
    name: str,
    entry: str,
    kinds: NDArray[Any] | None,
    contents: Contents,
    request: Request,
) -> list[Any]:
    """Returns the datasets that it has dealt with."""
    places = (
        posixpath.join(entry, "sample"),
        posixpath.dirname(name),
        posixpath.join(entry, "data"),
    )
    axes = _axes_of(name, contents)
    candidates = [(posixpath.join(place, "rotation_angle"), 0) for place in places]
    candidates += [(field, axis) for field, axis in axes if _is_angle(field, contents)]
    candidates += [
        (field, 0)
        for field in contents.datasets
        if posixpath.dirname(field) in places and role_of(field) == "angles"
    ]
    if not any(field in contents.datasets for field, _ in candidates):
        counts = set(scan.array.shape[:1]) | ({len(kinds)} if kinds is not None else set())
        inside = {n: one for n, one in contents.datasets.items() if n.startswith(entry)}
        if only := only_angle_list(inside, counts):
            request.notify(note("angles-from", f"the angles are taken from the array {only}"))
            candidates.append((only, 0))
    stored = [(contents.datasets[f], axis) for f, axis in candidates if f in contents.datasets]
    lists = [(one, axis) for one, axis in stored if one.size > 1 and is_numeric(one.dtype)]
    lists.sort(key=lambda pair: number_in(pair[0]) is not None)  # a motor that stood still is last
    if not lists:
        if causes := [contents.broken[f] for f, _ in candidates if f in contents.broken]:
            scan.problems["arc_deg"] = ". ".join(causes[:3])
        return []
    dataset, axis = lists[0]
    check_stored(dataset)
    angles = dataset
    if kinds is not None and dataset.size == len(kinds):
        angles = load(dataset).ravel()[kinds == _KINDS["data"]]
    scan.fields["angles_deg"] = to_degrees(angles, unit_of(dataset), request.notify)
    rank = len(scan.array.shape)
    axis = next((k for field, k in axes if contents.at(field) == dataset), axis)
    if kinds is None and 0 <= axis < rank:
        layout = ["slices", "cells"][3 - rank :]
        layout.insert(axis, "views")
        scan.layout = tuple(layout)
    return [dataset]


def _read_lengths(scan: ScanFile, entry: str, detectors: list[str], contents: Contents) -> None:
    def length(field: str, *groups: str) -> float | None:
        for stored in (contents.at(group, field) for group in groups):
            if value := length_mm(stored):
                return abs(value)  # the source is upstream, so its distance is negative
            if number_in(stored):
                scan.left_out.append(f"{stored.name}, whose unit is not clear")
        return None

    sample = posixpath.join(entry, "sample")
    to_center = length("distance", posixpath.join(entry, "instrument/source"))
    past_center = to_center and length("distance", *detectors)
    magnification = 1 + past_center / to_center if to_center and past_center else 1.0
    cell_mm, row_mm = (  # at the axis
        length(field, sample) or (length(field, *detectors) or 0) / magnification
        for field in ("x_pixel_size", "y_pixel_size")
    )
    fields, radius_cells = scan.fields, scan.array.shape[-1] / 2
    # A distant source moves no point of the shadow by half a cell, so its beam is parallel.
    if to_center and past_center and radius_cells**2 * cell_mm > to_center:
        fields |= {
            "beam": "cone-flat",
            "source_to_center_mm": to_center,
            "source_to_detector_mm": to_center + past_center,
        }
        cell_mm, row_mm = cell_mm * magnification, row_mm * magnification
        scan.assumed.add("direction")
    else:
        fields["beam"] = "parallel"
        if not (past_center and cell_mm):
            scan.assumed.add("beam")
            scan.left_out += ["the source's distance"] * bool(to_center)
    if cell_mm:
        fields["cell_mm"], scan.row_mm = cell_mm, row_mm or None


def _read_heights(scan: ScanFile, entry: str, kinds: NDArray[Any], contents: Contents) -> None:
    """In NeXus y is up, but many writers take z."""
    row_mm = (scan.row_mm or scan.fields.get("cell_mm", _USUAL_ROW_MM)) / scan.magnification
    for field in ("sample/y_translation", "sample/z_translation"):
        heights = numbers_in(stored := contents.at(entry, field))
        if heights is not None and heights.shape == kinds.shape:
            heights_mm = heights[kinds == _KINDS["data"]] * (mm_per(unit_of(stored)) or 1)
            if scan.fields.get("cell_mm") and mm_per(unit_of(stored)):
                orbit.state_heights(scan, heights_mm, row_mm)
            elif orbit.is_travel(heights_mm, row_mm):
                orbit.lacks_heights(scan, f"moves along {field}, with no unit or pixel size")


def _read_axis(scan: ScanFile, detector: str, contents: Contents) -> None:
    """NXtomo counts it from the first cell, but ESRF's programs from the middle."""
    field = "x_rotation_axis_pixel_position"
    value, last = number_in(contents.at(detector, field)), scan.array.shape[-1] - 1
    if not value or last < 0:  # writers put 0 or NaN for unknown
        return
    cells = [cell for cell in (value, value + last / 2) if -0.5 <= cell <= last + 0.5]
    if len(cells) == 2:
        from_esrf = any(contents.at(detector, n) for n in ("image_key_control", "field_of_view"))
        is_relative = from_esrf or value < last / 4
        scan.axis_choices = f"{field}={value:g}", cells[:: -1 if is_relative else 1]
    else:
        scan.axis_cell = next(iter(cells), value)


def _read_monitor(
    scan: ScanFile, readings: NDArray[np.float64] | None, kinds: NDArray[Any], request: Request
) -> None:
    if readings is None or readings.ndim != 1:
        return
    if len(readings) != len(kinds) or not np.isfinite(readings[kinds < _KINDS["darks"]]).all():
        scan.left_out.append("the beam monitor, which lacks a reading for some frames")
        return
    views, flats = (readings[kinds == _KINDS[role]] for role in ("data", "flats"))
    reference = (flats if flats.size and request.options.flat is None else views).mean()
    scan.monitor = views / reference if reference else np.zeros_like(views)
