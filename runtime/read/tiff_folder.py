"""A folder of TIFF files: which series is the scan, and which are its flats, darks and angles."""

import os
import re
import statistics
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.lib.format import open_memmap

from ihqsp.engine.errors import InputError
from ihqsp.runtime.messages import note, warning
from ihqsp.runtime.read.folders import (
    LEAST_VIEWS,
    TIFF_SUFFIXES,
    Series,
    files_in,
    head_of,
    listing,
    series_of,
    steps_of,
)
from ihqsp.runtime.read.formats.tiff import open_tiffs
from ihqsp.runtime.read.named_values import to_degrees
from ihqsp.runtime.read.scan_file import Request, ScanFile, describe_shape
from ihqsp.runtime.read.unsupported import refuse_known_format
from ihqsp.runtime.read.view_table import read_view_table

# Words in a file's name, between anything that is not a letter.
_ROLE_WORDS = {
    "flats": r"(flat|white|bright)s?(field|image|img|frame)?s?|openbeam|ob|ff|io|refs?|bak",
    "darks": r"darks?(field|current|image|img|frame)?s?|df|di|dc|drk",
}
_SCAN_SUFFIXES = (".nxs", ".nx", ".h5", ".hdf5", ".hdf", ".mat", ".npz", ".npy")
_ANGLE_SUFFIXES = (".tlt", ".rawtlt", ".ang")
_LIST_SUFFIXES = (*_ANGLE_SUFFIXES, ".txt", ".csv", ".tsv", ".dat", ".npy")
_ANGLE_WORDS = r"(?<![a-z])(rot(ation)?|proj(ection)?|tilt|view)?(angle|theta|tilt)s?(?![a-z])"
_MOST_LISTS, _MOST_LIST_BYTES = 8, 1 << 20
_MOST_FOLDERS = 50
_MOST_FRAMES = 100  # of flats or darks
_RECONSTRUCTED = {"rec", "recon", "reconstruction"}
_OUR_IMAGE = re.compile(rb'vunit(=|": ")(1/mm|HU)\b')  # in the description that we write
_LONGER = 4  # a scan has this many times the files of any other series


def read_folder(request: Request) -> ScanFile:
    every = _series_in(request.path)
    if request.role == "data":
        every += _in_subfolders(request, every)
    if not every:
        raise _no_pictures(request.path)
    views = _choose(every, request)
    _check_numbering(views, request)
    scan = ScanFile(open_tiffs(views.paths), paths=list(views.paths), takes_key=True)
    others = [series for series in every if series is not views]
    if request.role != "data":
        if others := [series for series in others if _role_of(series) == "data"]:
            request.notify(note("unused-series", f"not used as {request.role}: {listing(others)}"))
        return scan
    for role in _ROLE_WORDS:
        frames = _frames_for(views, [s for s in others if _role_of(s, views) == role], every)
        frames = [s for s in frames if not s.folder or _could_be_frames(s, scan)]
        if paths := [path for series in frames for path in series.paths]:
            setattr(scan, role, open_tiffs(paths))
            scan.frame_paths[role] = paths
            others = [series for series in others if series not in frames]
    if folders := dict.fromkeys(s.folder for s in every if s.folder and s not in others):
        request.notify(note("subfolders", f"read from its folders {listing(folders)}"))
    if others:
        scan.left_out.append(f"the TIFF files {listing(others)}")
    _add_angles(scan, request)
    if len(views) > 1 and request.options.layout is None:
        scan.file_pattern = views.pattern
    return scan


def _series_in(folder: Path) -> list[Series]:
    """Without the images that ihqsp has written there."""

    def is_ours(path: Path) -> bool:
        return os.access(path, os.R_OK) and bool(_OUR_IMAGE.search(head_of(path)))

    return [one for one in series_of(files_in(folder, *TIFF_SUFFIXES)) if not is_ours(one.paths[0])]


def _in_subfolders(request: Request, own: list[Series]) -> list[Series]:
    """The scan, its flats and its darks may each have a folder, if they are not in this one."""
    known = {*map(_role_of, own)}
    if any(len(series) > _MOST_FRAMES for series in own):  # a scan, whatever its name
        known.add("data")
    if request.options.line_integrals:
        known |= {*_ROLE_WORDS}
    inner = [p for p in sorted(request.path.iterdir()) if p.is_dir() and p.name[0] != "."]
    found: list[Series] = []
    for path in inner[:_MOST_FOLDERS]:
        role = _role_in(set(re.findall("[a-z]+", path.name.lower())))
        if role not in known and os.access(path, os.R_OK | os.X_OK):
            found += [Series(s.paths, path.name) for s in _series_in(path)]
    return found


def _no_pictures(folder: Path) -> InputError:
    if scans := files_in(folder, *_SCAN_SUFFIXES):
        names = listing(path.name for path in scans)
        return InputError(f"{folder} is a folder with no .tif or .tiff file; give a file: {names}")
    for path in files_in(folder)[:50]:
        refuse_known_format(path, head_of(path))
    inner = [path.name for path in sorted(folder.iterdir()) if path.is_dir()]
    advice = f"; give one of its folders, and any others as --flat and --dark: {listing(inner)}"
    return InputError(f"{folder} is a folder with no .tif or .tiff file in it{advice * any(inner)}")


