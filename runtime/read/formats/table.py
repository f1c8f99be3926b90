"""CSV and other tables of text, as spreadsheets and scripts write them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.text import read_text, reads_both_ways
from ihqsp.runtime.messages import note, warning
from ihqsp.runtime.read.named_values import to_degrees
from ihqsp.runtime.read.scan_file import Damaged, Request, ScanFile

_MOST_BYTES = 512 << 20
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,'’ ]*([eEdD][+-]?\d+)?")
_MISSING = re.compile(
    r"|[+-]?(nan(\(ind\))?|inf(inity)?|∞)|n/?a|null|none|#(n/a|div/0!|num!|value!)", re.IGNORECASE
)
_NUMBER_IN_NAME = re.compile(r"(?:(?<![^\s=(])[+-])?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?")
_ANGLE = re.compile(
    r"angle|theta|winkel|[θφ°]|deg|(?<![a-z])(phi|omega|tilt|rot(ation)?|m?rad(ians?)?)(?![a-z])",
    re.I,
)
_LEAST_LABELS = 4  # fewer evenly spaced values could be measurements


@dataclass
class _Row:
    line: int
    cells: list[str]


def recognises(path: Path, head: bytes) -> bool:
    return False  # text has no signature, so it is tried when no other format fits


def read(request: Request) -> ScanFile:
    lines = read_text(request.path, _MOST_BYTES).split("\n")
    delimiter = _find_delimiter(lines, request)
    heading, rows = _find_body(_split(lines, delimiter), request)
    heading = heading or _commented_heading(lines, rows[0], delimiter)
    if all(not _is_value(row.cells[0]) for row in rows):  # a name for each row
        rows = [_Row(row.line, row.cells[1:]) for row in rows]
        heading = heading[1:]
    decimal = _find_decimal_mark(rows, delimiter, request)
    if not all(map(_is_value, rows[0].cells)):  # a number for each cell, and a name or two
        numbers = [cell for cell in rows[0].cells if cell and _is_value(cell)]
        if _counts_evenly(_to_numbers([_Row(rows[0].line, numbers)], decimal, request)[0]):
            heading, rows = rows[0].cells, rows[1:]
    values = _to_numbers(rows, decimal, request)
    return _without_labels(values, heading, request)


def _find_delimiter(lines: list[str], request: Request) -> str | None:
    """The delimiter of the body's lines, or None for any white space."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]
    # The line with the most digits is data, not a title.
    sample = max(lines[-200:] + lines[:200], key=lambda line: len(re.findall(r"\d", line)))
    sample = re.sub(r'"[^"]*"', "0", sample).strip()
    for delimiter in ";\t|":
        if delimiter in sample and not (delimiter == "\t" and ",\t" in sample):
            return delimiter
    if (
        "," in sample
        and not re.search(r"\d\s+[+-]?\d", sample)
        and request.options.decimal != "comma"
    ):
        return ","
    return "," if any('","' in line for line in lines[:200]) else None


def _split(lines: list[str], delimiter: str | None) -> list[_Row]:
    rows = []
    for number, line in enumerate(lines, 1):
        if re.match(r"\s*(#(?![A-Z/0]+!|N/A)|%|//)", line):
            continue
        if delimiter is None:
            cells = line.replace('"', "").split()
        else:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except (csv.Error, ValueError) as error:
                raise Damaged(error) from error
        if any(cells := [cell.strip() for cell in cells]):
            rows.append(_Row(number, cells))
    return rows


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))


def _filled_width(row: _Row) -> int:
    """Up to the last value. Remarks may follow it."""
    places = range(len(row.cells), 0, -1)
    return next((k for k in places if row.cells[k - 1] and _is_value(row.cells[k - 1])), 0)


