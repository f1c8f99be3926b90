"""The scans in a scanner's folder, and how far each has been written."""

import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.atomic import real_path
from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import with_views
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.jobs.identity import digest
from ihqsp.runtime.jobs.rows import Stamps, stamps_of
from ihqsp.runtime.live.preview import Preview
from ihqsp.runtime.options import Options
from ihqsp.runtime.read.arrays import load
from ihqsp.runtime.read.folders import LEAST_VIEWS, Series, files_in, role_in
from ihqsp.runtime.read.frame_files import open_frames
from ihqsp.runtime.read.metadata import given_fields
from ihqsp.runtime.read.picture_folder import SCAN_SUFFIXES, role_of, series_in

_SETTLED_S = 1.0  # after the last of the expected frames
_WHOLE_SCANS = (*SCAN_SUFFIXES, ".npy", ".txrm", ".mha")


class Source(NamedTuple):
    """One scan, as `ihqsp-infer` would be given it."""

    name: str
    path: Path
    key: str | None  # if its frames share their folder with other scans
    files: list[Path]  # whose change makes it another scan
    frames: Series | None = None
    others: tuple[Series, ...] = ()  # beside the frames, such as flats


def sources_in(folder: Path, left_out: list[Path]) -> Iterator[Source]:
    """Each subfolder, each file that holds a whole scan, and each series of pictures."""
    names = Counter[str]()
    for source in _sources_in(folder, left_out):
        names[source.name] += 1  # a.h5 and a.npy must not share an output
        count = names[source.name]
        yield source._replace(name=f"{source.name}_{count}") if count > 1 else source


def _sources_in(folder: Path, left_out: list[Path]) -> Iterator[Source]:
    skipped = {*map(real_path, left_out)}

    def is_data(path: Path) -> bool:
        words = set(re.findall("[a-z]+", path.stem.lower()))
        return real_path(path) not in skipped and (len(words) > 1 or role_in(words) == "data")

    every = series_in(folder)
    for series in every:
        if role_of(series) == "data" and len(series) >= LEAST_VIEWS:
            name = re.sub(r"[-_ .]*#", "", series.name) or folder.resolve().name
            yield Source(name, folder, series.name, series.paths, series, tuple(every))
    for path in filter(is_data, files_in(folder, *_WHOLE_SCANS)):
        yield Source(path.stem, path, None, [path])
    for path in sorted(folder.iterdir()):
        if path.is_dir() and not path.name.startswith(".") and is_data(path):
            with suppress(OSError):  # it may go, or be closed to us
                yield from _in_subfolder(path)


def _in_subfolder(folder: Path) -> Iterator[Source]:
    inner = [path for path in sorted(folder.iterdir()) if path.is_dir() and path.name[0] != "."]
    every = series_in(folder)
    every += [Series(one.paths, path.name) for path in inner for one in series_in(path)]
    files = [file for path in (folder, *inner) for file in files_in(path)]
    frames = max((one for one in every if role_of(one) == "data"), key=len, default=None)
    if not frames and len(whole := files_in(folder, *_WHOLE_SCANS)) == 1:
        yield Source(folder.name, whole[0], None, files)
    elif files:
        yield Source(folder.name, folder, None, files, frames, tuple(every))


