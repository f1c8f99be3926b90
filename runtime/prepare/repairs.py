"""Count what was repaired, so that no repair goes unmentioned."""

from collections import Counter
from dataclasses import dataclass, field

_MOST_LISTED = 8
_LINES = {
    "values": "repaired {} NaN, infinite or dropped values from their neighbours",
    "views": "warning: filled in {} lost views from the views beside them",
    "floored": "raised {} counts at or near zero to a floor before the log",
    "no_air": "warning: found no air at the detector's edges in {} slices, so their values are "
    "too low; give the open beam with --flat",
    "too_wide": "warning: in {} slices the object is wider than the image or the detector, which "
    "spoils them; reconstruct those on their own with --slices, or set a wider image",
}


@dataclass
class Repairs:
    """Of one slice."""

    counts: Counter[str] = field(default_factory=Counter)  # by the names in _LINES
    dead_cells: list[int] = field(default_factory=list)


class RepairLog:
    """Of a scan. A slice that is prepared twice counts once."""

    def __init__(self, slice_count: int) -> None:
        self._is_counted = bytearray(slice_count)
        self._counts: Counter[str] = Counter()
        self._dead_cells: set[int] = set()

    def add(self, index: int, repairs: Repairs) -> None:
        if not self._is_counted[index]:
            self._is_counted[index] = True
            self._counts += repairs.counts + Counter(dead=len(repairs.dead_cells))
            self._dead_cells.update(repairs.dead_cells)

    def lines(self) -> list[str]:
        lines = [
            line.format(self._counts[name]) for name, line in _LINES.items() if self._counts[name]
        ]
        if cells := sorted(self._dead_cells):
            listing = ", ".join(map(str, cells[:_MOST_LISTED]))
            if len(cells) > _MOST_LISTED:
                listing += ", ..."
            noun = "cell" if self._counts["dead"] == 1 else "cells"
            lines.insert(0, f"repaired {self._counts['dead']} dead {noun} (number {listing})")
        return lines
