"""One module for each output format, named as --format names it. Each has a `FORMAT`.

Any run may import every module, so each imports its library inside `write`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ihqsp.engine.atomic import atomic_path, check_writable, write_errors
from ihqsp.engine.errors import InputError
from ihqsp.runtime.registry import WRITERS, require_library

if TYPE_CHECKING:
    from ihqsp.runtime.write.images import Images


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    write: Callable[[Path, "Images"], None]
    file_per_slice: bool = False  # a stack then becomes a folder
    has_spacing: bool = True  # between slices
    has_window: bool = False
    has_bits: bool = False
    library: str | None = None  # which is an extra
    is_part: Callable[[Path], bool] | None = None  # for a format that is a folder: of an entry

    def takes_window(self, bits: int | None) -> bool:
        return self.has_window or (self.has_bits and bits == 16)


def format_by_suffix(path: Path) -> Format | None:
    kinds = (module.FORMAT for module in WRITERS.modules_for(path))
    return next((kind for kind in kinds if path.name.lower().endswith(kind.suffixes)), None)


def format_of(path: Path, name: str | None = None) -> Format:
    """The format that the path's suffix means, or the named one where it has no known suffix."""
    kind = format_by_suffix(path)
    if name is not None:
        named: Format = WRITERS[name].FORMAT
        if kind and kind.suffixes != named.suffixes:
            raise InputError(f"{path} is named as {kind.name}, but --format is {name}.")
        return named
    if kind is None:
        ends = (end for one in WRITERS.modules_for(path) for end in one.FORMAT.suffixes)
        known = ", ".join(dict.fromkeys(ends))
        raise InputError(f"cannot tell which format to write {path} in. End it in one of {known}.")
    return kind


def check_target(path: Path, kind: Format) -> None:
    """Refuse a target that cannot be written, or whose replacement would lose other files."""
    if kind.library:
        require_library(kind.library, path)
    check_writable(path, may_be_folder=kind.file_per_slice or bool(kind.is_part))
    if path.is_dir():
        with write_errors(path):
            strangers = [entry.name for entry in path.iterdir() if not _is_part(entry, kind)]
        if strangers:
            raise InputError(
                f"cannot write {path}: the folder would be replaced, and it holds "
                f"{min(strangers)}, which is no part of such an image. Choose another name."
            )


def write_images(path: Path, images: "Images", format_name: str | None = None) -> None:
    """Write atomically, holding only a few slices in memory at a time."""
    kind = format_of(path, format_name)
    check_target(path, kind)
    if path.is_dir() and kind.file_per_slice and len(images) == 1:
        raise InputError(f"cannot write one slice to {path}: it is a folder. Name a file.")
    with atomic_path(path) as temporary:
        kind.write(temporary, images)


def slice_paths(path: Path, count: int, kind: Format) -> list[Path]:
    """Where each slice goes: `path` itself for one, or numbered files in a new folder there."""
    if count == 1:
        return [path]
    path.mkdir()
    digits, suffix = max(4, len(str(count - 1))), kind.suffixes[0]
    return [path / f"slice_{index:0{digits}}{suffix}" for index in range(count)]


def _is_part(path: Path, kind: Format) -> bool:
    if kind.is_part:
        return kind.is_part(path)
    prefix, _, number = path.stem.partition("_")
    return prefix == "slice" and number.isdigit() and path.suffix == kind.suffixes[0]
