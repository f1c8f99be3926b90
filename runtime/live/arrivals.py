"""How far one scan in a scanner's folder has been written, and what to reconstruct of it."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import with_views
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.jobs.identity import digest
from ihqsp.runtime.jobs.rows import Stamps, stamps_of
from ihqsp.runtime.live.acquisition import lost_views_note
from ihqsp.runtime.live.preview import Preview
from ihqsp.runtime.live.sources import Source
from ihqsp.runtime.messages import Message, warning
from ihqsp.runtime.options import Options
from ihqsp.runtime.read.arrays import load
from ihqsp.runtime.read.frame_files import open_frames
from ihqsp.runtime.read.metadata import given_fields
from ihqsp.runtime.read.picture_folder import frames_beside

_SETTLED_S = 1.0  # after the last of the expected frames


class Written(NamedTuple):
    """A scan's files at one moment."""

    digest: str  # which a copy of them shares
    newest_ns: int
    unfinished: Sequence[str] = ()  # half-written frames, which the digest leaves out

    @classmethod
    def of(cls, stamps: Stamps, unfinished: Sequence[str] = ()) -> "Written":
        whole = [[one.name, *stamps[one][:2]] for one in stamps if one.name not in unfinished]
        newest_ns = max((stamp[1] for stamp in stamps.values() if stamp), default=0)
        return cls(digest(whole), newest_ns, unfinished)


def _whole_frame(path: Path) -> NDArray[Any]:
    frame = np.atleast_2d(load(open_frames([path])))
    if not frame.any():
        raise ValueError("the file has been given its size, and not yet its values")
    return frame


def expected_views(options: Options) -> int:
    """0 if the user does not say."""
    given = given_fields(options)
    return int(
        given.get("views") or len(given.get("angles_deg") or given.get("view_vectors") or ())
    )


class Arrival:
    """Follows one scan's files, and previews the frames that are whole."""

    def __init__(self, options: Options, clock_s: Callable[[], float] = time.monotonic) -> None:
        self._options, self._clock_s = options, clock_s
        self._given, self.expected = given_fields(options), expected_views(options)
        self._stamps, self._changed_s = Stamps(), clock_s()
        self._read = Stamps()  # the frames that have been decoded
        self._unfinished: list[str] = []
        self.preview: Preview | None = None
        self.last_frame: NDArray[Any] | None = None

    def see(self, source: Source, finished: Written | None = None) -> Written:
        """Note the files as they are now. `finished` is how they were for an earlier image."""
        self.source, stamps = source, stamps_of(source.files)
        self._still = [path for path in stamps if stamps[path] == self._stamps.get(path)]
        if stamps != self._stamps:
            self._stamps, self._changed_s = stamps, self._clock_s()
        since_ns = finished.newest_ns if finished else -1
        old = {path: stamp for path, stamp in stamps.items() if stamp and stamp[1] <= since_ns}
        # Unless the scan has only grown, a new one is taking its place, file by file.
        has_grown = finished and Written.of(old, finished.unfinished).digest == finished.digest
        stale = {} if has_grown else old
        self.views = {path: n for path, n in (source.views or {}).items() if path not in stale}
        self.is_leftover = len(stale) == len(stamps)
        return Written.of(stamps)

    def read_frames(self) -> bool:
        """Those that have stopped changing, and can be decoded. Returns whether any was new."""
        is_new = False
        for path in self._still:
            if path in self.views and self._read.get(path) != self._stamps[path]:
                with suppress(InputError, OSError, ValueError):  # half written
                    self.last_frame = _whole_frame(path)
                    self._read[path], is_new = self._stamps[path], True
                    self._add_to_preview(self.views[path], self.last_frame)
        return is_new

    @property
    def frames_read(self) -> int:
        return sum(self._read.get(path) == self._stamps[path] for path in self.views)

    def is_over(self, idle_s: float) -> bool:
        wait_s = min(_SETTLED_S, idle_s) if 0 < self.expected <= self.frames_read else idle_s
        return self._clock_s() - self._changed_s >= wait_s

    @property
    def used(self) -> Written:
        """The files of the `job`."""
        return Written.of(self._stamps, self._unfinished)

    def job(self) -> tuple[Any, Options, list[Message]]:
        """The data and their options. Where files are lost or spare, the others are read here."""
        source, options = (
            self.source,
            replace(self._options, key=self.source.key or self._options.key),
        )
        if not (series := source.series) or len(series) == 1:
            return source.path, options, []
        frames = {}
        for path, view in sorted(self.views.items(), key=lambda item: item[1]):
            with suppress(InputError, OSError, ValueError):  # a frame that stays half written
                if self._read.get(path) != self._stamps[path]:
                    _whole_frame(path)
                frames[view] = path
        self._unfinished = sorted(path.name for path in self.views.keys() - frames.values())
        is_whole = len(frames) == len(series) and len(frames) >= self.expected
        if is_whole or (len(self.views) == len(series) and (not self.expected or options.angles)):
            return source.path, options, []
        if 2 * len(frames) < self.expected or not self.expected or options.angles:
            whole = f"the scanner's {self.expected}" if self.expected else f"its {len(series)}"
            raise InputError(f"only {len(frames)} of {whole} views came")
        if max(frames) >= self.expected:
            raise InputError(
                f"views are lost, and the files' numbers run past the scanner's {self.expected}. "
                "Give the folder to ihqsp-infer, with --angles"
            )
        data = load(open_frames([*frames.values()]))
        kept = with_views(self._scanner(data.shape[1:]), [*frames])
        rest = {k: v for k, v in self._given.items() if k not in ("views", "arc_deg", "start_deg")}
        scanner = rest | {"angles_deg": kept.view_angles_deg} if kept.is_circular else kept
        layout = "views,slices,cells" if data.ndim == 3 else "views,cells"
        options = replace(self._with_flats(), scanner=scanner, layout=layout, key=None)
        return data, options, self._on_lost([*frames])

    def _on_lost(self, views: list[int]) -> list[Message]:
        assert self.source.series
        said, unplaced = (
            lost_views_note(views, self.expected),
            self.expected - (views[-1] - views[0] + 1),
        )
        if unplaced and not any(min(counter) == 0 for counter in self.source.series.counters):
            text = (
                f"the files' numbers do not say whether the first or the last views are lost, so "
                f"the image may be turned by up to {unplaced} view{'s' * (unplaced > 1)}"
            )
            said.append(warning("start-unknown", text))
        return said

    def _scanner(self, shape: tuple[int, ...]) -> Scanner:
        rows = {"detector_rows": shape[0]} if self._given.get("beam") == "cone-flat" else {}
        return Scanner(**{"detector_cells": shape[-1]} | rows | self._given)

    def _add_to_preview(self, view: int, frame: NDArray[Any]) -> None:
        if self.preview is None and self.expected:
            options = self._with_flats()
            is_counts = frame.dtype.kind != "f" and not options.line_integrals
            options = replace(options, intensity=options.intensity or is_counts)
            self.preview = Preview(self._scanner(frame.shape), len(frame), options, None)
        if self.preview and view < self.expected:
            self.preview.add(view, frame, self.preview.scanner.view_angles_deg[view])

    def _with_flats(self) -> Options:
        """And darks: those in the scan's folder, unless the user names others."""
        assert self.source.series
        found: dict[str, Any] = {}
        for name in () if self._options.line_integrals else ("flat", "dark"):
            beside = frames_beside(self.source.series, f"{name}s", [*self.source.beside])
            if beside and getattr(self._options, name) is None:
                found[name] = load(open_frames([path for one in beside for path in one.paths]))
        return replace(self._options, **found)
