"""Count what was repaired, so that no repair goes unmentioned."""

import re
from collections import Counter
from itertools import groupby

from ihqsp.runtime.messages import Message, note

Repairs = Counter[Message]  # of one band: each message, with {} for its count, to that count
_MOST_LISTED = 8


class RepairLog:
    """Of a scan. A band that is prepared twice counts once."""

    def __init__(self, rows: int, noun: str) -> None:
        """`noun` is what the messages call the rows."""
        self._is_counted, self._noun = bytearray(rows), noun
        self._counts: Repairs = Counter()
        self._dead_cells: Counter[int] = Counter()
        self._told: set[Message] = set()

    def add(self, index: int, repairs: Repairs, dead_cells: list[int]) -> None:
        if not self._is_counted[index]:
            self._is_counted[index] = True
            self._counts += repairs
            self._dead_cells.update(dead_cells)

    def lines(self) -> list[Message]:
        lines = [self._counted(line, count) for line, count in self._counts.items()]
        if names := _ranges(sorted(self._dead_cells)):
            listing = [*names[:_MOST_LISTED], *["..."] * (len(names) > _MOST_LISTED)]
            count = self._dead_cells.total()
            noun = "cell" if count == 1 else "cells"
            text = f"repaired {count} dead {noun} (number {', '.join(listing)})"
            lines.insert(0, note("dead-pixels", text))
        return lines

    def news(self) -> list[Message]:
        """The kinds of repair that first occurred since the last call."""
        new = [self._counted(one, n) for one, n in self._counts.items() if one not in self._told]
        self._told.update(self._counts)
        return new

    def _counted(self, line: Message, count: int) -> Message:
        text = line.replace("slices", self._noun)
        if count == 1:
            text = re.sub(r"(\{\} (?:\w+ )?(?:slice|row|reading|view|count))s", r"\1", text)
        return reworded(line, text.format(count))


def reworded(message: Message, text: str) -> Message:
    other = Message(text)
    other.code = message.code
    return other


def _ranges(cells: list[int]) -> list[str]:
    names = []
    for _, group in groupby(enumerate(cells), lambda pair: pair[1] - pair[0]):
        run = [str(cell) for _, cell in group]
        names += run if len(run) < 3 else [f"{run[0]} to {run[-1]}"]
    return names
