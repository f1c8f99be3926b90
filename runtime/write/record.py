"""How an image was made, as JSON that may be handed out: no folder, address or clock time."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ihqsp.engine.atomic import real_path
from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.messages import Message
from ihqsp.runtime.options import MethodOptions
from ihqsp.runtime.reconstructor import read_model
from ihqsp.runtime.registry import model_path

Record = dict[str, Any]
FORMAT = "ihqsp-record"
FORMAT_VERSION = 1
# Where the work is done and where it goes do not change the image. The scanner is given in full.
_LEFT_OUT = "output format report uncertainty record profile progress resume scheduler threads"
_LEFT_OUT += " scanner"
_HEAD_BYTES, _MOST_BYTES = 2**16, 2**26  # every format has the record's start within its head
_NPY_HEADER = rb"(?s)\x93NUMPY.{4}\{'descr': '<f4', [^(]*\(([\d, ]{1,60})\), \} *\n"


def describe_model(options: MethodOptions, scanner: Scanner) -> Record | None:
    """Call it when the model is loaded, since the file may be replaced during a long job."""
    if not (path := options.model or model_path(options.method, scanner.is_cone)):
        return None
    return {"name": path.name, "sha256": hashlib.sha256(read_model(path)).hexdigest()}


def describe_options(options: object) -> Record:
    return {k: describe(v) for k, v in vars(options).items() if k not in _LEFT_OUT.split()}


def describe(value: Any) -> Any:
    """A file by its name, and an array or object by its type and shape."""
    if isinstance(value, Path):
        return real_path(value).name if value.name in ("", "..") else value.name
    if isinstance(value, tuple) and all(isinstance(one, int | float) for one in value):
        return list(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return {"type": type(value).__name__, "shape": list(map(int, getattr(value, "shape", ())))}


def describe_messages(messages: Iterable[Message], paths: Iterable[Path]) -> list[Record]:
    """Without addresses, and without the folders that lead to `paths` or to the user's home."""
    homes = {*(path.parent for path in paths), Path(os.path.expanduser("~"))}  # noqa: PTH111 (never raises)
    spellings = {form for one in homes for form in (one, one.absolute(), real_path(one))}
    folders = {f"{up}/" for one in spellings for up in (one, *one.parents) if up.name}
    known = "|".join(map(re.escape, sorted(folders, key=len, reverse=True)))
    private = rf"(?<![\w/.-])(?:{known})|(?<=://)\S*[\w/]"
    return [
        {"code": one.code, "text": re.sub(private, "", one), "is_warning": one.is_warning}
        for one in messages
    ]


def as_text(record: Record) -> str:
    """JSON to read: a list of numbers takes one line, and what cannot be printed is escaped."""
    text = re.sub(r"\n +(?=[-\d\]])", " ", json.dumps(record, indent=2, ensure_ascii=False))
    return "".join(c if c.isprintable() or c == "\n" else json.dumps(c)[1:-1] for c in text) + "\n"


def read_record(path: Path) -> Record | None:
    """That of an output, a folder of slices or a record file. None for anything else."""
    if not (stored := _stored_text(path)):
        return None
    try:
        record: Record = json.JSONDecoder().raw_decode(stored)[0]
        version, _ = record["format_version"] + 0, json.dumps(record, allow_nan=False)
        if version <= FORMAT_VERSION:
            _ = [record[name] for name in ("version", "method", "options", "scanner", "messages")]
            return record
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"the record in {path} is damaged. Use another copy of it.") from None
    raise InputError(
        f"the record in {path} is from a newer ihqsp (format {version}; this one reads "
        f"{FORMAT_VERSION}). Upgrade ihqsp."
    )


def _stored_text(path: Path) -> str | None:
    """From the record's first brace on. It is found by its first words, so no library loads."""
    import gzip
    import zlib

    try:
        path = min(path.glob("slice_0000.[dp][cn][mg]"), default=path)
        if not path.is_file():
            return None
        with gzip.open(path) if path.name.lower().endswith(".nii.gz") else path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            if header := re.match(_NPY_HEADER, head):
                values = math.prod(map(int, re.findall(rb"\d+", header[1])))
                file.seek(min(header.end() + 4 * values, path.stat().st_size))
                head = file.read(_HEAD_BYTES)
            if path.suffix.lower() == ".json" and FORMAT.encode() in head:
                return (head + file.read(_MOST_BYTES)).decode("utf-8-sig", "replace").lstrip()
            for first, step in ((0, 1), (0, 2), (1, 2)):  # ImageJ's text is UTF-16
                if (start := head[first::step].find(f'{{"format": "{FORMAT}"'.encode())) >= 0:
                    return (head + file.read(_MOST_BYTES))[first::step][start:].decode("latin-1")
    except (OSError, EOFError, zlib.error):
        pass  # the scan's reader says what is wrong with the file
    return None
