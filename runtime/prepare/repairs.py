"""Count what was repaired, so that no repair goes unmentioned."""

import re
from collections import Counter
from itertools import groupby

Repairs = Counter[str]  # of one slice: each message, with {} for its count, to that count
_MOST_LISTED = 8


class RepairLog:
    """Of a scan. A slice that is prepared twice counts once."""

    def __init__(self, slice_count: int) -> None:
        self._is_counted = bytearray(slice_count)
        self._counts: Repairs = Counter()
        self._dead_cells: Counter[int] = Counter()
        self._told: set[str] = set()

    def add(self, index: int, repairs: Repairs, dead_cells: list[int]) -> None:
        if not self._is_counted[index]:
            self._is_counted[index] = True
            self._counts += repairs
            self._dead_cells.update(dead_cells)

    def lines(self) -> list[str]:
        lines = [_counted(line, count) for line, count in self._counts.items()]
        if names := _ranges(sorted(self._dead_cells)):
            listing = [*names[:_MOST_LISTED], *["..."] * (len(names) > _MOST_LISTED)]
            count = self._dead_cells.total()
            noun = "cell" if count == 1 else "cells"
            lines.insert(0, f"repaired {count} dead {noun} (number {', '.join(listing)})")
        return lines

    def news(self) -> list[str]:
        """The kinds of repair that first occurred since the last call."""
        new = [_counted(line, n) for line, n in self._counts.items() if line not in self._told]
        self._told.update(self._counts)
        return new


def _counted(line: str, count: int) -> str:
    if count == 1:
        line = re.sub(r"(\{\} (?:\w+ )?(?:slice|row|reading|view|count))s", r"\1", line)
    return line.format(count)


def _ranges(cells: list[int]) -> list[str]:
    names = []
    for _, group in groupby(enumerate(cells), lambda pair: pair[1] - pair[0]):
        run = [str(cell) for _, cell in group]
        names += run if len(run) < 3 else [f"{run[0]} to {run[-1]}"]
    return names
