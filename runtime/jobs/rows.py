"""Reads a job's corrected rows, and stops the job if they change under it.

A long scan is read in runs of views. A line is one row in one run: run x rows + row.
"""

import hashlib
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.long_object import Shadows, sampled_views, shadows_of
from ihqsp.runtime.estimate.survey import row_energies
from ihqsp.runtime.scan import Scan

_FEW_FILES = 100  # are compared after every read, and more within this share of a job's time:
_MOST_STAMPING_SHARE = 0.02
_SHARED_RUNS = 3  # that the next slab of a long scan may need too
Stamps = dict[Path, tuple[int, ...]]


class InputChangedError(InputError):
    def __str__(self) -> str:
        return (
            f"{self.args[0]} changed while the job was reading it, so the volume could mix two "
            "scans. Run again when nothing writes to it, with --resume if its data are the same."
        )


def stamps_of(paths: list[Path]) -> Stamps:
    """A writer can put a file's date back, but not the time of its last change."""

    def stamp(path: Path) -> tuple[int, ...]:
        try:
            status = path.stat()
        except OSError:
            return ()
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns

    return {path: stamp(path) for path in paths}


class Overview(NamedTuple):
    """All that the slabs of a cone beam must agree on."""

    rows: range  # those that the job needs
    energies: dict[int, float]  # of their lines
    shadows: Shadows
    view: int  # the first of the strongest run
    frame: Floats  # of that view

    @property
    def strongest(self) -> int:
        return max(self.energies, key=self.energies.__getitem__)

    def has_signal(self, share: float) -> set[int]:
        """The lines with this share of the strongest one's energy."""
        least = share * self.energies[self.strongest]
        return {line for line, energy in self.energies.items() if energy >= least}


class RowReader:
    """Keeps the last rows that it gave, since the next slab shares many of them."""

    def __init__(self, scan: Scan, stamps: Stamps) -> None:
        """`stamps` are those of the scan's files, from before its frames were first read."""
        self._scan, self._stamps, self.runs = scan, stamps, geometry_of(scan.scanner).runs
        self._kept: dict[int, tuple[range, Floats]] = {}  # by run
        self._digests: dict[int, bytes] = {}
        self._stamps_due_s = 0.0

    def runs_in(self, views: range | None) -> dict[int, slice]:
        """Each run that holds some of these views, and where they are in it."""
        views = views or range(self._scan.scanner.views)
        return {
            number: slice(max(views.start - run.start, 0), min(views.stop, run.stop) - run.start)
            for number, run in enumerate(self.runs)
            if run.start < views.stop and views.start < run.stop
        }

    def lines(self, rows: range, run: int) -> range:
        return range(run * len(self._scan) + rows.start, run * len(self._scan) + rows.stop)

    def read(self, rows: range, views: range | None = None) -> Floats:
        runs = self.runs_in(views)
        self._kept = {run: self._kept[run] for run in runs if run in self._kept}
        if len(self.runs) == 1:
            return self._read_run(rows, 0)
        values = np.concatenate([self._read_run(rows, run)[:, runs[run]] for run in runs], 1)
        self._kept = dict([*self._kept.items()][-_SHARED_RUNS:])
        return values

    def _read_run(self, rows: range, run: int) -> Floats:
        kept, values = self._kept.pop(run, (range(0), np.empty(0, np.float32)))
        if rows != kept:
            start, stop = max(rows.start, kept.start), min(rows.stop, kept.stop)
            if start < stop:
                shared = values[start - kept.start : stop - kept.start]
                before, after = range(rows.start, start), range(stop, rows.stop)
                parts = [self._prepare(one, run) if one else shared[:0] for one in (before, after)]
                values = np.concatenate([parts[0], shared, parts[1]])
            else:
                del values  # to make room
                values = self._prepare(rows, run)
        self._kept[run] = rows, values
        return values

    def read_one(self, line: int) -> Floats:
        """It does not displace the rows that are kept."""
        run, row = divmod(line, len(self._scan))
        if (kept := self._kept.get(run)) and row in kept[0]:
            return kept[1][row - kept[0].start]
        return self._prepare(range(row, row + 1), run)[0]

    def overview(self, rows: range, views: range | None, rows_at_once: int) -> Overview:
        runs, clock = list(self.runs_in(views)), self._scan.clock
        parts = [rows[start : start + rows_at_once] for start in range(0, len(rows), rows_at_once)]
        energies, shadows, frames, done = dict[int, float](), [], {}, 0
        for run in runs:
            own_shadows, frame = [], []
            for some in parts:
                shares = (count / (len(rows) * len(runs)) for count in (done, done + len(some)))
                with clock.following("read", *shares):
                    projections = self.read(some, self.runs[run])
                with clock.step("plan"):
                    energies.update(
                        zip(self.lines(some, run), row_energies(projections), strict=True)
                    )
                    own_shadows.append(shadows_of(projections))
                    frame.append(projections[:, 0].copy())
                del projections
                done += len(some)
            shadows.append(np.concatenate(own_shadows))
            if max(energies, key=energies.__getitem__) in self.lines(rows, run):
                frames = {self.runs[run].start: np.concatenate(frame)}
        sampled = sampled_views([self.runs[run] for run in runs])
        return Overview(
            rows,
            energies,
            Shadows(np.concatenate(shadows, 1), sampled, rows.start),
            *frames.popitem(),
        )

    def checksum(self, rows: range, views: range | None = None) -> str:
        """The SHA-256 of each line's SHA-256. Lines that were never read are read now."""
        digests = []
        for run in self.runs_in(views):
            if not all(line in self._digests for line in self.lines(rows, run)):
                self.read(rows, self.runs[run])
            digests += [self._digests[line] for line in self.lines(rows, run)]
        return hashlib.sha256(b"".join(digests)).hexdigest()

    def require_unchanged(self) -> None:
        """At a job's end. An array has no stamps, so its first row is read once more."""
        self._compare_stamps()
        if not self._stamps and (first := next(iter(self._digests), None)) is not None:
            self.read_one(first)

    def _compare_stamps(self) -> None:
        start_s, now = time.monotonic(), stamps_of(list(self._stamps))
        self._stamps_due_s = start_s + (time.monotonic() - start_s) / _MOST_STAMPING_SHARE
        if changed := [path for path in now if now[path] != self._stamps[path]]:
            raise InputChangedError(changed[0])

    def _prepare(self, rows: range, run: int) -> Floats:
        try:
            values = self._scan.prepare(rows, run)
        except InputError:  # a frame that is half written must not pass for a damaged one
            self._compare_stamps()
            raise
        if time.monotonic() >= self._stamps_due_s or len(self._stamps) <= _FEW_FILES:
            self._compare_stamps()
        for line, sinogram in zip(self.lines(rows, run), values, strict=True):
            digest = hashlib.sha256(sinogram).digest()
            if self._digests.setdefault(line, digest) != digest:  # an array has no stamp
                raise InputChangedError("the input")
        return values
