"""HDF5: Data Exchange, NeXus NXtomo, and any other file with a plausible dataset."""

import posixpath
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import Picked, load
from ihqsp.runtime.read.named_arrays import (
    choose_name,
    mm_per,
    several_arrays,
    source_around,
    text_attribute,
    to_degrees,
    unit_of,
)
from ihqsp.runtime.read.source import (
    MAX_SLICES,
    PROJECTION_ORDER,
    Request,
    Source,
    describe_shape,
    is_numeric,
)

Datasets = Mapping[str, Any]  # h5py's datasets, by name
_SIGNATURE = b"\x89HDF\r\n\x1a\n"

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image_key; any other value is left out
_EXCHANGE_AXES = {"theta": "views", "y": "slices", "x": "cells"}
# Only sizes at the sample: Data Exchange's plain pixel_size is before the microscope's optics.
_EXCHANGE_CELL_SIZES = (
    "measurement/instrument/detector/actual_pixel_size_x",
    "measurement/instrument/detector/x_actual_pixel_size",
    "measurement/instrument/objective/resolution",
    "measurement/instrument/detection_system/objective/resolution",
)
_NEXUS_CELL_SIZES = ("sample/x_pixel_size", "instrument/detector/x_pixel_size")


def recognises(path: Path, head: bytes) -> bool:
    is_hdf5 = any(head.startswith(_SIGNATURE, start) for start in (0, 512, 1024, 2048))
    return is_hdf5 and not head.startswith(b"MATLAB 7.3")  # a user block may come first


def read(request: Request) -> Source:
    datasets = open_datasets(request)
    name = _choose(datasets, request)
    paths = check_stored(datasets[name])
    if _image_key(name, datasets) is not None:
        source = _nxtomo(name, datasets, request)
    else:
        source = source_around(name, datasets, request)
        if _is_exchange(name):
            _describe_exchange(source, datasets, request)
    source.assumed.add("beam")
    for frames in (source.flats, source.darks):
        if frames is not None and not isinstance(frames, Picked):
            paths += check_stored(frames)
    source.paths, source.takes_key = paths, True
    return source


def open_datasets(request: Request) -> Datasets:
    """Every dataset by name, through soft and external links."""
    import h5py

    # We only read, and locks fail on many network file systems.
    try:
        file = h5py.File(request.path, "r", locking=False)
    except OSError:  # already open in this process, with locks
        file = h5py.File(request.path, "r")
    request.resources.enter_context(file)
    datasets = {}

    def walk(group: h5py.Group, prefix: str, ancestors: list[h5py.Group]) -> None:
        for name in group:
            item = group.get(name)
            if isinstance(item, h5py.Dataset) and item.shape is not None:
                datasets[f"{prefix}{name}"] = item
            elif isinstance(item, h5py.Group) and item not in ancestors:
                walk(item, f"{prefix}{name}/", [*ancestors, item])
            elif item is None and isinstance(
                link := group.get(name, getlink=True), h5py.ExternalLink
            ):
                request.notify(
                    f"warning: {prefix}{name} links to {link.filename}, which is missing"
                )

    walk(file, "", [file])
    return datasets