class Arrival:
    """Follows one scan's files, and previews the frames that are whole."""

    def __init__(self, options: Options, clock_s: Callable[[], float] = time.monotonic) -> None:
        self._options, self._clock_s = options, clock_s
        self._given = given_fields(options)
        listed = self._given.get("angles_deg") or self._given.get("view_vectors") or ()
        self.expected: int = self._given.get("views") or len(listed)  # 0 if nothing says it
        self._stamps, self._changed_s = Stamps(), clock_s()
        self._read = Stamps()  # the frames that have been decoded
        self.preview: Preview | None = None
        self.last_frame: NDArray[Any] | None = None

    def see(self, source: Source) -> str:
        """Note the files as they are now. Returns their digest, which a copy of them shares."""
        self.source, stamps = source, stamps_of(source.files)
        self._still = [path for path in stamps if stamps[path] == self._stamps.get(path)]
        if stamps != self._stamps:
            self._stamps, self._changed_s = stamps, self._clock_s()
        return digest([[path.name, *stamp[:2]] for path, stamp in stamps.items()])

    def read_frames(self) -> bool:
        """Those that have stopped changing, and can be decoded. Returns whether any was new."""
        frames, is_new = self.source.frames, False
        views = dict(zip(frames.paths, self._numbers(), strict=True)) if frames else {}
        for path in self._still:
            if path in views and self._read.get(path) != self._stamps[path]:
                with suppress(InputError, OSError, ValueError):  # half written
                    self.last_frame = np.atleast_2d(load(open_frames([path])))
                    self._read[path], is_new = self._stamps[path], True
                    self._add_to_preview(views[path], self.last_frame)
        return is_new

    @property
    def frames_read(self) -> int:
        return sum(self._stamps.get(path) == stamp for path, stamp in self._read.items())

    def is_over(self, idle_s: float) -> bool:
        is_whole = self.source.frames and 0 < self.expected <= self.frames_read
        return self._clock_s() - self._changed_s >= (
            min(_SETTLED_S, idle_s) if is_whole else idle_s
        )

    def job(self) -> tuple[Options, list[int]]:
        """The options for this scan, and the views that it has, if some are lost."""
        options, frames = (
            replace(self._options, key=self.source.key or self._options.key),
            self.source.frames,
        )
        if not frames or not 1 < len(frames) < self.expected or options.angles is not None:
            return options, []
        views = self._numbers()
        if 2 * len(views) < self.expected or views[-1] >= self.expected:
            raise InputError(
                f"only {len(views)} of the scanner's {self.expected} views came"
                + ", and their numbers do not say which" * (views[-1] >= self.expected)
            )
        planned = self._scanner(open_frames(frames.paths[:1]).shape)
        kept = with_views(planned, views)
        if not planned.is_circular:
            return replace(options, scanner=kept), views
        rest = {k: v for k, v in self._given.items() if k not in ("views", "arc_deg", "start_deg")}
        return replace(options, scanner=rest | {"angles_deg": kept.angles_deg}), views

    def _numbers(self) -> list[int]:
        """Of each frame's view. A scanner may count from 0, from 1, or on from its last scan."""
        frames = self.source.frames or Series([])
        for counter in frames.counters:
            if all(number % 1 == 0 for number in counter) and len({*counter}) == len(counter):
                lowest = int(min(counter))
                first = lowest if lowest > self.expected // 2 else min(lowest, 1)
                return [int(number) - first for number in counter]
        return list(range(len(frames)))

    def _scanner(self, shape: tuple[int, ...]) -> Scanner:
        rows = {"detector_rows": shape[0]} if self._given.get("beam") == "cone-flat" else {}
        return Scanner(**{"detector_cells": shape[-1]} | rows | self._given)

    def _add_to_preview(self, view: int, frame: NDArray[Any]) -> None:
        if self.preview is None and self.expected:
            beside: dict[str, Any] = {"flat": self._beside("flats"), "dark": self._beside("darks")}
            options = replace(self._options, **{k: v for k, v in beside.items() if v is not None})
            is_counts = frame.dtype.kind != "f" and not options.line_integrals
            options = replace(options, intensity=options.intensity or is_counts)
            self.preview = Preview(self._scanner(frame.shape), len(frame), options, None)
        if self.preview and view < self.expected:
            self.preview.add(view, frame, self.preview.scanner.view_angles_deg[view])

    def _beside(self, role: str) -> NDArray[Any] | None:
        """The flats or darks in the scan's folder, unless the user names others."""
        if getattr(self._options, role[:-1]) is not None or self._options.line_integrals:
            return None
        paths = [path for one in self.source.others if role_of(one) == role for path in one.paths]
        return load(open_frames(paths)) if paths else None
