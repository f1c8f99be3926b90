"""DICOM projections: a folder with a file for each view, or one file of many frames."""

import io
import math
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_VIEWS
from ihqsp.runtime.messages import warning
from ihqsp.runtime.read import folders
from ihqsp.runtime.read.arrays import Array, Index, LazyArray, Stacked
from ihqsp.runtime.read.binary import check_complete
from ihqsp.runtime.read.dicom_geometry import TAGS, describe
from ihqsp.runtime.read.scan_file import (
    Damaged,
    Labels,
    Request,
    ScanFile,
    check_could_unpack,
    describe_shape,
    reading,
)

MAY_BE_RAW = True
_SUFFIXES = (".dcm", ".dicom", ".ima")
_LONGER = 4  # a scan has this many times the frames of any other series


class _Frame(NamedTuple):
    path: Path
    array: Array
    tags: dict[str, Any]  # those of `TAGS` that it has, as text or numbers


class _File(io.BufferedReader):
    def read(self, size: int | None = -1, /) -> bytes:
        """A damaged element may claim gigabytes, which a plain read would allocate."""
        if size and size > io.DEFAULT_BUFFER_SIZE:
            size = min(size, os.fstat(self.fileno()).st_size)
        return super().read(size)


def recognises(path: Path, head: bytes) -> bool:
    if not path.is_dir():
        return head.startswith(b"DICM", 128) or path.suffix.lower() in _SUFFIXES
    pictures = folders.files_in(path, *folders.PICTURE_SUFFIXES)
    if len(pictures) >= folders.LEAST_VIEWS:
        return False
    has_tiff = any(folders.kind_of(one) == "TIFF" for one in pictures)
    return len(_files_in(path)) >= (folders.LEAST_VIEWS if has_tiff else 1)


def read(request: Request) -> ScanFile:
    from ihqsp.runtime.read.angle_lists import add_angles

    is_folder = request.path.is_dir()
    paths = _files_in(request.path) if is_folder else [request.path]
    every = _series_of([frame for path in paths for frame in _frames_of(path)])
    name = _choose(every, request)
    frames = every.pop(name)
    scan = ScanFile(_stack(frames), [frame.path for frame in frames], takes_key=is_folder)
    if request.role != "data":
        return scan
    for role in folders.ROLE_WORDS:
        names = [other for other in every if _role_of(other, name) == role]
        if found := [frame for other in names for frame in every.pop(other)]:
            setattr(scan, role, _stack(found))
            scan.frame_paths[role] = [frame.path for frame in found]
    scan.left_out += [f"the DICOM series {folders.listing(every)}"] * bool(every)
    describe(scan, [frame.tags for frame in frames], request)
    if len({*scan.paths}) == len(frames) > 1:
        scan.labels = Labels(list(scan.paths), _numbers_of(frames))
    if is_folder and "angles_deg" not in scan.fields:
        add_angles(scan, request)
    has_gaps = len({*np.diff((scan.labels and scan.labels.counters) or [])}) > 1
    if has_gaps and "angles_deg" not in scan.fields and request.options.angles is None:
        text = "InstanceNumber has gaps. If views are missing, give the others with --angles"
        request.notify(warning("numbering-gap", text))
    return scan


def _files_in(folder: Path) -> list[Path]:
    """Archives often give them no suffix, or name them by a UID. A damaged one counts too."""
    paths = [
        path
        for path in folders.files_in(folder)
        if path.name.upper() != "DICOMDIR"
        and (path.suffix.lower() in _SUFFIXES or re.fullmatch(r"(\.\d+)?", path.suffix))
    ]
    patterns = {path: re.sub(r"\d+", "#", path.name) for path in paths}
    known = {
        patterns[path]
        for path in paths
        if recognises(path, folders.head_of(path) if path.is_file() else b"")
    }
    return [path for path in paths if patterns[path] in known]


@contextmanager
def _opened(path: Path) -> Iterator[_File]:
    with reading(path), warnings.catch_warnings(), _File(io.FileIO(path)) as file:
        warnings.simplefilter("ignore")  # real files bend the standard's small rules
        yield file


