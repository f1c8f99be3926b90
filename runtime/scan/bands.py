"""What the two sources of rows share: `Sinograms`, for a stack, and `Frames`, for a cone beam."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.filters import Mask
from ihqsp.runtime.prepare.interpolation import MOST_MISSING
from ihqsp.runtime.prepare.repairs import Repairs
from ihqsp.runtime.read.raw_scan import RawScan

BAND_VALUES = 4_000_000
LEAST_SAMPLES, _MOST_SAMPLES, _SAMPLE_VALUES = 5, 17, 8_000_000
OBJECT_CONTRAST = 0.25  # of the strongest row


@dataclass
class Band:
    """Neighbouring rows, as finite line integrals [rows, views, cells]."""

    rows: range
    own: range  # the others are its margin, whose repairs do not count
    values: Floats
    is_missing: Mask  # the readings that were interpolated, and may lie in a wide gap
    repairs: Repairs = field(default_factory=Repairs)
    dead_cells: list[int] = field(default_factory=list)

    def within(self, rows: range) -> slice:
        return slice(rows.start - self.rows.start, rows.stop - self.rows.start)

    def cut(self, rows: range) -> None:
        part, self.rows = self.within(rows), rows
        self.values, self.is_missing = self.values[part], self.is_missing[part]


def around(rows: range, margin: int, limits: range) -> range:
    return range(max(rows.start - margin, limits.start), min(rows.stop + margin, limits.stop))


def sample_count(raw: RawScan) -> int:
    """Of the rows that decide how all are treated."""
    _, views, cells = raw.stack.shape
    return int(np.clip(_SAMPLE_VALUES // (views * cells), LEAST_SAMPLES, _MOST_SAMPLES))


def with_progress(numbers: Sequence[int], step: str, clock: Clock) -> Iterator[int]:
    for done, number in enumerate(numbers, 1):
        yield number
        clock.progress(step, done / len(numbers))


def unusable(raw: RawScan, noun: str) -> InputError:
    return InputError(
        f"{raw.name} has no usable {noun}: over {MOST_MISSING:.0%} of the values are NaN, "
        f"infinite{', zero' * raw.is_counts} or too large for single precision"
    )
