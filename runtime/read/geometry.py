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
from ihqsp.runtime.options import ScanOptions

PAPER_CELLS = 800
_DISTANCES = {"source_to_center_mm", "source_to_detector_mm"}
_MOST_SCALE_RATIO = 5  # catches cm for mm; `Scanner` itself refuses only the absurd
_MOST_MAGNIFICATION = 500
_LEAST_FAN_RAD = 0.002
_TEMPLATE = """\
{path} has {views} views of {cells} cells and does not say what scanner made it. Save this as \
scanner.toml, put in your own figures, and pass --scanner scanner.toml:

    beam = "fan-flat"            # or "fan-curved"; or "parallel", with no distances
    source_to_center_mm = 600
    source_to_detector_mm = 890
    cell_mm = 1.2                # the pitch at the detector
    arc_deg = 360                # negative if the scan turns clockwise

`ihqsp inspect` with -o scanner.toml writes such a file, with all that is known. If views and \
cells are the other way round, pass --layout too."""


def given_fields(options: ScanOptions) -> dict[str, Any]:
    """What the user says of the scanner: a file, a `Scanner` or a dictionary, and the flags."""
    scanner = options.scanner
    if isinstance(scanner, Path):
        from ihqsp.engine.scanner_file import read_scanner_fields

        given = read_scanner_fields(scanner, Scanner.model_fields)
    elif isinstance(scanner, Scanner):
        given = scanner.model_dump(exclude_none=True)
    else:
        given = plain_fields(dict(scanner or {}), Scanner.model_fields)
    return given | ({"image_size": options.image_size} if options.image_size else {})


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
    return {
        axis: int(n) for axis, n in lengths.items() if isinstance(n, int | float) and n % 1 == 0
    }


def describes_scanner(fields: dict[str, Any]) -> bool:
    return bool({"beam", "cell_mm", *_DISTANCES} & {*fields})


def build_scanner(
    fields: dict[str, Any], views: int, cells: int, path: object, notify: Notify
) -> Scanner:
    if not describes_scanner(fields):
        if cells != PAPER_CELLS:
            raise InputError(_TEMPLATE.format(path=path, views=views, cells=cells))
        notify(f"no scanner is given, so the {cells} cells are taken as the paper's scanner")
        fields = Scanner.paper(views).model_dump() | fields
    scanner = Scanner(**{"views": views, "detector_cells": cells} | fields)
    for name, expected, found in (
        ("views", scanner.views, views),
        ("cells", scanner.detector_cells, cells),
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
