"""The files of a folder, and the numbered series that its pictures form."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import pairwise
from pathlib import Path

TIFF_SUFFIXES = (".tif", ".tiff")
_KINDS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP"}
PICTURE_SUFFIXES = (*TIFF_SUFFIXES, *_KINDS)
LEAST_VIEWS = 4  # fewer files are no scan
_NUMBER = re.compile(r"(?:(?<!\d)[-+])?\d+(?:\.\d+)?")
# Words in a file's name, between anything that is not a letter.
ROLE_WORDS = {
    "flats": r"(flat|white|bright)s?(field|image|img|frame)?s?|openbeam|ob|ff|io|refs?|bak",
    "darks": r"darks?(field|current|image|img|frame)?s?|df|di|dc|drk",
}
_PASSED_OVER = re.compile(r"^\.|\.partial(\.|$)")


def files_in(folder: Path, *suffixes: str) -> list[Path]:
    """In natural order, without hidden or unfinished files. With no suffixes, all of them."""
    paths = [path for path in folder.iterdir() if not suffixes or path.suffix.lower() in suffixes]
    paths = [path for path in paths if not _PASSED_OVER.search(path.name)]
    return sorted((path for path in paths if path.is_file() or not path.exists()), key=_natural)


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def folders_in(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if path.is_dir() and path.name[0] != "."]


def words_in(name: str) -> set[str]:
    return set(re.findall("[a-z]+", name.lower()))


def role_in(words: set[str]) -> str:
    for role, pattern in ROLE_WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return role
    return "data"


def listing(names: Iterable[object], most: int = 12) -> str:
    words = [str(name) for name in names]
    return ", ".join(words[:most] + ["..."] * (len(words) > most))


@dataclass(frozen=True)
class Series:
    paths: list[Path]
    folder: str = ""  # if they are not in the one that was given

    def __len__(self) -> int:
        return len(self.paths)

    def __str__(self) -> str:
        return self.paths[0].name if len(self) == 1 else f"{self.place} ({len(self)} files)"

    @property
    def place(self) -> str:
        return f"{self.folder}/{self.name}".lstrip("/")

    @cached_property
    def name(self) -> str:
        """With # for each number that changes, as in scan2_#."""
        words = (
            column[0] if len({*column}) == 1 else "-" * _has_hyphens(column) + "#"
            for column in self._columns
        )
        return _NUMBER.sub(lambda _: next(words), self.paths[0].stem)

    @property
    def pattern(self) -> str:
        return _pattern(self.paths[0])

    @property
    def kind(self) -> str:
        return kind_of(self.paths[0])

    @property
    def _columns(self) -> list[tuple[str, ...]]:
        return list(zip(*(_NUMBER.findall(path.stem) for path in self.paths), strict=True))

    @property
    def counters(self) -> list[list[Decimal]]:
        """The values of each number that changes."""
        return [
            [Decimal(word[_has_hyphens(column) :]) for word in column]
            for column in self._columns
            if len({*column}) > 1
        ]


def kind_of(path: Path) -> str:
    return _KINDS.get(path.suffix.lower(), "TIFF")


def _has_hyphens(column: tuple[str, ...]) -> bool:
    """A minus sign before every number only parts it from the name."""
    return all(word[0] == "-" for word in column)


def series_of(paths: list[Path]) -> list[Series]:
    """Files belong together if their names differ only in the numbers that count frames."""
    return [
        Series(_in_decimal_order(scan.paths))
        for alike in _grouped(paths, lambda path: (_pattern(path), kind_of(path)))
        for scan in _scans_in(alike)
    ]


def steps_of(counter: list[Decimal]) -> list[Decimal]:
    return [then - here for here, then in pairwise(counter)]


def _pattern(path: Path) -> str:
    return _NUMBER.sub("#", path.stem.lower())


def _natural(path: Path) -> tuple[tuple[str | int, ...], str]:
    parts = re.split(r"(\d+)", path.stem.lower())
    return tuple(int(part) if index % 2 else part for index, part in enumerate(parts)), path.name


def _grouped(paths: list[Path], key: Callable[[Path], Hashable]) -> list[Series]:
    groups = defaultdict(list)
    for path in paths:
        groups[key(path)].append(path)
    return [Series(group) for group in groups.values()]


def _scans_in(series: Series) -> list[Series]:
    """scan1_001 and scan2_001 are two scans, but img_001_0.5 and img_002_1.0 are one."""
    paths, counters = series.paths, series.counters
    is_signed = any(min(counter) < 0 for counter in counters)
    # 001.tif, 0001.tif and 001.tiff
    if not is_signed and len({_natural(path)[0] for path in paths}) < len(paths):
        parts = _grouped(paths, lambda path: (len(path.stem), path.suffix))
        if len(parts) > 1 and all(len(part) > 1 for part in parts):
            return [scan for part in parts for scan in _scans_in(part)]
    if len(counters) < 2 or any({*steps_of(sorted(counter))} == {1} for counter in counters):
        return [series]
    for place, counter in enumerate(counters):
        parts = _grouped(paths, dict(zip(paths, counter, strict=True)).__getitem__)
        longest = max(parts, key=len)
        if place == 0:  # unless it is the whole part of an angle, as in 012_500
            counts = len(longest) > 10 and any({*steps_of(c)} == {1} for c in longest.counters)
            names_scans = counts or len(longest) >= max(LEAST_VIEWS, len(parts))
        else:  # unless it is the fraction
            is_run = len(parts) < 10 and {*steps_of(sorted({*counter}))} == {1}
            names_scans = is_run and len(longest) >= max(LEAST_VIEWS, len(parts))
        if names_scans:
            return [scan for part in parts for scan in _scans_in(part)]
    return [series]


def _in_decimal_order(paths: list[Path]) -> list[Path]:
    """Files named by angle: 0.25 comes before 0.5, which natural order would put first.

    If only the digits after the point change, or 1.1 and 1.10 both occur, those digits count
    frames, and the order is kept.
    """
    values = dict(zip(paths, zip(*Series(paths).counters, strict=True), strict=False))
    whole_parts = {tuple(map(int, numbers)) for numbers in values.values()}
    if len(whole_parts) <= 1 or len(set(values.values())) < len(paths):
        return paths
    return sorted(paths, key=values.__getitem__)