def check_stored(dataset: Any) -> list[Path]:
    """The files that hold a dataset. HDF5 would read zeros for any that is missing."""
    import h5py

    home = Path(dataset.file.filename)
    if dataset.is_virtual:
        names = {part.file_name for part in dataset.virtual_sources()} - {"."}
        return [home, *(_find_part(name, home) for name in sorted(names))]
    if dataset.size and not dataset.id.get_storage_size():
        raise InputError(
            f"{dataset.name} in {home} claims the shape {describe_shape(dataset.shape)}, "
            "but no data were ever written to it"
        )
    creation = dataset.id.get_create_plist()
    filters = [creation.get_filter(k)[0] for k in range(creation.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401  (importing it registers its filters)
        if not all(map(h5py.h5z.filter_avail, filters)):
            raise InputError(f"{home} needs a compression filter: pip install hdf5plugin")
    return [home, *(Path(name) for name, _, _ in dataset.external or ())]


def _find_part(name: str, home: Path) -> Path:
    for path in (home.parent / name, home.parent / Path(name).name, Path(name)):
        if path.exists():
            return path
    raise InputError(f"{home} keeps its data in {name}, which is missing; copy that too")


def _choose(datasets: Datasets, request: Request) -> str:
    # NeXus links one dataset under several names: keep the name that says most about it.
    first_names: dict[Any, str] = {}
    for name in sorted(datasets, key=lambda n: (_image_key(n, datasets) is None, -n.count("/"))):
        first_names.setdefault(datasets[name], name)
    distinct = {name: dataset for dataset, name in first_names.items()}
    if request.key is not None:
        return first_names[datasets[choose_name(datasets, request)]]
    standard = [n for n in distinct if _image_key(n, datasets) is not None]
    if request.role == "data":
        standard = standard or [n for n in distinct if _is_exchange(n)]
    if len(standard) > 1:
        raise several_arrays({name: datasets[name] for name in standard}, request)
    return standard[0] if standard else choose_name(distinct, request)


def _is_exchange(name: str) -> bool:
    folder, _, last = name.rpartition("/")
    return posixpath.basename(folder).startswith("exchange") and last == "data"


def _describe_exchange(source: Source, datasets: Datasets, request: Request) -> None:
    axes = [_EXCHANGE_AXES.get(a, "") for a in text_attribute(source.array, "axes").split(":")]
    rank = len(source.array.shape)
    if all(axes) and len(set(axes)) == rank and {"views", "cells"} <= {*axes}:
        source.layout = tuple(axes)
    elif rank == 3:
        source.layout = PROJECTION_ORDER
    source.scanner_fields |= _parallel_beam(datasets, _EXCHANGE_CELL_SIZES)


def _image_key(name: str, datasets: Datasets) -> Any:
    folder, last = posixpath.split(name)
    if last != "data" or datasets[name].ndim != 3:
        return None
    # image_key_control also marks frames taken for alignment, which image_key calls projections.
    names = (posixpath.join(folder, key) for key in ("image_key_control", "image_key"))
    return next((datasets[key] for key in names if key in datasets), None)


def _nxtomo(name: str, datasets: Datasets, request: Request) -> Source:
    frames, image_key = datasets[name], _image_key(name, datasets)
    if image_key is None or image_key.size != len(frames) or len(frames) > MAX_SLICES:
        raise InputError(f"image_key in {request.path} does not match its {len(frames)} frames")
    kinds = load(image_key).ravel()

    def frames_of(kind: int) -> Picked | None:
        positions = np.flatnonzero(kinds == kind).tolist()
        return Picked(frames, positions) if positions else None

    wanted = frames_of({"data": _PROJECTION, "flats": _FLAT, "darks": _DARK}[request.role])
    if wanted is None:
        raise InputError(f"image_key in {request.path} marks no frame as {request.role}")
    source = Source(wanted, layout=PROJECTION_ORDER, flats=frames_of(_FLAT), darks=frames_of(_DARK))

    folder = posixpath.dirname(name)
    entry = name.partition("instrument/")[0] if "instrument/" in name else posixpath.dirname(folder)
    sizes = [posixpath.join(entry, size) for size in _NEXUS_CELL_SIZES]
    source.scanner_fields = _parallel_beam(datasets, (*sizes, f"{folder}/x_pixel_size"))
    for place in (posixpath.join(entry, "sample"), folder, posixpath.join(entry, "data")):
        if (stored := datasets.get(posixpath.join(place, "rotation_angle"))) is not None:
            angles = load(stored).ravel() if stored.size <= len(frames) else stored
            if angles.size == len(frames):
                angles = angles[kinds == _PROJECTION]
            source.scanner_fields["angles_deg"] = to_degrees(
                angles, unit_of(stored), request.notify
            )
            break
    return source


def _parallel_beam(datasets: Datasets, size_names: tuple[str, ...]) -> dict[str, Any]:
    """Both standards come from synchrotrons. A cell size counts only if it has a unit."""
    for size in (datasets[name] for name in size_names if name in datasets):
        if (unit_mm := mm_per(unit_of(size))) and size.size == 1 and is_numeric(size.dtype):
            cell_mm = float(load(size).item()) * unit_mm
            if cell_mm > 0:
                return {"beam": "parallel", "cell_mm": cell_mm}
    return {"beam": "parallel"}
