"""A folder of pictures: which series is the scan, and which are its flats, darks and angles."""

import os
import re
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.messages import note, warning
from ihqsp.runtime.read.angle_lists import add_angles
from ihqsp.runtime.read.folders import (
    LEAST_VIEWS,
    PICTURE_SUFFIXES,
    ROLE_WORDS,
    Series,
    files_in,
    folders_in,
    head_of,
    listing,
    role_in,
    series_of,
    steps_of,
    words_in,
)
from ihqsp.runtime.read.formats.mrc import recognises as is_mrc
from ihqsp.runtime.read.formats.picture import name_losses
from ihqsp.runtime.read.frame_files import open_frames
from ihqsp.runtime.read.scan_file import Request, ScanFile
from ihqsp.runtime.read.unsupported import refuse_known_format
from ihqsp.runtime.read.view_labels import in_order_of_views, labels_of

SCAN_SUFFIXES = (".nxs", ".nx", ".h5", ".hdf5", ".hdf", ".mat", ".npz", ".mrc", ".st", ".ali")
_FRAME_KINDS = "TIFF, PNG, JPEG, BMP or DICOM"
_MOST_FOLDERS = 50
MOST_FRAMES = 100  # of flats or darks
_RECONSTRUCTED = {"rec", "recon", "reconstruction"}
_OUR_IMAGE = re.compile(  # in the description that we write, or as the software
    rb'vunit(=|": ")(1/mm|HU)\b|ihqsp \d+\.\d|Description\0black .*white'
)
_LONGER = 4  # a scan has this many times the files of any other series


def read_folder(request: Request) -> ScanFile:
    every = series_in(request.path)
    if request.role == "data":
        every += _in_subfolders(request, every)
    if not (candidates := _without_previews(every, request)):
        raise _no_pictures(request.path)
    chosen = _choose(candidates, request)
    views = in_order_of_views(chosen, request)
    name_losses(views.paths[0], request.notify)
    scan = ScanFile(open_frames(views.paths), paths=list(views.paths), takes_key=True)
    others = [series for series in every if series is not chosen]
    if request.role != "data":
        _check_numbering(views, request)
        if others := [series for series in others if role_of(series) == "data"]:
            request.notify(note("unused-series", f"not used as {request.role}: {listing(others)}"))
        return scan
    for role in ROLE_WORDS:
        frames = [s for s in frames_beside(views, role, every) if s in others]
        frames = [s for s in frames if not s.folder or _could_be_frames(s, scan)]
        if paths := [path for series in frames for path in series.paths]:
            setattr(scan, role, open_frames(paths))
            scan.frame_paths[role] = paths
            others = [series for series in others if series not in frames]
    if folders := dict.fromkeys(s.folder for s in every if s.folder and s not in others):
        request.notify(note("subfolders", f"read from its folders {listing(folders)}"))
    for kind in dict.fromkeys(series.kind for series in others):
        scan.left_out.append(f"the {kind} files {listing(s for s in others if s.kind == kind)}")
    scan.labels = labels_of(views)
    add_angles(scan, request)
    if "angles_deg" not in scan.fields and request.options.angles is None:
        _check_numbering(views, request)
    if len(views) > 1 and request.options.layout is None:
        scan.file_pattern = views.pattern
    return scan


def series_in(folder: Path) -> list[Series]:
    """Without the images that ihqsp has written there."""

    def is_ours(path: Path) -> bool:
        return os.access(path, os.R_OK) and bool(_OUR_IMAGE.search(head_of(path)))

    every = series_of(files_in(folder, *PICTURE_SUFFIXES))
    return [series for series in every if not is_ours(series.paths[0])]


def _without_previews(every: list[Series], request: Request) -> list[Series]:
    """Beside measured files, a PNG, JPEG or BMP is mostly a picture to look at."""
    tiffs = [series for series in every if series.kind == "TIFF"]
    if request.key is not None or (request.role != "data" and not tiffs):
        return every
    if files_in(request.path, *SCAN_SUFFIXES):
        return tiffs
    most = max((_bytes(s) for s in tiffs if role_of(s) == request.role), default=0)
    return [s for s in every if s in tiffs or (len(s) >= LEAST_VIEWS and _bytes(s) > most)]


