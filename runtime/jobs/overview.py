"""One pass over a cone beam's rows, for all that its slabs must agree on."""

import zlib
from typing import NamedTuple

import numpy as np

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.long_object import shadows_of
from ihqsp.runtime.estimate.survey import row_energies
from ihqsp.runtime.scan import Scan


class RowReader:
    """Keeps the last rows that it gave, since the next slab shares many of them."""

    def __init__(self, scan: Scan) -> None:
        self._scan, self._rows = scan, range(0)
        self._values = np.empty((0, *scan.scanner.sinogram_shape[1:]), np.float32)

    def read(self, rows: range) -> Floats:
        if rows != self._rows:
            start, stop = max(rows.start, self._rows.start), min(rows.stop, self._rows.stop)
            if start < stop:
                shared = self._values[start - self._rows.start : stop - self._rows.start]
                before, after = range(rows.start, start), range(stop, rows.stop)
                parts = [
                    self._scan.prepare(part) if part else shared[:0] for part in (before, after)
                ]
                self._values = np.concatenate([parts[0], shared, parts[1]])
            else:
                self.forget()
                self._values = self._scan.prepare(rows)
            self._rows = rows
        return self._values

    def read_apart(self, rows: list[int]) -> Floats:
        """A few single rows, which do not displace those that are kept."""

        def one(row: int) -> Floats:
            if row in self._rows:
                return self._values[row - self._rows.start]
            return self._scan.prepare(range(row, row + 1))[0]

        return np.stack(list(map(one, rows)))

    def forget(self) -> None:
        self._rows, self._values = range(0), self._values[:0].copy()


class Overview(NamedTuple):
    rows: range  # those that the job needs; each array has one entry for each
    energies: Doubles
    shadows: Floats
    frame: Floats  # the first view
    checksum: int

    def energy_share(self, row: int) -> float:
        """Of the strongest row's."""
        energy = self.energies[row - self.rows.start] if row in self.rows else 0
        return float(energy / (self.energies.max() or 1))


def take_overview(scan: Scan, reader: RowReader, rows: range, rows_at_once: int) -> Overview:
    energies, shadows, frames, checksum = [], [], [], 0
    for start in range(0, len(rows), rows_at_once):
        projections = reader.read(rows[start : start + rows_at_once])
        with scan.clock.step("plan"):
            energies.append(row_energies(projections))
            shadows.append(shadows_of(projections))
            frames.append(projections[:, 0].copy())
            checksum = zlib.crc32(np.ascontiguousarray(projections).data, checksum)
        del projections
    join = np.concatenate
    return Overview(rows, join(energies), join(shadows), join(frames), checksum)
