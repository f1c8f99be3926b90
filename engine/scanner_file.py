"""Scanner files: the fields of `Scanner`, or some of them, as JSON or TOML."""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner_checks import ORBIT_FIELDS, plain_fields
from ihqsp.engine.text import read_text, reads_both_ways

FORMAT_VERSION = 3  # a file has the lowest version that holds its scanner
_MOST_BYTES = 16 << 20


def read_scanner_fields(path: Path, known: Collection[str]) -> dict[str, Any]:
    """The fields that a file gives. Their names are checked here, their values by `Scanner`."""
    text = read_text(path, _MOST_BYTES)
    try:
        fields = _parse(text, path)
        if list(fields) == ["scanner"] and isinstance(fields["scanner"], dict):
            fields = fields["scanner"]
        _check_version(fields.pop("format_version", FORMAT_VERSION))
        if "view_matrices" in fields:
            from ihqsp.engine.geometry.matrices import fields_from_matrices

            fields = fields_from_matrices(fields.pop("view_matrices"), fields)
        fields = plain_fields(fields, known)
        if not fields:
            raise InputError("it gives no scanner field")
        return {name: _tidy(name, value) for name, value in fields.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def format_version(fields: dict[str, Any]) -> int:
    if fields.keys() & ORBIT_FIELDS:
        return 3
    return 2 if fields.get("beam") == "cone-flat" else 1


def write_scanner_fields(path: Path, fields: dict[str, Any]) -> None:
    fields = {"format_version": format_version(fields), **fields}
    if path.suffix.lower() == ".toml":  # these values are spelled the same in JSON and TOML
        text = "".join(f"{name} = {json.dumps(value)}\n" for name, value in fields.items())
    else:
        text = json.dumps(fields, indent=2) + "\n"
        text = re.sub(
            r"\[\n {6}([^][]*)\n {4}]", lambda view: f"[{' '.join(view[1].split())}]", text
        )
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _parse(text: str, path: Path) -> dict[str, Any]:
    if not text.strip():
        raise InputError("the file is empty")
    text = text.replace("“", '"').replace("”", '"')
    text = re.sub(r"(?m)^[ \t]*(#|//).*$", "", text)
    is_json = text.lstrip().startswith("{") or (path.suffix.lower() == ".json" and "=" not in text)
    text = _quote_decimal_commas(text)
    try:
        if is_json:
            fields = json.loads(
                re.sub(r",(?=\s*[]}])", "", text), object_pairs_hook=_without_repeats
            )
        else:
            import tomllib

            fields = tomllib.loads(text)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        example = '{"cell_mm": 1.2}' if is_json else 'beam = "parallel" or cell_mm = 1.2'
        raise InputError(
            f"not valid {'JSON' if is_json else 'TOML'}: {error}. Write fields like {example}"
        ) from None
    if not isinstance(fields, dict):
        raise InputError('expected named fields, such as {"cell_mm": 1.2}')
    return fields


def _quote_decimal_commas(text: str) -> str:
    """``cell_mm = 1,2`` is valid in neither format, so it can only be meant as one number."""
    return re.sub(r"([:=][ \t]*)([+-]?\d+,\d+)(?=\s*([,}#]|$))", r'\1"\2"', text, flags=re.M)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields and fields[name] != value:
            raise InputError(f"{name} is given twice, with different values")
        fields[name] = value
    return fields


def _check_version(version: object) -> None:
    if not str(version).removesuffix(".0").isdecimal() or float(str(version)) < 1:
        raise InputError(f"format_version should be from 1 to {FORMAT_VERSION}, got {version!r}")
    if float(str(version)) > FORMAT_VERSION:
        raise InputError(
            f"format_version {version} is newer than this ihqsp reads ({FORMAT_VERSION}); "
            "upgrade ihqsp"
        )


def _tidy(name: str, value: Any) -> Any:
    if isinstance(value, list) and name in ("angles_deg", "heights_mm"):
        return [_tidy("an angle" if name == "angles_deg" else "a height", one) for one in value]
    if not isinstance(value, str):
        return value
    value = value.strip()
    if name == "beam":
        return re.sub(r"[ _]", "-", value.lower())
    if "," in value and reads_both_ways(value):
        raise InputError(
            f"{name} is {value}, which could be {value.replace(',', '.')} or "
            f"{value.replace(',', '')}; write one of those"
        )
    try:
        return float(value.replace(",", "."))
    except ValueError:
        raise InputError(f"{name} should be a number with no unit, got {value!r:.40}") from None
