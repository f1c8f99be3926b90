"""A text file with one line for each view: a list of angles, or an instrument's record."""

import csv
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
_ANGLE_HEADINGS = "angle|winkel|theta|θ|tilt", "deg|°|rot|phi|omega"  # the plainer words first
_NO_ANGLE = "speed|step|err|delta|temp|°[CF]|/s"
_COUNTER_HEADING = r"|#|n[or]?\.?|i|id|.*(view|frame|proj|im(a?ge?)|index|idx|num|nr|count(?!s)).*"
_SUMMARY = re.compile(
    r"\b((sub)?total|sum(me)?|gesamt|mean|average|count|views|projections|frames|images|angles)\b",
    re.IGNORECASE,
)
_TITLE_WORDS = {"list", "file", "of", "for", "in", "from", "the", "series"}
_WORD = re.compile(r'(?:"[^"]*"|\S)+(?: [(\[]\w+[)\]])?')  # with its unit, as in Angle (deg)


@dataclass(frozen=True)
class ViewTable:
    path: Path
    heading: list[str]  # empty if there is none
    rows: list[tuple[int, list[str]]]  # each with the number of its line

    def find(self, pattern: str) -> int | None:
        """The first column whose heading matches."""
        places = (k for k, name in enumerate(self.heading) if re.search(pattern, name, re.I))
        return next(places, None)

    def texts(self, place: int) -> list[str]:
        return [cells[place] if place < len(cells) else "" for _, cells in self.rows]

    def column(self, place: int) -> NDArray[np.float64]:
        values = np.empty(len(self.rows))
        for row, cell in enumerate(self.texts(place)):
            values[row] = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.nan
            if not abs(values[row]) < 1e9:
                raise InputError(
                    f"line {self.rows[row][0]} of {self.path} has {cell!r:.40} in column "
                    f"{place + 1}, where a number belongs; is the file truncated or damaged?"
                )
        return values

    @property
    def places(self) -> range:
        return range(statistics.mode(len(cells) for _, cells in self.rows))

    def angles(self) -> tuple[NDArray[np.float64], str]:
        """The values, and their heading, which may name a unit."""
        if len(self.rows) == 1:
            (line, cells), places = self.rows[0], self._numeric
            if any(map(_SUMMARY.search, cells[places[0] :])):
                raise self._summary_error(line)
            return np.concatenate([self.column(place) for place in places]), ""
        place = self._angle_place
        values = self.column(place)
        for end in (0, -1):
            if self._is_summary(end, place):
                raise self._summary_error(self.rows[end][0])
        is_far = len(values) > 4 and abs(values[-1]) > 2 * np.abs(values[:-1]).max()
        if is_far and np.isclose(values[-1], values[:-1].sum(), rtol=1e-3):
            raise self._summary_error(self.rows[-1][0])
        return values, "".join(self.heading[place : place + 1])

    def _is_summary(self, row: int, angle_place: int) -> bool:
        """Unlike most rows, it has a word like total, or no view's number before its angle."""

        def signs(cells: list[str]) -> tuple[bool, ...]:
            before = (cells + [""] * angle_place)[:angle_place]
            has_word = any(map(_SUMMARY.search, cells))
            return has_word, *(not re.search(r"\d", cell) for cell in before)

        every = np.array([signs(cells) for _, cells in self.rows])
        return bool((every[row] & (2 * every.sum(0) < len(every))).any())

    def _summary_error(self, line: int) -> InputError:
        return InputError(
            f"line {line} of {self.path} seems to hold a total or a title, which is no view's "
            "angle; delete that, or make the line like the others"
        )

    def counters(self) -> list[int] | None:
        """The views' numbers, if a column has them."""
        if len(self.rows) > 1:
            for place in self._numeric:
                name = "".join(self.heading[place : place + 1])
                is_named = re.fullmatch(_COUNTER_HEADING, name, re.IGNORECASE)
                if place != self._angle_place and self._counts(place):
                    numbers = self.column(place)
                    if is_named or np.ptp(numbers) == len(numbers) - 1:
                        return list(map(int, numbers))
        return None

    @property
    def _numeric(self) -> list[int]:
        """The columns that hold mostly numbers."""
        counts = [sum(map(bool, map(_NUMBER.fullmatch, self.texts(k)))) for k in self.places]
        return [place for place, count in enumerate(counts) if 2 * count > len(self.rows)]

    def _counts(self, place: int) -> bool:
        """Whole numbers that differ, and mostly follow each other."""
        try:
            steps = np.diff(np.sort(numbers := self.column(place)))
        except InputError:
            return False
        return bool(steps.all() and np.median(steps) == 1 and not (numbers % 1).any())

    @property
    def _angle_place(self) -> int:
        names = {k: n for k, n in enumerate(self.heading) if not re.search(_NO_ANGLE, n, re.I)}
        named = ([k for k in names if re.search(p, names[k], re.I)] for p in _ANGLE_HEADINGS)
        places = next(filter(None, named), self._numeric)
        if len(places) > 1:
            places = [place for place in places if place in self._numeric]
        if len(places) == 2 and self._counts(places[0]):
            del places[0]
        if len(places) != 1:
            raise InputError(
                f"{self.path} has {len(places)} columns that could be the angles; put the heading "
                "angle above the right one, and above no other"
            )
        return places[0]


