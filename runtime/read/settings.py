"""An instrument's settings file: [sections] of name=value lines, as Windows programs write them."""

import re
from collections import defaultdict
from pathlib import Path

from ihqsp.engine.errors import InputError
from ihqsp.engine.text import read_text

_MOST_BYTES = 4 << 20
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_LARGEST = 1e12  # past any real setting, and safe to multiply
_DAMAGED = "is the file truncated or damaged?"


def has_lines(head: bytes, *beginnings: str) -> bool:
    """Whether a file's first bytes, in any encoding, have a line that begins in each way."""
    plain = re.sub(rb"[\0 \t\x80-\xff]", b"", head).lower()
    return all(re.search(rb"(^|[\r\n])" + re.escape(_plain(b).encode()), plain) for b in beginnings)


class Settings:
    """A setting is named "Section/Name". Case and spaces, which vary, are ignored."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[str, list[str]] = defaultdict(list)
        section = ""
        for line in map(str.strip, read_text(path, _MOST_BYTES).split("\n")):
            name, equals, value = line.partition("=")
            if heading := re.match(r"\[([^\]]*)\]", line):
                section = heading[1]
            elif equals and value.strip():
                self._values[_plain(f"{section}/{name}")].append(value.strip())

    def __contains__(self, name: str) -> bool:
        return _plain(name) in self._values

    def text(self, name: str) -> str:
        """Empty if it is missing."""
        values = self._values.get(_plain(name), [""])
        if len({*values}) > 1:
            raise InputError(
                f"{self.path} sets {_short(name)} to both {values[0]!r:.40} and "
                f"{next(v for v in values if v != values[0])!r:.40}; keep the right line"
            )
        return values[0].strip('"')

    def flag(self, name: str) -> bool | None:
        word = re.match("[a-z0-9]*", self.text(name).lower())
        yes, no = dict.fromkeys(("on", "yes", "true", "1"), True), ("off", "no", "false", "0")
        return (yes | dict.fromkeys(no, False)).get(word[0] if word else "")

    def number(self, name: str, default: float | None = None) -> float:
        """A comma is the decimal mark: these files never group thousands."""
        if not (text := self.text(name)):
            if default is None:
                raise InputError(f"{self.path} does not state {_short(name)}; {_DAMAGED}")
            return default
        if not _NUMBER.fullmatch(text) or abs(value := float(text.replace(",", "."))) > _LARGEST:
            raise self.error(name, "a number")
        return value

    def positive(self, name: str, default: float | None = None) -> float:
        if (value := self.number(name, default)) < 1 / _LARGEST:
            raise self.error(name, "above 0")
        return value

    def count(self, name: str, most: int, default: int | None = None) -> int:
        if (value := self.number(name, default)) % 1 or not 1 <= value <= most:
            raise self.error(name, f"a whole number from 1 to {most}")
        return int(value)

    def error(self, name: str, expected: str) -> InputError:
        return InputError(
            f"{self.path} has {self.quote(name)}, which must be {expected}; {_DAMAGED}"
        )

    def quote(self, name: str) -> str:
        return f"{_short(name)}={self.text(name):.40}"


def _plain(name: str) -> str:
    return re.sub("[µμ]", "u", re.sub(r"\s", "", name.lower()))


def _short(name: str) -> str:
    return name.partition("/")[2]
