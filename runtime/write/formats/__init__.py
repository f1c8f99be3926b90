"""The table of output formats. It imports nothing heavy, because the help text reads it."""

import importlib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ihqsp.engine.atomic import atomic_path, check_writable, write_errors
from ihqsp.engine.errors import InputError

if TYPE_CHECKING:
    from ihqsp.runtime.write.images import Images


@dataclass(frozen=True)
class Format:
    """One format. The module `runtime.write.<name>` has its `write(path, images)`."""

    name: str
    suffixes: tuple[str, ...]
    file_per_slice: bool = False  # a stack then becomes a folder


FORMATS = {
    entry.name: entry
    for entry in (
        Format("npy", (".npy",)),
        Format("png", (".png",), file_per_slice=True),
        Format("tiff", (".tif", ".tiff")),
        Format("nifti", (".nii", ".nii.gz")),
        Format("hdf5", (".h5", ".hdf5")),
        Format("dicom", (".dcm",), file_per_slice=True),
    )
}


def has_known_suffix(path: Path) -> bool:
    return any(path.name.lower().endswith(entry.suffixes) for entry in FORMATS.values())


def format_of(path: Path, name: str | None = None) -> Format:
    """The format that the path's suffix means, or the named one where it has no known suffix."""
    for entry in FORMATS.values():
        if path.name.lower().endswith(entry.suffixes):
            if name not in (None, entry.name):
                raise InputError(f"{path} is named as {entry.name}, but --format is {name}.")
            return entry
    if name is None:
        known = ", ".join(suffix for entry in FORMATS.values() for suffix in entry.suffixes)
        raise InputError(f"cannot tell which format to write {path} in. End it in one of {known}.")
    return FORMATS[name]


def check_target(path: Path, kind: Format) -> None:
    """Refuse a target that cannot be written, or whose replacement would lose other files."""
    check_writable(path, may_be_folder=kind.file_per_slice)
    if path.is_dir():
        with write_errors(path):
            strangers = [entry.name for entry in path.iterdir() if not _is_slice(entry, kind)]
        if strangers:
            raise InputError(
                f"cannot write {path}: the folder would be replaced, and it holds "
                f"{min(strangers)}, which is not one of its slices. Choose another name."
            )


def write_images(path: Path, images: "Images", format_name: str | None = None) -> None:
    """Write atomically, holding one slice in memory at a time."""
    kind = format_of(path, format_name)
    check_target(path, kind)
    if path.is_dir() and len(images) == 1:
        raise InputError(f"cannot write one slice to {path}: it is a folder. Name a file.")
    writer = importlib.import_module(f"ihqsp.runtime.write.formats.{kind.name}")
    with atomic_path(path) as temporary:
        writer.write(temporary, images)


def slice_paths(path: Path, count: int, format_name: str) -> list[Path]:
    """Where each slice goes: `path` itself for one, or numbered files in a new folder there."""
    if count == 1:
        return [path]
    path.mkdir()
    digits, suffix = max(4, len(str(count - 1))), FORMATS[format_name].suffixes[0]
    return [path / f"slice_{index:0{digits}}{suffix}" for index in range(count)]


def _is_slice(path: Path, kind: Format) -> bool:
    prefix, _, number = path.stem.partition("_")
    return prefix == "slice" and number.isdigit() and path.suffix == kind.suffixes[0]