def _frames_of(path: Path) -> list[_Frame]:
    from pydicom import dcmread
    from pydicom.pixels import get_decoder

    with _opened(path) as file:
        if file.read(132)[128:] != b"DICM":
            raise Damaged("it does not begin as a DICOM file does")
        file.seek(0)
        header = dcmread(file, stop_before_pixels=True)
        syntax = header.file_meta.get("TransferSyntaxUID")
        if syntax and syntax.is_transfer_syntax and syntax.is_deflated:
            raise InputError(f"{path} is deflated as a whole; convert it with `dcmconv +te`")
        stored = path.stat().st_size - file.tell()
        sizes = [header.get(name) for name in ("Rows", "Columns", "BitsAllocated")]
        sizes.append(header.get("NumberOfFrames") or 1)
        if not (syntax and stored and all(isinstance(n, int) and n > 0 for n in sizes)):
            raise Damaged("as DICOM, it holds no picture, or does not state its size")
        rows, cells, bits, count = map(int, sizes)
        if count > MAX_VIEWS:
            raise Damaged(f"it claims {count} frames")
        if header.get("SamplesPerPixel", 1) != 1:
            raise InputError(f"{path} is a colour picture; export the measured values as greyscale")
        if not get_decoder(syntax).is_available:
            raise InputError(
                f"{path} is compressed as {syntax.name}, which needs a decompressor: "
                "pip install 'pylibjpeg[all]'"
            )
        if syntax.is_compressed:
            check_could_unpack((rows, cells), stored // count)
        else:
            check_complete(path, (count, rows, cells), math.ceil(bits / 8), stored - 8)
        tags = list(_tags_of(header, count))
    return [
        _Frame(path, _pixels(path, number, (rows, cells), one), one)
        for number, one in enumerate(tags)
    ]


def _tags_of(header: Any, count: int) -> Iterator[dict[str, Any]]:
    """Of each frame. An enhanced file keeps them in nested groups."""

    def plain(elements: Any) -> dict[str, Any]:
        return {one.keyword: one.value for one in elements if one.keyword in TAGS and one.VM}

    shared = plain(header[name] for name in TAGS if name in header)
    for group in header.get("SharedFunctionalGroupsSequence", []):
        shared |= plain(group.iterall())
    groups = header.get("PerFrameFunctionalGroupsSequence", [])
    for number in range(count):
        yield shared | (plain(groups[number].iterall()) if len(groups) == count else {})


def _pixels(path: Path, number: int, shape: tuple[int, int], tags: dict[str, Any]) -> Array:
    def read(index: Index) -> NDArray[Any]:
        from pydicom.pixels import pixel_array

        with _opened(path) as file:
            values = pixel_array(file, index=number)[index].astype(np.float32)
        try:
            slope, intercept = tags.get("RescaleSlope", 1), tags.get("RescaleIntercept", 0)
            return values * np.float32(slope) + np.float32(intercept)
        except (TypeError, ValueError):
            raise InputError(f"the rescaling in {path} is no number; is it damaged?") from None

    return LazyArray(read, shape, np.dtype(np.float32), shape)


def _series_of(frames: list[_Frame]) -> dict[str, list[_Frame]]:
    """By their names for --key, each in the order of its InstanceNumber."""
    uids = {str(frame.tags.get("SeriesInstanceUID")) for frame in frames}
    groups = defaultdict(list)
    for frame in frames:  # some writers make a new series of each file
        uid = str(frame.tags.get("SeriesInstanceUID")) * (len(uids) < len(frames))
        role = folders.role_in(folders.words_in(frame.path.stem))
        groups[uid, "" if role == "data" else role].append(frame)
    named: dict[str, list[_Frame]] = {}
    for (uid, role), group in groups.items():
        words = [group[0].tags.get(f"Series{tag}", "") for tag in ("Number", "Description")]
        name = " ".join(filter(None, map(str, [*words, role]))) or uid or "with no name"
        if numbers := _numbers_of(group):
            group = [group[place] for place in np.argsort(numbers)]
        named[f"{name} {uid}" if name in named else name] = group
    return named


def _numbers_of(frames: list[_Frame]) -> list[int] | None:
    numbers = [n for frame in frames if isinstance(n := frame.tags.get("InstanceNumber"), int)]
    return list(map(int, numbers)) if len({*numbers}) == len(frames) else None


def _role_of(name: str, of_scan: str = "") -> str:
    return folders.role_in(folders.words_in(name) - folders.words_in(of_scan))


def _choose(every: dict[str, list[_Frame]], request: Request) -> str:
    names = [name for name in every if _role_of(name) == request.role] or list(every)
    if key := (request.key or "").lower():
        names = [name for name in every if f" {key} " in f" {name.lower()} "]
    names.sort(key=lambda name: len(every[name]), reverse=True)
    if names and all(len(every[names[0]]) >= _LONGER * len(every[name]) for name in names[1:]):
        return names[0]
    series = folders.listing(f"{name} ({len(frames)} frames)" for name, frames in every.items())
    raise InputError(f"{request.path} holds these DICOM series; choose one with --key: {series}")


def _stack(frames: list[_Frame]) -> Array:
    first = frames[0]
    for frame in frames:
        if frame.array.shape != first.array.shape:
            raise InputError(
                f"{frame.path} is {describe_shape(frame.array.shape)}, but {first.path.name} is "
                f"{describe_shape(first.array.shape)}; every file must have the same size"
            )
    return Stacked([frame.array for frame in frames]) if len(frames) > 1 else first.array
