"""HDF5 with one dataset for each frame, as the Advanced Light Source writes it."""

import posixpath
import re
from typing import Any

import numpy as np

from ihqsp.runtime.messages import note, warning
from ihqsp.runtime.read.arrays import PROJECTION_ORDER, Array, Stacked, squeezed
from ihqsp.runtime.read.hdf5.contents import Contents
from ihqsp.runtime.read.named_arrays import role_of
from ihqsp.runtime.read.named_values import number_in, to_degrees
from ihqsp.runtime.read.scan_file import Request, ScanFile, is_numeric

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_LEAST_FRAMES = 8  # fewer are likelier to be separate scans
_ANGLE_KEYS = ("rot_angle", "rotation_angle", "angle", "theta")


class Series(Stacked):
    def __init__(self, members: list[Any]) -> None:
        super().__init__([squeezed(one) if one.ndim > 2 else one for one in members])
        self.members = members


def gather(contents: Contents, key: str | None) -> dict[str, Array]:
    """The datasets, with each numbered series as one array, which has # for its numbers."""
    arrays: dict[str, Array] = dict(contents.datasets)
    if key is not None and any(f"/{name}".endswith(f"/{key.strip('/')}") for name in arrays):
        return arrays
    series: dict[str, list[str]] = {}
    for name, dataset in contents.datasets.items():
        is_frame = dataset.ndim == 2 or (dataset.ndim == 3 and 1 in dataset.shape[::2])
        if is_frame and is_numeric(dataset.dtype) and _NUMBER.search(name):
            folder, last = posixpath.split(name)
            pattern = posixpath.join(folder, _NUMBER.sub("#", last))
            series.setdefault(pattern if pattern != name else _NUMBER.sub("#", name), []).append(
                name
            )
    for pattern, names in series.items():
        is_long = len(names) >= _LEAST_FRAMES or role_of(pattern) != "data"
        if is_long and len({arrays[name].shape for name in names}) == 1:
            arrays[pattern] = Series([arrays.pop(name) for name in sorted(names, key=_numbers)])
    return arrays


def describe(scan: ScanFile, name: str, contents: Contents, request: Request) -> None:
    if not isinstance(scan.array, Series):
        return
    frames, fields = scan.array.members, scan.fields
    text = f"the {len(frames)} datasets {name} are read as one array"
    request.notify(note("datasets-joined", text))
    for key in _ANGLE_KEYS:
        if all(key in frame.attrs for frame in frames):
            angles = np.array([number_in(np.asarray(frame.attrs[key])) for frame in frames], float)
            fields["angles_deg"] = to_degrees(angles, key, request.notify)
            break
    group = contents.groups.get(posixpath.dirname(name))
    stated = {
        key: number_in(np.asarray(group.attrs[key]))
        for key in ("nangles", "arange", "pxsize")
        if group is not None and key in group.attrs
    }
    if (views := stated.get("nangles")) and views != len(frames):
        scan.problems["arc_deg"] = f"it states {views:g} views, but has {len(frames)} frames"
    elif views and (arc_deg := stated.get("arange")):
        fields.setdefault("angles_deg", np.linspace(0, arc_deg, len(frames)))
    if views:
        fields["beam"] = "parallel"
        scan.left_out.clear()  # the many settings of the beamline's own software
    if cell_mm := stated.get("pxsize"):
        fields["cell_mm"] = cell_mm
    steps = np.diff([sum(_numbers(frame.name)) for frame in frames])
    if "angles_deg" not in fields and np.ptp(steps) > 0.5 * np.median(steps):
        text = (
            f"the numbering of {name} has gaps. If views are missing, list the others in angles_deg"
        )
        request.notify(warning("numbering-gap", text))
    has_angles = len(fields.get("angles_deg", ())) == len(frames)
    if has_angles or scan.flats is not None or re.search("proj|frame|view|radio", name, re.I):
        scan.layout = PROJECTION_ORDER


def _numbers(name: str) -> list[float]:
    return [float(number) for number in _NUMBER.findall(name)]