def _in_subfolders(request: Request, own: list[Series]) -> list[Series]:
    """The scan, its flats and its darks may each have a folder, if they are not in this one."""
    known = {*map(role_of, own)}
    if any(len(series) > MOST_FRAMES for series in own):  # a scan, whatever its name
        known.add("data")
    if request.options.line_integrals:
        known |= {*ROLE_WORDS}
    inner = folders_in(request.path)
    found: list[Series] = []
    for path in inner[:_MOST_FOLDERS]:
        role = role_in(words_in(path.name))
        if role not in known and os.access(path, os.R_OK | os.X_OK):
            found += [Series(s.paths, path.name) for s in series_in(path)]
    return found


def _no_pictures(folder: Path) -> InputError:
    if scans := files_in(folder, *SCAN_SUFFIXES, ".npy", *PICTURE_SUFFIXES):
        names = listing(path.name for path in scans)
        return InputError(f"{folder} is a folder with no series of frames; give a file: {names}")
    for path in files_in(folder)[:50]:
        if is_mrc(path, head_of(path)):
            return InputError(f"{folder} is a folder; give an MRC file in it, such as {path.name}")
        refuse_known_format(path, head_of(path))
    inner = [path.name for path in sorted(folder.iterdir()) if path.is_dir()]
    advice = f"; give one of its folders, and any others as --flat and --dark: {listing(inner)}"
    return InputError(
        f"{folder} is a folder with no {_FRAME_KINDS} file in it{advice * any(inner)}"
    )


def _words(series: Series) -> set[str]:
    return words_in(f"{series.folder} {series.pattern}")


def role_of(series: Series, views: Series | None = None, every: Sequence[Series] = ()) -> str:
    """Words that the scan's own files share, as in dark_chocolate_#, say nothing.

    Nor does such a name, if it is as long as a scan in `every`, and none shares its other words.
    """
    role = role_in(_words(series) - (_words(views) if views else set()))
    own = {word for word in _words(series) if role_in({word}) == "data"}
    others = [one for one in every if one.paths != series.paths]
    scans = [len(one) for one in others if len(one) >= LEAST_VIEWS and role_of(one) == "data"]
    is_long = bool(every) and len(series) >= min(scans or [max([LEAST_VIEWS, *map(len, others)])])
    is_named_apart = own and not any(own <= _words(one) for one in others)
    return "data" if is_long and is_named_apart else role


def _choose(every: list[Series], request: Request) -> Series:
    fitting = every if request.key is None else _named(request.key.lower(), every)
    candidates = [series for series in fitting if role_of(series) == request.role] or fitting
    measured = [series for series in candidates if not _RECONSTRUCTED & _words(series)]
    if ranked := sorted(measured or candidates, key=len, reverse=True):
        longest, *rest = ranked
        # One file may hold a whole scan as its pages.
        if all(len(longest) >= _LONGER * len(s) and _bytes(longest) > _bytes(s) for s in rest):
            return longest
    problem = "holds several series of files; choose one with --key, or move the others away"
    if request.role != "data":
        problem = f"holds several series of files; keep only the {request.role} in it"
    elif request.key is not None:
        count = "several" if fitting else "no"
        problem = f"has {count} series of files for --key {request.key}; write one of these"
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


def frames_beside(views: Series, role: str, every: list[Series]) -> list[Series]:
    """Flats or darks, without those that are named after another scan in the folder."""
    frames = [one for one in every if role_of(one, views, every) == role]
    frames = [one for one in frames if one.kind == views.kind]  # another kind has another scale

    def parts(series: Series) -> set[str]:
        return set(re.findall(r"[a-z]+\d*|\d+", series.place.lower()))

    scans = [one for one in every if len(one) >= LEAST_VIEWS and role_of(one, views) == "data"]
    return [
        series
        for series in frames
        if all(
            len(parts(series) & parts(one)) <= len(parts(series) & parts(views)) for one in scans
        )
    ]


def _could_be_frames(series: Series, scan: ScanFile) -> bool:
    """A folder named ref may as well hold reference images, which have another size."""
    return open_frames(series.paths[:1]).shape[-2:] == scan.array.shape[1:]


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
                "angles_deg or with --angles. If the numbers are angles, pass --angles names"
            )
            request.notify(warning("numbering-gap", text))
