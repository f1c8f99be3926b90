"""A text file with one line for each view: a list of angles, or an instrument's record."""

import re
import statistics
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.text import read_text

_MOST_BYTES = 8 << 20
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_ANGLE_HEADING = "angle|theta|θ|deg|tilt|rot|phi|omega"


@dataclass(frozen=True)
class ViewTable:
    path: Path
    heading: list[str]  # empty if there is none
    rows: list[tuple[int, list[str]]]  # each with the number of its line

    def find(self, pattern: str) -> int | None:
        """The first column whose heading matches."""
        places = (k for k, name in enumerate(self.heading) if re.search(pattern, name, re.I))
        return next(places, None)

    def column(self, place: int) -> NDArray[np.float64]:
        values = np.empty(len(self.rows))
        for row, (line, cells) in enumerate(self.rows):
            cell = cells[place] if place < len(cells) else ""
            values[row] = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.nan
            if not abs(values[row]) < 1e9:
                raise InputError(
                    f"line {line} of {self.path} has {cell!r:.40} in column {place + 1}, where a "
                    "number belongs; is the file truncated or damaged?"
                )
        return values

    def angles(self) -> tuple[NDArray[np.float64], str]:
        """The values, and their heading, which may name a unit."""
        if (place := self.find(_ANGLE_HEADING)) is not None:
            return self.column(place), self.heading[place]
        places = [k for k, cell in enumerate(self.rows[0][1]) if _NUMBER.fullmatch(cell)]
        if len(self.rows) == 1:
            return np.concatenate([self.column(place) for place in places]), ""
        if len(places) == 2 and np.all(np.diff(self.column(places[0])) == 1):  # the views' numbers
            del places[0]
        if len(places) > 1:
            raise InputError(
                f"{self.path} has {len(places)} columns of numbers; put the heading angle above "
                "the right one"
            )
        return self.column(places[0]), ""


def read_view_table(path: Path) -> ViewTable:
    """The longest run of lines with numbers. The line above it is its heading."""
    lines = read_text(path, _MOST_BYTES).replace('"', "").split("\n")
    delimiter = _delimiter(lines)
    runs = [ViewTable(path, [], [])]
    for number, line in enumerate(lines, 1):
        cells = [cell.strip() for cell in re.split(delimiter, line.strip(" #[]\t,;"))]
        if not any(cells):
            continue
        if _has_numbers(cells) and not line.lstrip().startswith("#"):
            runs[-1].rows.append((number, cells))
        else:
            runs.append(ViewTable(path, cells, []))
    table = max(reversed(runs), key=lambda run: len(run.rows))
    if not table.rows:
        raise InputError(f"{path} lists no numbers; is it truncated or damaged?")
    width = statistics.mode(len(cells) for _, cells in table.rows)
    is_title = len(table.heading) != width or len(table.rows) == 1
    return ViewTable(path, [], table.rows) if is_title else table


def _has_numbers(cells: list[str]) -> bool:
    """First, or after the name of a file."""
    named = re.search(r"\.tiff?$", cells[0], re.IGNORECASE)
    return any(map(_NUMBER.fullmatch, cells[1:] if named else cells[:1]))


def _delimiter(lines: list[str]) -> str:
    """A comma is a decimal mark if it can be one."""
    body = [line.strip() for line in lines if re.search(r"\d[\s\],;]*$", line)][-50:]
    body = body or [line for line in lines if re.match(r"\s*[+-]?\d", line)][-50:]  # with remarks
    if all("\t" in line or ";" in line for line in body[-3:]):
        return r"\s*:?\s*[\t;]\s*"
    has_points = any(re.search(r"\d\.\d|\.tif", line, re.IGNORECASE) for line in body[-20:])
    is_list = any(re.search(r",\s|,\d+,", line) for line in body)
    pairs = [found.groups() for line in body if (found := re.fullmatch(r"(\d+),(-?\d+)", line))]
    steps = np.diff(np.array(pairs, float).reshape(-1, 2), axis=0)
    is_numbered = len(steps) > 1 and np.all(steps[:, 0] == 1) and np.all(steps[:, 1] != 0)
    return r"\s*,\s*|:?\s+|:" if has_points or is_list or is_numbered else r":?\s+|:"
