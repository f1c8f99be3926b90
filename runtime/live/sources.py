"""The scans in a scanner's folder, and which view each of their files is."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ihqsp.engine.atomic import real_path
from ihqsp.runtime.read.folders import (
    LEAST_VIEWS,
    Series,
    files_in,
    folders_in,
    role_in,
    steps_of,
    words_in,
)
from ihqsp.runtime.read.picture_folder import MOST_FRAMES, SCAN_SUFFIXES, role_of, series_in

_WHOLE_SCANS = (*SCAN_SUFFIXES, ".npy", ".txrm", ".mha")


class Source(NamedTuple):
    """One scan, as `ihqsp-infer` would be given it."""

    name: str
    path: Path
    files: list[Path]  # whose change makes it another scan
    series: Series | None = None  # of its frames, and perhaps those of later scans
    views: dict[Path, int] | None = None  # its own frames
    beside: tuple[Series, ...] = ()  # all the pictures there, with any flats and darks
    key: str | None = None  # if other scans share its folder


def sources_in(folder: Path, left_out: list[Path], expected: int) -> Iterator[Source]:
    """Each subfolder, each file that holds a whole scan, and each series of pictures.

    `expected` is the number of views in a scan, or 0 if nothing says it.
    """
    names, skipped = Counter[str](), {*map(real_path, left_out)}
    files = [path for path in files_in(folder, *_WHOLE_SCANS) if _role_by_name(path) == "data"]
    found = [*_series_of(folder, expected), *(Source(path.stem, path, [path]) for path in files)]
    for path in folders_in(folder):
        if real_path(path) not in skipped:
            with suppress(OSError):  # it may go, or be closed to us
                found += _in_subfolder(path, path.name, expected)
    for source in found:
        if real_path(source.path) not in skipped:
            names[source.name] += 1  # a.h5 and a.npy must not share an entry
            count = names[source.name]
            yield source._replace(name=f"{source.name}_{count}") if count > 1 else source


def _role_by_name(path: Path) -> str:
    words = words_in(path.stem)
    return role_in(words) if len(words) == 1 else "data"


def _series_of(folder: Path, expected: int) -> Iterator[Source]:
    """A counter that runs on gives a new scan after each `expected` views."""
    every = series_in(folder)
    for series in every:
        if role_of(series, every=every) != "data":
            continue
        name = re.sub(r"[-_ .]*#", "", series.name) or folder.resolve().name
        numbers = _numbers_of(series, expected)
        each = expected or max(numbers.values()) + 1
        for scan in sorted({number // each for number in numbers.values()}):
            views = {path: n % each for path, n in numbers.items() if n // each == scan}
            if len(views) >= LEAST_VIEWS:  # a frame that closes the turn is no scan
                own = f"{name}_{scan + 1}" if scan else name
                yield Source(own, folder, [*views], series, views, tuple(every), series.name)


def _in_subfolder(folder: Path, name: str, expected: int) -> Iterator[Source]:
    inner = folders_in(folder)
    if not files_in(folder) and all(_role_by_name(path) == "data" for path in inner):
        for path in inner:  # such as a day's scans
            if not path.is_symlink():
                yield from _in_subfolder(path, f"{name}_{path.name}", expected)
        return
    every = series_in(folder)
    every += [Series(one.paths, path.name) for path in inner for one in series_in(path)]
    files = [file for path in (folder, *inner) for file in files_in(path)]
    frames = max(
        (one for one in every if role_of(one, every=every) == "data"), key=len, default=None
    )
    if _role_by_name(folder) != "data" and len(frames or ()) < (expected or MOST_FRAMES):
        return
    if frames:
        views = _numbers_of(frames, expected)
        if max(views.values()) == expected:  # it closes the turn
            views = {path: view for path, view in views.items() if view < expected}
        yield Source(name, folder, files, frames, views, tuple(every))
    elif files:
        whole = files_in(folder, *_WHOLE_SCANS)
        yield Source(name, whole[0] if len(whole) == 1 else folder, files)


def _numbers_of(frames: Series, expected: int) -> dict[Path, int]:
    """From 0. A scanner may count from 0, from 1 or from any other number, or in degrees."""
    for counter in frames.counters:
        if len({*counter}) == len(counter):
            steps, first = sorted(steps_of(sorted(counter))), min(counter)
            step = steps[len(steps) // 2] if expected else steps[0]
            if step == 1 and first > 1 and first < expected // 2 and max(counter) <= expected:
                first = step
            numbers = [round((number - first) / step) for number in counter]
            if len({*numbers}) == len(numbers):
                return dict(zip(frames.paths, numbers, strict=True))
    return {path: number for number, path in enumerate(frames.paths)}
