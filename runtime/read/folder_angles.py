"""The list of angles that lies beside a folder's TIFF files."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.messages import note
from ihqsp.runtime.read.folders import files_in, listing
from ihqsp.runtime.read.named_arrays import to_degrees
from ihqsp.runtime.read.scan_file import Request, ScanFile, describe_shape
from ihqsp.runtime.read.view_table import read_view_table

_ANGLE_SUFFIXES = (".tlt", ".rawtlt", ".ang")
_LIST_SUFFIXES = (*_ANGLE_SUFFIXES, ".txt", ".csv", ".tsv", ".dat", ".npy")
_ANGLE_WORDS = r"(?<![a-z])(rot(ation)?|proj(ection)?|tilt|view)?(angle|theta|tilt)s?(?![a-z])"
_MOST_LISTS, _MOST_LIST_BYTES = 8, 1 << 20


def add_angles(scan: ScanFile, request: Request) -> None:
    lists = list(filter(_lists_angles, files_in(request.path, *_LIST_SUFFIXES)))
    if len(lists) > 1 and request.key:
        prefix = request.key.lower().rstrip("#_- *")
        lists = [path for path in lists if prefix in path.stem.lower()] or lists
    if not lists:
        _note_other_lists(scan, request.path)
        return
    names = listing(path.name for path in lists)
    if {"angles_deg", "arc_deg"} & {*request.given}:
        scan.left_out.append(f"{names}, since the scanner gives the angles")
        return
    fix = "or give arc_deg or angles_deg in the scanner"
    if len(lists) > 1:
        raise InputError(f"{request.path} holds several lists of angles ({names}); keep one, {fix}")
    path, shape = lists[0], scan.array.shape
    if path.suffix.lower() == ".npy":
        angles, unit = np.load(path, mmap_mode="r", allow_pickle=False), ""
    else:
        angles, unit = read_view_table(path).angles()
    if angles.size not in shape:
        raise InputError(
            f"{path} lists {angles.size} angles, but the TIFF files beside it hold "
            f"{describe_shape(shape)} values; correct the list, {fix}"
        )
    scan.fields["angles_deg"] = to_degrees(angles, f"{unit} {path.stem}", request.notify)
    scan.paths.append(path)
    request.notify(note("angles-from", f"the angles are taken from {path.name}"))


def _lists_angles(path: Path) -> bool:
    """An image that was written beside the frames may have such a name too, as in tilt_image."""
    suffix = path.suffix.lower()
    is_named = suffix in _ANGLE_SUFFIXES or bool(re.search(_ANGLE_WORDS, path.stem.lower()))
    if is_named and suffix == ".npy":
        return np.load(path, mmap_mode="r", allow_pickle=False).squeeze().ndim < 2
    return is_named


def _note_other_lists(scan: ScanFile, folder: Path) -> None:
    """A text file with a line for each view may hold the angles, whatever its name."""
    for path in files_in(folder, ".txt", ".csv", ".tsv", ".dat", ".log")[:_MOST_LISTS]:
        with suppress(InputError, OSError):
            if path.stat().st_size <= _MOST_LIST_BYTES:
                scan.unused_lists[path.name] = len(read_view_table(path).rows)
