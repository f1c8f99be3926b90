"""A folder of TIFF files: which series is the scan, and which are its flats, darks and angles."""

import os
import re
import statistics
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.estimate.layout import measure_turning
from ihqsp.runtime.read.folder_angles import add_angles
from ihqsp.runtime.read.folders import (
    LEAST_VIEWS,
    TIFF_SUFFIXES,
    Series,
    files_in,
    listing,
    series_of,
    steps_of,
)
from ihqsp.runtime.read.geometry import given_fields, known_lengths
from ihqsp.runtime.read.layout import as_stack
from ihqsp.runtime.read.scan_file import PROJECTION_ORDER, Request, ScanFile
from ihqsp.runtime.read.tiff_file import open_files
from ihqsp.runtime.read.unsupported import refuse_known_format

# Words in a file's name, between anything that is not a letter.
_ROLE_WORDS = {
    "flats": r"(flat|white|bright)s?(field|image|img|frame)?s?|openbeam|ob|ff|io|refs?|bak",
    "darks": r"darks?(field|current|image|img|frame)?s?|df|di|dc|drk",
}
_SCAN_SUFFIXES = (".nxs", ".nx", ".h5", ".hdf5", ".hdf", ".mat", ".npz", ".npy")
_MOST_FOLDERS = 50
_MOST_FRAMES = 100  # of flats or darks
_RECONSTRUCTED = {"rec", "recon", "reconstruction"}
_LONGER = 4  # a scan has this many times the files of any other series


def read_folder(request: Request) -> ScanFile:
    every = series_of(files_in(request.path, *TIFF_SUFFIXES))
    if request.role == "data":
        every += _in_subfolders(request, every)
    if not every:
        raise _no_pictures(request.path)
    scan = _choose(every, request)
    _check_numbering(scan, request)
    source = ScanFile(open_files(scan.paths), paths=list(scan.paths), takes_key=True)
    others = [series for series in every if series is not scan]
    if request.role != "data":
        if others := [series for series in others if _role_of(series) == "data"]:
            request.notify(f"not used as {request.role}: {listing(others)}")
        return source
    for role in _ROLE_WORDS:
        frames = _frames_for(scan, [s for s in others if _role_of(s, scan) == role], every)
        frames = [s for s in frames if not s.folder or _could_be_frames(s, source)]
        if paths := [path for series in frames for path in series.paths]:
            setattr(source, role, open_files(paths))
            source.paths += paths
            others = [series for series in others if series not in frames]
    if folders := dict.fromkeys(s.folder for s in every if s.folder and s not in others):
        request.notify(f"read from its folders {listing(folders)}")
    if others:
        source.left_out.append(f"the TIFF files {listing(others)}")
    add_angles(source, request)
    if len(scan) > 1 and request.options.layout is None and _are_projections(source, scan, request):
        source.layout = PROJECTION_ORDER
        request.notify("each TIFF file is read as one projection")
    return source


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
            found += [Series(s.paths, path.name) for s in series_of(files_in(path, *TIFF_SUFFIXES))]
    return found


def _no_pictures(folder: Path) -> InputError:
    if scans := files_in(folder, *_SCAN_SUFFIXES):
        names = listing(path.name for path in scans)
        return InputError(f"{folder} is a folder with no .tif or .tiff file; give a file: {names}")
    for path in files_in(folder)[:50]:
        with path.open("rb") as file:
            refuse_known_format(path, file.read(4096))
    inner = [path.name for path in sorted(folder.iterdir()) if path.is_dir()]
    advice = f"; give one of its folders, and any others as --flat and --dark: {listing(inner)}"
    return InputError(f"{folder} is a folder with no .tif or .tiff file in it{advice * any(inner)}")


def _words(series: Series) -> set[str]:
    return set(re.findall("[a-z]+", f"{series.folder.lower()} {series.pattern}"))


def _role_of(series: Series, scan: Series | None = None) -> str:
    """Words that the scan's own files share, as in dark_chocolate_#, say nothing."""
    return _role_in(_words(series) - (_words(scan) if scan else set()))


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


def _frames_for(scan: Series, frames: list[Series], every: list[Series]) -> list[Series]:
    """Flats or darks, without those that are named after another scan in the folder."""

    def parts(series: Series) -> set[str]:
        return set(re.findall(r"[a-z]+\d*|\d+", series.place.lower()))

    scans = [one for one in every if len(one) >= LEAST_VIEWS and _role_of(one, scan) == "data"]
    return [
        series
        for series in frames
        if all(len(parts(series) & parts(one)) <= len(parts(series) & parts(scan)) for one in scans)
    ]


def _could_be_frames(series: Series, source: ScanFile) -> bool:
    """A folder named ref may as well hold reference images, which have another size."""
    return open_files(series.paths[:1]).shape[-2:] == source.array.shape[1:]


def _check_numbering(scan: Series, request: Request) -> None:
    """One missing projection would put every later one at the wrong angle."""
    counters = scan.counters
    if len(counters) == 2 and len(scan) >= LEAST_VIEWS * min(len({*c}) for c in counters):
        few = min(counters, key=lambda counter: len({*counter}))
        if few == sorted(few) and any({*steps_of(counter)} == {1} for counter in counters):
            request.notify(
                f"warning: {scan} is read as one scan, because one number runs through it. The "
                "other number changes too: if these are several scans, give each its own folder"
            )
    whole = [[int(n) for n in re.findall(r"\d+", path.stem)] for path in scan.paths]
    if len({len(numbers) for numbers in whole}) > 1:
        return
    changing = [column for column in zip(*whole, strict=True) if len(set(column)) > 1]
    if len(changing) == 1 and len(scan) > 2:
        steps = np.diff(np.array(changing[0], object)).tolist()
        usual = statistics.median_low(steps)
        if gaps := [place for place, step in enumerate(steps) if step != usual]:
            request.notify(
                f"warning: the numbering jumps from {scan.paths[gaps[0]].name} to "
                f"{scan.paths[gaps[0] + 1].name}. If views are missing, list the others in "
                "angles_deg"
            )


def _are_projections(source: ScanFile, scan: Series, request: Request) -> bool:
    """Rather than sinograms. If this is not certain, the rules for any array apply."""
    shape = source.array.shape
    fields = source.scanner_fields | given_fields(request.options)
    known, lengths = known_lengths(fields), dict(zip(PROJECTION_ORDER, shape, strict=False))
    if len(shape) != 3 or not known.items() <= lengths.items():
        return False
    if shape[0] != shape[1]:
        frames = source.flats or source.darks  # which have the size of a projection
        if {"views", "slices"} & {*known} or (
            frames is not None and frames.shape[-2:] == shape[1:]
        ):
            return True
    if shape[0] < 2 * LEAST_VIEWS or "sino" in scan.pattern:
        return False
    files, rows = map(measure_turning, (as_stack(source.array, PROJECTION_ORDER), source.array))
    if fields.get("beam") == "cone-flat":  # whose rows need not keep their sums
        return not rows.is_likelier(files, is_transposed=False)
    rows_differ_in_sum = rows.drift > max(0.1, 4 * files.drift) and files.change > 0.1 * rows.change
    return files.turns and (rows_differ_in_sum or rows.change < 0.1 * files.change)
