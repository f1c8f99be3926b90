"""The scanner of a data file: what the file says, overridden by the user's."""

from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.engine.scanner_checks import (
    MIXED_UNITS,
    describe_scale_mismatch,
    plain_fields,
    scale_mismatch,
)
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions, files_among

PAPER_CELLS = 800
_DISTANCES = {"source_to_center_mm", "source_to_detector_mm"}
_MOST_SCALE_RATIO = 5  # catches cm for mm; `Scanner` itself refuses only the absurd
_MOST_MAGNIFICATION = 500
_LEAST_FAN_RAD = 0.002
_EXAMPLES = {
    "source_to_center_mm": "600",
    "source_to_detector_mm": "890",
    "cell_mm": "1.2                # the pitch at the detector",
}


def given_fields(options: ScanOptions) -> dict[str, Any]:
    """What the user says of the scanner: a file, a `Scanner` or a dictionary, and the flags."""
    scanner = options.scanner
    if scanner == Path("parallel") and not scanner.is_file():
        given: dict[str, Any] = {"beam": "parallel"}
    elif isinstance(scanner, Path):
        from ihqsp.engine.scanner_file import read_scanner_fields

        given = read_scanner_fields(scanner, Scanner.model_fields)
    elif isinstance(scanner, Scanner):
        given = scanner.model_dump(exclude_none=True)
    else:
        given = plain_fields(dict(scanner or {}), Scanner.model_fields)
    return given | ({"image_size": options.image_size} if options.image_size else {})


def scanner_files(options: ScanOptions) -> list[Path]:
    return [path for path in files_among(options.scanner) if path.exists()]


def merge_fields(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    fields = dict(stored)
    if _DISTANCES & {*given} and fields.get("beam") == "parallel":
        del fields["beam"]
    if "angles_deg" in fields and "angles_deg" not in given:
        if "arc_deg" in given:
            fields.setdefault("start_deg", fields.pop("angles_deg")[0])
        elif isinstance(given.get("start_deg"), int | float):
            fields["angles_deg"] = (
                fields["angles_deg"] - fields["angles_deg"][0] + given["start_deg"]
            )
    return fields | given


def known_lengths(fields: dict[str, Any]) -> dict[str, int]:
    angles = fields.get("angles_deg")
    views = len(angles) if isinstance(angles, list | np.ndarray) else fields.get("views")
    lengths = {"views": views, "cells": fields.get("detector_cells")}
    if fields.get("detector_rows") != 1:  # one row needs no axis
        lengths["slices"] = fields.get("detector_rows")
    return {
        axis: int(n) for axis, n in lengths.items() if isinstance(n, int | float) and n % 1 == 0
    }


def describes_scanner(fields: dict[str, Any]) -> bool:
    return bool({"beam", "cell_mm", *_DISTANCES} & {*fields})


def missing_lengths(fields: dict[str, Any], cells: int | None) -> list[str]:
    if fields.get("beam") == "parallel" or (cells == PAPER_CELLS and not describes_scanner(fields)):
        return []
    return [name for name in _EXAMPLES if fields.get(name) is None]


def ask_for_scanner(
    fields: dict[str, Any], shape: tuple[int, ...], path: object, has_scanner: bool
) -> InputError:
    """Only for what is missing: any other line of a scanner file would override the data file."""
    rows, views, cells = shape
    missing = missing_lengths(fields, cells)
    lines = "".join(f"\n    {name} = {_EXAMPLES[name]}" for name in missing)
    problem, parallel = f"does not state {' or '.join(missing)}", "pass --scanner parallel"
    fan = "save this as scanner.toml, with your own figures, and pass --scanner scanner.toml"
    if has_scanner:
        problem += ", nor does the scanner"
        parallel, fan = 'set beam = "parallel"', "add this to the scanner, with your own figures"
    elif not describes_scanner(fields):
        problem = "does not say what scanner made it"
    if not {"beam", *_DISTANCES} & {*fields}:
        problem += f". For a parallel beam, as at a synchrotron or from radon(), {parallel}"
    if rows > 1 and "beam" not in fields:
        lines += '\n    # beam = "cone-flat"         # for the rows of a flat panel'
    return InputError(
        f"{path} has {views} views of {cells} cells and {problem}. For a fan or cone beam, {fan}:"
        f"\n{lines}\n\n`ihqsp inspect` with -o scanner.toml writes all that is known."
    )


def build_scanner(
    fields: dict[str, Any], shape: tuple[int, ...], path: object, notify: Notify
) -> Scanner:
    rows, views, cells = shape
    if not describes_scanner(fields):
        notify(f"no scanner is given, so the {cells} cells are taken as the paper's scanner")
        fields = Scanner.paper(views).model_dump() | fields
    scanner = Scanner(**{"views": views, "detector_cells": cells} | fields)
    for name, expected, found in (
        ("views", scanner.views, views),
        ("cells", scanner.detector_cells, cells),
        ("rows", scanner.detector_rows or rows, rows),
    ):
        if expected != found:
            raise InputError(
                f"the scanner has {expected} {name}, but {path} has {found}. "
                "Correct the scanner, or name the order of the axes with --layout"
            )
    _check_units(scanner, notify)
    return scanner


def _check_units(scanner: Scanner, notify: Notify) -> None:
    if scale_mismatch(scanner) > _MOST_SCALE_RATIO:
        raise InputError(describe_scale_mismatch(scanner))
    if scanner.magnification > _MOST_MAGNIFICATION:
        notify(f"warning: the distances magnify {scanner.magnification:.0f} times. {MIXED_UNITS}")
    elif scanner.magnification > 1.05:
        detector_mm = scanner.detector_cells * scanner.cell_mm
        if detector_mm < _LEAST_FAN_RAD * (scanner.source_to_detector_mm or 0):
            notify(
                f"warning: the detector is only {detector_mm:.3g} mm wide, at "
                f"{scanner.source_to_detector_mm:g} mm from the source. {MIXED_UNITS}"
            )