def read_view_table(path: Path) -> ViewTable:
    """The longest run of lines with numbers. The line above it is its heading."""
    lines = [line.strip(" []") for line in read_text(path, _MOST_BYTES).split("\n")]
    delimiter = _delimiter(lines)
    rows = [(n, cells) for n, line in enumerate(lines, 1) if any(cells := _split(line, delimiter))]
    firsts = [
        next((place for place, cell in enumerate(cells) if _NUMBER.fullmatch(cell)), None)
        for number, cells in rows
        if not _is_comment(lines[number - 1])
    ]
    if not (places := [place for place in firsts if place is not None]):
        raise InputError(f"{path} lists no numbers; is it truncated or damaged?")
    first = statistics.mode(reversed(places))  # titles come first, and may hold numbers too
    # A line that looks like the others stays a row when its number is bad, so that it is named.
    usual = statistics.mode(_outline(cells, first) for _, cells in reversed(rows))
    runs = [ViewTable(path, [], [])]
    for number, cells in rows:
        is_comment = _is_comment(lines[number - 1])
        is_row = any(usual) and _outline(cells, first) == usual
        if not is_comment and (is_row or any(map(_NUMBER.fullmatch, cells[first : first + 1]))):
            runs[-1].rows.append((number, cells))
        elif not (is_comment and len(runs[-1].rows) > 1):
            runs.append(ViewTable(path, cells, []))
    table = max(reversed(runs), key=lambda run: len(run.rows))
    is_title = len(table.heading) <= max(table._numeric, default=0) or len(table.rows) == 1
    if delimiter is None:  # a remark may be any number of words, and so may a title
        is_title |= len(table.heading) > len(table.places) + (len(table.places) > 1)
        is_title |= bool(_TITLE_WORDS & {word.lower() for word in table.heading[1:]})
    return ViewTable(path, [], table.rows) if is_title else table


def _outline(cells: list[str], but: int) -> tuple[bool, ...]:
    """Which of the other cells hold a digit."""
    return tuple(bool(re.search(r"\d", cell)) for place, cell in enumerate(cells) if place != but)


def _is_comment(line: str) -> bool:
    return line.lstrip('"').startswith(("#", "%", "//"))


def _split(line: str, delimiter: str | None) -> list[str]:
    line = re.sub(r"^(#|%|//)+ *(?=\w)", "", line)
    if delimiter is None:
        cells = _WORD.findall(re.sub(r"^(\d+) *:(?!\d\d:)", r"\1 ", line))  # 1:0.5, but no time
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:  # a line of impossible length
            cells = []
    return [re.sub(r"(?<=\d) ?(°|deg|:)$", "", cell.strip(' \t"')) for cell in cells]


def _delimiter(lines: list[str]) -> str | None:
    """None for any white space. A comma is a decimal mark if it can be one."""
    plain = [re.sub(r'"[^"]*"', "_0_", line) for line in lines if not _is_comment(line)]
    body = [line.strip() for line in plain if re.search(r"\d", line)][-50:]

    def mostly(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in body) > len(body)

    for delimiter in ";\t|":
        if mostly(re.escape(delimiter)) and not mostly(f",{re.escape(delimiter)}"):
            return delimiter
    if not mostly(","):
        return None
    pairs = [found.groups() for line in body if (found := re.fullmatch(r"(\d+),(-?\d+)", line))]
    steps = np.diff(np.array(pairs, float).reshape(-1, 2), axis=0)
    is_numbered = len(steps) > 1 and np.all(steps[:, 0] == 1) and np.all(steps[:, 1] != 0)
    has_heading = any(re.fullmatch(r"[^\d,]*(,[^\d, ][^\d,]*)+", line) for line in plain)
    is_list = mostly(r"\D,|,\D|,$|^,|,\d+[,.:/-]|\d[.:/-]\d+,")
    return "," if is_list or is_numbered or has_heading else None