def _find_body(rows: list[_Row], request: Request) -> tuple[list[str], list[_Row]]:
    """The last heading and the rows of numbers, all of one width."""
    widths = Counter(map(_filled_width, rows))
    width = max(widths, key=lambda width: widths[width] * width, default=0)

    def is_data(row: _Row) -> bool:
        cells = row.cells[:width]
        numbers = sum(bool(cell) and _is_value(cell) for cell in cells)
        return numbers > width / 2

    first = next((k for k, row in enumerate(rows) if is_data(row)), None)
    if first is None:
        raise InputError(
            f"{request.path} holds no table of numbers. For raw binary, give --shape and --dtype"
        )
    # Words below the table are a footer, but a short row of numbers is a file cut short.
    last = max(k for k, row in enumerate(rows) if is_data(row) or all(map(_is_value, row.cells)))
    body = rows[first : last + 1]
    width = max(
        width, *(_filled_width(row) for row in body if len(row.cells) == len(body[0].cells))
    )
    for row in body:
        if len(row.cells) < width or _filled_width(row) > width:
            raise InputError(
                f"line {row.line} of {request.path} has {_filled_width(row)} values where the "
                f"others have {width}. Is the file truncated?"
            )
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in body)
    heading = _heading_of(rows[:first], width)
    for name in filter(_ANGLE.search, heading[width:]):
        text = f"the column {name!r} is empty, so it gives no angles"
        request.notify(warning("empty-angle-column", text))
    # An empty column with a heading is a dead cell; leaving it out would move the axis.
    if len(heading) >= width and all(heading[margin:width]):
        margin = min(margin, next(k for k, name in enumerate(heading) if name))
        while (
            width < len(heading)
            and re.search(r"\d$", heading[width])
            and all(row.cells[width : width + 1] == [""] for row in body)
        ):
            width += 1
    return heading[margin:width], [_Row(row.line, row.cells[margin:width]) for row in body]


def _heading_of(above: list[_Row], width: int) -> list[str]:
    """The last row, unless that holds the units of a row of names. Those of angles are kept."""
    names, units = (above[k].cells if len(above) >= -k else [] for k in (-2, -1))
    if len(names) < width or len({*units}) > min(3, len({*names}) - 1):
        return units
    return [
        f"{name} ({unit})" if _ANGLE.search(unit) else name
        for name, unit in zip_longest(names, units[: len(names)], fillvalue="")
    ]


def _commented_heading(lines: list[str], first: _Row, delimiter: str | None) -> list[str]:
    """NumPy's savetxt writes its header as a comment. It counts if it names the angles."""
    above = lines[max(0, first.line - 2) : first.line - 1]
    for row in _split([line.lstrip(" #%/") for line in above], delimiter):
        if len(row.cells) == len(first.cells) and any(map(_ANGLE.search, row.cells)):
            return row.cells
    return []


def _find_decimal_mark(rows: list[_Row], delimiter: str | None, request: Request) -> str:
    if request.options.decimal:
        return {"point": ".", "comma": ","}[request.options.decimal]
    doubtful = None
    for row in rows:
        for cell in row.cells:
            marks = re.findall("[.,]", cell)
            if not marks or not _NUMBER.fullmatch(cell):
                continue
            if marks.count(marks[-1]) > 1:  # only a thousands mark repeats
                return "." if marks[-1] == "," else ","
            if not reads_both_ways(cell):
                return str(marks[-1])
            if marks == [","] or delimiter == ";":
                doubtful = doubtful or (row.line, cell)
    if doubtful:
        raise InputError(
            f"line {doubtful[0]} of {request.path} has {doubtful[1]}, whose mark could be decimal "
            "or could group thousands; pass --decimal comma or --decimal point"
        )
    return "."


def _to_numbers(rows: list[_Row], decimal: str, request: Request) -> NDArray[np.float64]:
    grouping = re.compile(rf"(?<=\d)[{'.' if decimal == ',' else ','}'’ ](?=\d{{3}}(?!\d))")
    values = np.empty((len(rows), len(rows[0].cells)))
    for row, numbers in zip(rows, values, strict=True):
        for column, cell in enumerate(row.cells):
            if _MISSING.fullmatch(cell):
                numbers[column] = np.nan
                continue
            try:
                plain = cell if re.match(r"[+-]?0[.,]", cell) else grouping.sub("", cell)
                if not _NUMBER.fullmatch(cell) or (decimal == "," and "." in plain):
                    raise ValueError(cell)
                numbers[column] = float(plain.replace(decimal, ".").lower().replace("d", "e"))
            except ValueError:
                raise InputError(
                    f"line {row.line} of {request.path} has {cell!r:.40} in column {column + 1}, "
                    f"which is not a number with the decimal mark {decimal!r}"
                ) from None
    return values


