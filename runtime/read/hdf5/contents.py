"""All that an HDF5 file holds, by name, and the other files that it needs."""

import posixpath
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.named_values import text_attribute
from ihqsp.runtime.read.scan_file import Damaged, Request, describe_shape

_MOST_NAMES = 200_000  # links can multiply the names of a small file without end


@dataclass
class Contents:
    path: Path
    datasets: dict[str, Any] = field(default_factory=dict)  # through soft and external links
    groups: dict[str, Any] = field(default_factory=dict)  # the root is ""
    broken: dict[str, str] = field(default_factory=dict)  # why each dead link leads nowhere
    used: set[Any] = field(default_factory=set)  # the datasets whose values have been read

    @cached_property
    def plots(self) -> dict[str, set[Any]]:
        """The datasets in each NXdata group."""
        kinds = {path: text_attribute(group, "NX_class") for path, group in self.groups.items()}
        plots: dict[str, set[Any]] = {path: set() for path in kinds if kinds[path] == "NXdata"}
        for name, dataset in self.datasets.items():
            plots.get(posixpath.dirname(name), set()).add(dataset)
        return plots

    @cached_property
    def image_keys(self) -> list[str]:
        return [name for name in self.datasets if name.endswith(("/image_key", "/image_key/value"))]

    def at(self, *parts: str) -> Any:
        """The dataset, or None."""
        return self.datasets.get(posixpath.join(*parts))

    def used_paths(self) -> list[Path]:
        """Links may lead to other files for any value."""
        paths = {Path(dataset.file.filename) for dataset in self.used}
        for dataset in self.used:
            with suppress(InputError):  # a setting that was never written is no fault
                paths.update(check_stored(dataset))
        return sorted(paths)


def open_contents(request: Request) -> Contents:
    import h5py

    # We only read, and locks fail on many network file systems.
    try:
        file = h5py.File(request.path, "r", locking=False)
    except OSError:  # already open in this process, with locks
        file = h5py.File(request.path, "r")
    request.resources.enter_context(file)
    contents = Contents(request.path)

    class Dataset(h5py.Dataset):
        def __getitem__(self, index: Any) -> Any:
            contents.used.add(self)
            return super().__getitem__(index)

    def why_broken(group: h5py.Group, name: str) -> str:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            with suppress(KeyError, RuntimeError):
                if isinstance(target := group.get(link.path, getlink=True), h5py.ExternalLink):
                    link = target
        if not isinstance(link, h5py.ExternalLink):
            return "is damaged, or a link to nothing; copy or export the file again"
        if (Path(group.file.filename).parent / link.filename).exists():
            return f"links to {link.path} in {link.filename}, which is damaged or lacks it"
        return f"links to {link.filename}, which is missing; copy that too"

    def walk(group: h5py.Group, path: str, ancestors: list[h5py.Group]) -> None:
        contents.groups[path] = group
        if len(contents.groups) + len(contents.datasets) > _MOST_NAMES:
            raise InputError(f"{request.path} has over {_MOST_NAMES} names; save the scan alone")
        for name in group:
            if not isinstance(name, str):
                raise Damaged(f"it has the name {name!r}")
            item, full_name = None, posixpath.join(path, name)
            with suppress(RuntimeError):  # links in a circle
                item = group.get(name)
            if isinstance(item, h5py.Dataset) and item.shape is not None:
                contents.datasets[full_name] = Dataset(item.id, readonly=True)
            elif isinstance(item, h5py.Group) and item not in ancestors:
                walk(item, full_name, [*ancestors, item])
            elif item is None:
                contents.broken[full_name] = f"{full_name} {why_broken(group, name)}"

    walk(file, "", [file])
    return contents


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
