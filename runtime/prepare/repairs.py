"""Count what was repaired, so that no repair goes unmentioned."""

from collections import Counter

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
        lines = [line.format(count) for line, count in self._counts.items()]
        if cells := sorted(self._dead_cells):
            listing = [*map(str, cells[:_MOST_LISTED]), *["..."] * (len(cells) > _MOST_LISTED)]
            count = self._dead_cells.total()
            noun = "cell" if count == 1 else "cells"
            lines.insert(0, f"repaired {count} dead {noun} (number {', '.join(listing)})")
        return lines

    def news(self) -> list[str]:
        """The kinds of repair that first occurred since the last call."""
        new = [line.format(count) for line, count in self._counts.items() if line not in self._told]
        self._told.update(self._counts)
        return new
