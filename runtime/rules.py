"""The kinds of value that options take. Each rule reads a flag's text and a Python value alike."""

import math
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple


class Rule(NamedTuple):
    expected: str  # ends the sentence "it must be ..."
    metavar: str | tuple[str, ...]  # a tuple for a flag that takes several words
    convert: Callable[[Any], Any]
    holds: Callable[[Any], bool] = lambda _: True

    def __call__(self, value: Any) -> Any:
        """The value in its one form. Raises ValueError, which says what was expected."""
        try:
            if self.holds(result := self.convert(value)):
                return result
        except (TypeError, ValueError, OverflowError):
            pass
        raise ValueError(f"must be {self.expected}, got {value!r:.80}")


def number(expected: str, holds: Callable[[float], bool], metavar: str = "X") -> Rule:
    return Rule(expected, metavar, _finite, holds)


def whole(least: int) -> Rule:
    return Rule(f"a whole number from {least} up", "N", _whole, lambda count: count >= least)


def one_of(names: Iterable[str]) -> Rule:
    known = list(names)
    return Rule(f"one of {', '.join(known)}", f"{{{','.join(known)}}}", str, known.__contains__)


def text(metavar: str) -> Rule:
    return Rule("text that is not empty", metavar, lambda value: value + "", bool)


def path(metavar: str) -> Rule:
    return Rule("a path", metavar, Path)


def path_or(kind: str, *attributes: str) -> Rule:
    """A file, or the thing that it would hold, which is known by one of these attributes."""

    def convert(value: Any) -> Any:
        return value if any(hasattr(value, name) for name in attributes) else Path(value)

    return Rule(f"a path or {kind}", "FILE", convert)


def level_or(frames: Rule, level: Rule) -> Rule:
    """Text that reads as a number is one, unless a file has that name."""

    def convert(value: Any) -> Any:
        if isinstance(value, str) and not os.path.lexists(value):
            with suppress(ValueError):
                value = float(value)
        return level(value) if isinstance(value, Real) else frames(value)

    return Rule(f"{frames.expected}, or {level.expected}", "FILE|NUMBER", convert)


def auto_or(rule: Rule) -> Rule:
    def convert(value: Any) -> Any:
        return "auto" if str(value).lower() == "auto" else rule(value)

    return Rule(f"auto or {rule.expected}", f"auto|{rule.metavar}", convert)


def _finite(value: Any) -> float:
    if isinstance(value, bool) or not math.isfinite(float(value)):
        raise ValueError(value)
    return float(value)


def _whole(value: Any) -> int:
    if _finite(value) % 1:
        raise ValueError(value)
    return int(value)


def _bytes(value: Any) -> int:
    """K, M, G and T count in thousands, and KiB, MiB, GiB and TiB in 1024s."""
    if not isinstance(value, str):
        return int(_finite(value))
    size, prefix, binary = (
        re.findall(r"^(.*?)\s*(?:([kmgt])(i?))?b?$", value.strip().lower()) or [()]
    )[0]
    return int(_finite(size) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))


def _shape(value: Any) -> tuple[int, ...]:
    parts = re.split(r"[,x×\s]+", value.strip("()[] ").lower()) if isinstance(value, str) else value
    return tuple(COUNT(part) for part in parts)


def _dtype(value: Any) -> str:
    import numpy as np

    return value if isinstance(value, str) else np.dtype(value).str


def _slices(value: Any) -> str:
    """As the flag spells it, where only a number on its own gives an image with no slice axis."""
    if isinstance(value, slice):
        bounds = (value.start, value.stop, value.step)
        return ":".join("" if bound is None else str(_whole(bound)) for bound in bounds)
    if isinstance(value, str) or not isinstance(value, Iterable):
        return value if isinstance(value, str) else str(_whole(value))
    first, *others = map(_whole, value)
    return ",".join(map(str, (first, *others))) if others else f"{first}:{first + 1 or ''}"


def _range(value: Any) -> str:
    """As the flag spells it: start:stop, perhaps with a step forwards."""
    if isinstance(value, range):
        value = slice(value.start, value.stop, None if value.step == 1 else value.step)
    text = "".join(_slices(value).split()) if isinstance(value, str | slice) else ""
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:([1-9]\d*)?)?", text):
        raise ValueError(value)
    return text.removesuffix(":") if text.count(":") > 1 else text


def _box(value: Any) -> str:
    parts = [value] if isinstance(value, slice | range) else value
    return ",".join(map(_range, parts.split(",") if isinstance(parts, str) else parts))


COUNT = whole(1)
NUMBER = number("a number such as 0.5", math.isfinite)
POSITIVE = number("a number above 0", lambda value: value > 0)
SWITCH = Rule("True or False", (), lambda value: bool((False, True).index(value)))
TARGET = Rule("a path", "IMAGE", os.fsdecode)  # as text, since a slash at the end means a folder
SHAPE = Rule("whole numbers such as 90,800", "N,N", _shape, bool)
BYTES = Rule("a size with its unit, such as 500M or 8G", "SIZE", _bytes, lambda size: size >= 10**6)
DTYPE = Rule("a NumPy type", "TYPE", _dtype)
SLICES = Rule("a number, a slice or a list of numbers", "ROWS", _slices)
RANGE = Rule("a range such as 0:180", "A:B", _range)
BOX = Rule(
    "ranges of cells and rows, such as 100:900,50:450",
    "C0:C1,R0:R1",
    _box,
    lambda box: box.count(":") == box.count(",") + 1 <= 2,
)
REGION = BOX._replace(
    expected="ranges of columns and rows, such as 100:300,50:250", metavar="X0:X1,Y0:Y1"
)
AXES = Rule("names of axes", "AXES", lambda axes: axes if isinstance(axes, str) else ",".join(axes))
CENTER = auto_or(number("a cell number such as 295.5", math.isfinite, "CELL"))
WINDOW = Rule(
    "two numbers", ("BLACK", "WHITE"), lambda pair: (*map(_finite, pair),), lambda w: len(w) == 2
)