def _without_labels(values: NDArray[np.float64], heading: list[str], request: Request) -> ScanFile:
    """Drop an outer row or column that numbers the others, as pandas writes by default."""
    scan = ScanFile(values)
    if request.role != "data":
        return scan
    if _counts_evenly(values[0, 1:]) and not (len(values) > 1 and _counts_evenly(values[1, 1:])):
        text = "the first row is evenly spaced, so it is taken as a heading"
        request.notify(note("table-labels", text))
        _note_labels(scan, "its first row", values[0, 1:])
        values = values[1:]
    if len(heading) == values.shape[1]:
        values = _use_heading(scan, values, heading, request)
    for side, outer, inner in (("first", 0, 1), ("last", -1, -2)):
        has_labels = values.shape[1] > 1 and _counts_evenly(values[:, outer])
        if has_labels and not _counts_evenly(values[:, inner]):
            text = f"the {side} column is evenly spaced, so it is taken as labels and left out"
            request.notify(note("table-labels", text))
            _note_labels(scan, f"its {side} column", values[:, outer])
            values = np.delete(values, outer, axis=1)
    scan.array = values
    return scan


def _note_labels(scan: ScanFile, name: str, labels: NDArray[np.float64]) -> None:
    """Labels that do more than count could be the angles."""
    if labels[0] not in (0, 1) or labels[1] - labels[0] != 1:
        scan.unused_lists[name] = len(labels)


def _use_heading(
    scan: ScanFile, values: NDArray[np.float64], heading: list[str], request: Request
) -> NDArray[np.float64]:
    """Take the angles, and leave out the columns that are not named as the cells are."""
    patterns = [_NUMBER_IN_NAME.sub("#", name) for name in heading]
    usual, count = Counter(patterns).most_common(1)[0]
    is_numbered = usual.count("#") == 1 and count >= max(_LEAST_LABELS, 0.8 * len(heading))
    others = [k for k, pattern in enumerate(patterns) if is_numbered and pattern != usual]
    numbered = [k for k in range(len(heading)) if is_numbered and k not in others]
    words = _NUMBER_IN_NAME.findall(" ".join(heading[k] for k in numbered))
    numbers = np.array([float(word.replace(",", ".")) for word in words])
    if is_numbered and _ANGLE.search(usual):  # a column for each view
        scan.layout = ("cells", "views")
        if re.search("deg|°|rad", usual, re.IGNORECASE):  # angle_7 may only be the seventh
            scan.fields["angles_deg"] = to_degrees(numbers, usual, request.notify)
            request.notify(note("angles-from", "the angles are taken from the headings"))
            return values[:, numbered]
        named = []
    else:
        named = [k for k, name in enumerate(heading) if _ANGLE.search(name)]
    for k in named[:1]:
        scan.fields["angles_deg"] = to_degrees(values[:, k], heading[k], request.notify)
        request.notify(note("angles-from", f"the angles are taken from the column {heading[k]!r}"))
    others = sorted({*others, *named})
    scan.left_out += [f"the column {heading[k]!r}" for k in others if k not in named[:1]]
    if len({*np.sign(np.diff(numbers))}) > 1 and _counts_evenly(np.sort(numbers)):
        text = "the columns are out of order, so they are sorted by their headings"
        request.notify(note("columns-sorted", text))
        return values[:, np.take(numbered, np.argsort(numbers))]
    if len(numbers) and numbers[0] > numbers[-1]:
        text = "the headings count downwards, but the first column is taken as the first"
        request.notify(note("headings-descend", text))
    return np.delete(values, others, axis=1)


def _counts_evenly(values: NDArray[np.float64]) -> bool:
    if len(values) < _LEAST_LABELS:
        return False
    steps = np.diff(values)
    return bool(steps[0] != 0 and np.all(np.abs(steps - steps[0]) <= 0.03 * abs(steps[0])))
