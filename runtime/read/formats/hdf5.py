"""HDF5: NeXus, CIL, Data Exchange, a dataset for each frame, or any plausible dataset."""

import posixpath
from contextlib import suppress
from pathlib import Path

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import Array
from ihqsp.runtime.read.hdf5 import cil, exchange, frame_series, nexus
from ihqsp.runtime.read.hdf5.contents import Contents, check_stored, open_contents
from ihqsp.runtime.read.named_arrays import (
    attach_frames,
    choose_name,
    could_be_data,
    role_of,
    several_arrays,
)
from ihqsp.runtime.read.named_geometry import scan_around
from ihqsp.runtime.read.scan_file import Absent, Request, ScanFile

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def recognises(path: Path, head: bytes) -> bool:
    is_hdf5 = any(head.startswith(_SIGNATURE, start) for start in (0, 512, 1024, 2048))
    return is_hdf5 and not head.startswith(b"MATLAB 7.3")  # a user block may come first


def read(request: Request) -> ScanFile:
    contents = open_contents(request)
    arrays: dict[str, Array] = dict(contents.datasets)
    if not any(_follows_standard(name, contents) for name in arrays):
        arrays = frame_series.gather(contents, request.key)
    name = _choose(arrays, contents, request)
    if name in contents.broken:
        problem = f"{request.path}: {contents.broken[name]}"
        if request.role != "data":
            raise InputError(problem)
        array: Array = Absent((0, 0, 0), problem)
    else:
        array = arrays[name]
    scan = ScanFile(array, takes_key=True)
    if nexus.is_nexus(name, contents) and not cil.is_cil(array):
        attach_frames(scan, name, arrays)
        nexus.describe(scan, name, contents, request)
    elif request.role != "data":
        return ScanFile(array, _paths_of(array), takes_key=True)
    elif cil.is_cil(array):
        cil.describe(scan, name, contents, request)
    elif exchange.is_exchange(name):
        scan = exchange.read(array, name, contents, request)
    elif not isinstance(array, Absent):
        scan = scan_around(name, _attributes(name, contents) | arrays, request)
        frame_series.describe(scan, name, contents, request)
    scan.paths = _paths_of(array) + contents.used_paths()
    scan.frame_paths = {role: _paths_of(getattr(scan, role)) for role in ("flats", "darks")}
    _note_dead_links(scan, name, contents)
    return scan


def _paths_of(array: Array | None) -> list[Path]:
    datasets = getattr(array, "members", [array])
    return [path for one in datasets if hasattr(one, "is_virtual") for path in check_stored(one)]


def _follows_standard(name: str, contents: Contents) -> bool:
    return exchange.is_exchange(name) or nexus.image_key(name, contents) is not None


def _choose(arrays: dict[str, Array], contents: Contents, request: Request) -> str:
    """The name of the data. It is that of a dead link if the data are behind one."""

    def identity(name: str) -> object:
        return contents.datasets.get(name, name)

    # NeXus links one dataset under several names: keep the name that says most about it.
    first_names: dict[object, str] = {}
    for name in sorted(arrays, key=lambda n: (nexus.image_key(n, contents) is None, -n.count("/"))):
        first_names.setdefault(identity(name), name)
    distinct = {name: arrays[name] for name in first_names.values()}
    dead = sorted(contents.broken, key=lambda name: -name.count("/"))
    if request.key is not None:
        if (key := request.key.strip("/")) in dead:
            return key
        if key not in arrays:
            with suppress(InputError):  # an entry holds its frames under several names
                return choose_name(distinct, request)
        return first_names[identity(choose_name(arrays, request))]

    for is_standard in (
        lambda name: nexus.image_key(name, contents) is not None,
        lambda name: request.role == "data" and exchange.is_exchange(name),
    ):
        if len(names := [name for name in distinct if is_standard(name)]) > 1:
            raise several_arrays({name: arrays[name] for name in names}, request)
        if names := names or [name for name in dead if is_standard(name)]:
            return _with_all_causes(names, contents)
    plotted = [name for name in distinct if nexus.is_nexus(name, contents)]
    if len(plotted) == 1:
        return plotted[0]
    has_data = any(could_be_data(a) and role_of(n) == request.role for n, a in distinct.items())
    lost = [name for name in dead if posixpath.basename(name) == "data"]
    if (lost or dead) and not has_data and request.role == "data":
        return _with_all_causes(lost or dead, contents)
    return choose_name(distinct, request)


def _with_all_causes(names: list[str], contents: Contents) -> str:
    """The first name. Of dead links, we cannot tell which one held the scan, so all are named."""
    if names[0] in contents.broken:
        causes = {contents.broken[name].removeprefix(name): name for name in reversed(names)}
        listed = [name + cause for cause, name in causes.items()]
        contents.broken[names[0]] = ". ".join(listed[:4])
    return names[0]


def _attributes(name: str, contents: Contents) -> dict[str, Array]:
    """Those of the data and of every group, named as if they were datasets."""
    found: dict[str, Array] = {}
    owners = [*contents.groups.items()]
    if name in contents.datasets:
        owners.append((posixpath.dirname(name), contents.datasets[name]))
    for folder, owner in owners:
        for key in owner.attrs:
            with suppress(OSError, TypeError):  # a type that h5py cannot read
                value = np.asarray(owner.attrs[key])
                found[posixpath.join(folder, key)] = (
                    value.astype(str) if value.dtype == object else value
                )
    return found


def _note_dead_links(scan: ScanFile, name: str, contents: Contents) -> None:
    """Flats, darks and angles beside the data matter. Other dead links do not."""
    for other, cause in contents.broken.items():
        role = role_of(other)
        if posixpath.dirname(other) == posixpath.dirname(name):
            if role in ("flats", "darks"):
                scan.problems[role] = cause
            elif role == "angles" and "angles_deg" not in scan.fields:
                scan.problems["arc_deg"] = cause
