"""Reads a job's corrected rows, and stops the job if they change under it."""

import hashlib
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.long_object import shadows_of
from ihqsp.runtime.estimate.survey import row_energies
from ihqsp.runtime.scan import Scan

_FEW_FILES = 100  # are compared after every read, and more within this share of a job's time:
_MOST_STAMPING_SHARE = 0.02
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

    rows: range  # those that the job needs; each array has one entry for each
    energies: Doubles
    shadows: Floats
    frame: Floats  # the first view

    def energy_share(self, row: int) -> float:
        """Of the strongest row's."""
        energy = self.energies[row - self.rows.start] if row in self.rows else 0
        return float(energy / (self.energies.max() or 1))


class RowReader:
    """Keeps the last rows that it gave, since the next slab shares many of them."""

    def __init__(self, scan: Scan, stamps: Stamps) -> None:
        """`stamps` are those of the scan's files, from before its frames were first read."""
        self._scan, self._stamps, self._rows = scan, stamps, range(0)
        self._values = np.empty((0, *scan.scanner.sinogram_shape[-2:]), np.float32)
        self._digests: dict[int, bytes] = {}
        self._stamps_due_s = 0.0

    def read(self, rows: range) -> Floats:
        if rows != self._rows:
            start, stop = max(rows.start, self._rows.start), min(rows.stop, self._rows.stop)
            if start < stop:
                shared = self._values[start - self._rows.start : stop - self._rows.start]
                before, after = range(rows.start, start), range(stop, rows.stop)
                parts = [self._prepare(part) if part else shared[:0] for part in (before, after)]
                self._values = np.concatenate([parts[0], shared, parts[1]])
            else:
                self._rows, self._values = range(0), self._values[:0].copy()  # to make room
                self._values = self._prepare(rows)
            self._rows = rows
        return self._values

    def read_one(self, row: int) -> Floats:
        """It does not displace the rows that are kept."""
        if row in self._rows:
            return self._values[row - self._rows.start]
        return self._prepare(range(row, row + 1))[0]

    def overview(self, rows: range, rows_at_once: int) -> Overview:
        energies, shadows, frames, clock = [], [], [], self._scan.clock
        for start in range(0, len(rows), rows_at_once):
            with clock.following(
                "read", start / len(rows), min((start + rows_at_once) / len(rows), 1)
            ):
                projections = self.read(rows[start : start + rows_at_once])
            with clock.step("plan"):
                energies.append(row_energies(projections))
                shadows.append(shadows_of(projections))
                frames.append(projections[:, 0].copy())
            del projections
        join = np.concatenate
        return Overview(rows, join(energies), join(shadows), join(frames))

    def checksum(self, rows: range) -> str:
        """The SHA-256 of each row's SHA-256. Rows that were never read are read now."""
        if not all(row in self._digests for row in rows):
            self.read(rows)
        return hashlib.sha256(b"".join(self._digests[row] for row in rows)).hexdigest()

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

    def _prepare(self, rows: range) -> Floats:
        try:
            values = self._scan.prepare(rows)
        except InputError:  # a frame that is half written must not pass for a damaged one
            self._compare_stamps()
            raise
        if time.monotonic() >= self._stamps_due_s or len(self._stamps) <= _FEW_FILES:
            self._compare_stamps()
        for row, digest in zip(rows, (hashlib.sha256(one).digest() for one in values), strict=True):
            if self._digests.setdefault(row, digest) != digest:  # an array has no stamp
                raise InputChangedError("the input")
        return values