def _words(series: Series) -> set[str]:
    return set(re.findall("[a-z]+", f"{series.folder.lower()} {series.pattern}"))


def _role_of(series: Series, views: Series | None = None) -> str:
    """Words that the scan's own files share, as in dark_chocolate_#, say nothing."""
    return _role_in(_words(series) - (_words(views) if views else set()))


def _role_in(words: set[str]) -> str:
    for role, pattern in _ROLE_WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return role
    return "data"


def _choose(every: list[Series], request: Request) -> Series:
    fitting = every if request.key is None else _named(request.key.lower(), every)
    candidates = [series for series in fitting if _role_of(series) == request.role] or fitting
    measured = [series for series in candidates if not _RECONSTRUCTED & _words(series)]
    if ranked := sorted(measured or candidates, key=len, reverse=True):
        longest, *rest = ranked
        # One file may hold a whole scan as its pages.
        if all(len(longest) >= _LONGER * len(s) and _bytes(longest) > _bytes(s) for s in rest):
            return longest
    problem = "holds several series of TIFF files; choose one with --key, or move the others away"
    if request.role != "data":
        problem = f"holds several series of TIFF files; keep only the {request.role} in it"
    elif request.key is not None:
        count = "several" if fitting else "no"
        problem = f"has {count} series of TIFF files for --key {request.key}; write one of these"
    raise InputError(f"{request.path} {problem}: {listing(every)}")


def _bytes(series: Series) -> int:
    return sum(path.stat().st_size for path in series.paths)


def _named(key: str, every: list[Series]) -> list[Series]:
    """By the whole name, else by all that comes before the counter, else by any beginning."""
    tests: list[Callable[[Series], bool]] = [
        lambda series: key in (series.name.lower(), series.paths[0].name.lower()),
        lambda series: key in (series.pattern, series.folder.lower(), series.place.lower()),
        lambda series: key.rstrip("_- *") == series.name.lower().partition("#")[0].rstrip("_- "),
        lambda series: series.pattern.startswith(key),
        lambda series: all(path.name.lower().startswith(key.rstrip("*")) for path in series.paths),
    ]
    return next((found for test in tests if (found := list(filter(test, every)))), [])


def _frames_for(views: Series, frames: list[Series], every: list[Series]) -> list[Series]:
    """Flats or darks, without those that are named after another scan in the folder."""

    def parts(series: Series) -> set[str]:
        return set(re.findall(r"[a-z]+\d*|\d+", series.place.lower()))

    scans = [one for one in every if len(one) >= LEAST_VIEWS and _role_of(one, views) == "data"]
    return [
        series
        for series in frames
        if all(
            len(parts(series) & parts(one)) <= len(parts(series) & parts(views)) for one in scans
        )
    ]


def _could_be_frames(series: Series, scan: ScanFile) -> bool:
    """A folder named ref may as well hold reference images, which have another size."""
    return open_tiffs(series.paths[:1]).shape[-2:] == scan.array.shape[1:]


def _check_numbering(views: Series, request: Request) -> None:
    """One missing projection would put every later one at the wrong angle."""
    counters = views.counters
    if len(counters) == 2 and len(views) >= LEAST_VIEWS * min(len({*c}) for c in counters):
        few = min(counters, key=lambda counter: len({*counter}))
        if few == sorted(few) and any({*steps_of(counter)} == {1} for counter in counters):
            text = (
                f"{views} is read as one scan, because one number runs through it. The "
                "other number changes too: if these are several scans, give each its own folder"
            )
            request.notify(warning("mixed-numbering", text))
    whole = [[int(n) for n in re.findall(r"\d+", path.stem)] for path in views.paths]
    if len({len(numbers) for numbers in whole}) > 1:
        return
    changing = [column for column in zip(*whole, strict=True) if len(set(column)) > 1]
    if len(changing) == 1 and len(views) > 2:
        steps = np.diff(np.array(changing[0], object)).tolist()
        usual = statistics.median_low(steps)
        if gaps := [place for place, step in enumerate(steps) if step != usual]:
            text = (
                f"the numbering jumps from {views.paths[gaps[0]].name} to "
                f"{views.paths[gaps[0] + 1].name}. If views are missing, list the others in "
                "angles_deg"
            )
            request.notify(warning("numbering-gap", text))


def _add_angles(scan: ScanFile, request: Request) -> None:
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
        angles, unit = np.asarray(open_memmap(path, "r")), ""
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
        return open_memmap(path, "r").squeeze().ndim < 2
    return is_named


def _note_other_lists(scan: ScanFile, folder: Path) -> None:
    """A text file with a line for each view may hold the angles, whatever its name."""
    for path in files_in(folder, ".txt", ".csv", ".tsv", ".dat", ".log")[:_MOST_LISTS]:
        with suppress(InputError, OSError):
            if path.stat().st_size <= _MOST_LIST_BYTES:
                scan.unused_lists[path.name] = len(read_view_table(path).rows)
