"""How an image was made, as JSON that may be handed out: no folder, address or clock time."""

import hashlib
import json
import math
import os
import re
import zlib
from pathlib import Path
from typing import Any

from ihqsp.engine.atomic import real_path
from ihqsp.engine.errors import InputError
from ihqsp.engine.native import VERSION
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.messages import Message
from ihqsp.runtime.options import MethodOptions, Options, files_among
from ihqsp.runtime.scan import Scan

Record = dict[str, Any]
FORMAT, FORMAT_VERSION = "ihqsp-record", 1
# Where the work is done and where it goes do not change the image. The scanner is given in full.
_LEFT_OUT = "output format report sweep uncertainty record profile resume scheduler threads"
_HEAD_BYTES, _MOST_BYTES = 2**16, 2**26  # every format has the record's start within its head
_NPY_HEADER = rb"(?s)\x93NUMPY.{4}\{'descr': '<f4', [^(]*\(([\d, ]{1,60})\), \} *\n"


class Provenance:
    """The part of a record that is the same in every file of a run."""

    def __init__(self, scan: Scan, options: Options, checksum: str | None, **found: Any) -> None:
        self._private = _private_pattern(scan, options)
        record = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": VERSION}
        record |= {"content": "image", "method": options.method, "strength": options.strength}
        record |= found | {
            "input": {"name": _describe(scan.path), "checksum": checksum},
            "options": _describe_options(options),
            "scanner": scan.output_scanner.model_dump(),
            "roll_deg": scan.roll_deg,
            "beam_hardening": scan.beam_hardening,
            "origins": scan.origins,
            **({} if scan.shifts is None else {"shifts": scan.shifts.round(3).tolist()}),
        }
        self._text = json.dumps(record, default=lambda number: number.item())

    def record(self, messages: list[Message], file_options: object) -> Record:
        record: Record = json.loads(self._text, parse_constant=lambda _: None)  # NaN is not JSON
        record["options"] |= _describe_options(file_options)
        record["messages"] = [
            {"code": m.code, "text": re.sub(self._private, "...", m), "is_warning": m.is_warning}
            for m in messages
        ]
        return record


def describe_model(options: MethodOptions, scanner: Scanner) -> Record | None:
    """Call it when the model is loaded, since the file may be replaced during a long job."""
    from ihqsp.runtime.reconstructor import read_model  # loads protobuf, of no use to `inspect`

    if not (path := options.model_for(scanner)):
        return None
    return {"name": path.name, "sha256": hashlib.sha256(read_model(path)).hexdigest()}


def as_text(record: Record) -> str:
    """JSON to read: a list of numbers takes one line, and what cannot be printed is escaped."""
    text = re.sub(r"\n +(?=[-\d\]])", " ", json.dumps(record, indent=2, ensure_ascii=False))
    return "".join(c if c.isprintable() or c == "\n" else json.dumps(c)[1:-1] for c in text) + "\n"


def read_record(path: Path) -> Record | None:
    """That of an output, a folder of slices or a record file. None for anything else."""
    if not (stored := _stored_text(path)):
        return None
    try:
        record: Record = json.JSONDecoder(parse_constant=int).raw_decode(stored)[0]
        if (version := record["format_version"]) <= FORMAT_VERSION:
            _ = [record[name] for name in ("version", "method", "options", "scanner", "messages")]
            return record
        problem = f"from a newer ihqsp (format {version}). Upgrade ihqsp"
    except (ValueError, LookupError, TypeError, RecursionError):
        problem = "damaged. Use another copy of the file"
    raise InputError(f"the record in {path} is {problem}.")


def _describe_options(options: object) -> Record:
    left_out = *_LEFT_OUT.split(), "scanner"
    return {name: _describe(one) for name, one in vars(options).items() if name not in left_out}


def _describe(value: Any) -> Any:
    """A file by its name, and an array or object by its type and shape."""
    if isinstance(value, Path):
        return real_path(value).name if value.name in ("", "..") else value.name
    if isinstance(value, tuple) and all(isinstance(one, int | float) for one in value):
        return list(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return {"type": type(value).__name__, "shape": getattr(value, "shape", None)}


def _private_pattern(scan: Scan, options: Options) -> str:
    """Matches the cluster's address, and any folder above a file that a message may name."""
    given = [value for value in vars(options).values() if isinstance(value, Path)]
    files = files_among(*scan.source_paths, scan.path, options.output, *given)
    own = files_among(os.getenv("HOME"), os.getenv("TMPDIR"))
    folders = {*own, *(path.parent for path in files)}
    folders |= {form for one in folders for form in (one.absolute(), real_path(one))}
    names = {str(up) for one in folders for up in (one, *one.parents) if up.name}
    ends = {name: r"(?![\w-])" if name[0] == "/" else "(?=/)" for name in names}
    known = [re.escape(name) + ends[name] for name in sorted(names, key=len, reverse=True)]
    address = [r"\w+://\S*[\w/]", *map(re.escape, filter(None, [options.scheduler]))]
    return rf"(?<![\w/.-])(?:{'|'.join(address + known)})"


def _stored_text(path: Path) -> str | None:
    """From the record's first brace on. It is found by its first words, so no library loads."""
    import gzip

    try:
        path = min([*path.glob("slice_0000.*"), *path.glob("zarr.json")], default=path)
        if not path.is_file():
            return None
        with gzip.open(path) if path.name.lower().endswith(".nii.gz") else path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            if header := re.match(_NPY_HEADER, head):
                values = math.prod(map(int, re.findall(rb"\d+", header[1])))
                file.seek(min(header.end() + 4 * values, path.stat().st_size))
                head = file.read(_HEAD_BYTES)
            if path.name == "zarr.json":  # among the group's attributes
                return (head + file.read(_MOST_BYTES)).decode("latin-1").partition('"ihqsp": ')[2]
            if path.suffix.lower() == ".json" and FORMAT.encode() in head:
                return (head + file.read(_MOST_BYTES)).decode("utf-8-sig", "replace").lstrip()
            for first, step in ((0, 1), (0, 2), (1, 2)):  # ImageJ's text is UTF-16
                if (start := head[first::step].find(f'{{"format": "{FORMAT}"'.encode())) >= 0:
                    return (head + file.read(_MOST_BYTES))[first::step][start:].decode("latin-1")
    except (OSError, EOFError, zlib.error):
        pass  # the scan's reader says what is wrong with the file
    return None
