"""Text and numbers as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from ihqsp.engine.errors import InputError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}


def read_text(path: Path, most_bytes: int) -> str:
    """Decode a file, with plain newlines, spaces and minus signs and no byte-order mark."""
    try:
        with path.open("rb") as file:
            data = file.read(1 + min(most_bytes, path.stat().st_size or most_bytes))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > most_bytes:
        raise InputError(f"{path} is over {most_bytes >> 20} MB, too large for this kind of file")
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path} is cut short or is not text; save it as UTF-8") from error
        # Only digits and field names matter, and every legacy code page agrees on those.
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    return re.sub(r"\r+\n?", "\n", text)


def reads_both_ways(number: str) -> bool:
    """Whether the mark in a number such as 1,200 could be decimal or could group thousands."""
    return re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", number) is not None


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows itself by the zero half of each Latin character.
    head = data[:4096]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    return "utf-8"
