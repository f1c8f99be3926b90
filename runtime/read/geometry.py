"""From a scan's metadata to its scanner, and the one place that completes a panel's fields."""

import math
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import rows_per_slice
from ihqsp.engine.geometry.vectors import moved_detector
from ihqsp.engine.kernels import Doubles
from ihqsp.engine.scanner import Scanner
from ihqsp.engine.scanner_checks import (
    MIXED_UNITS,
    describe_scale_mismatch,
    has_rows,
    scale_mismatch,
)
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.metadata import Metadata, name_left_out
from ihqsp.runtime.read.orbit import name_lean
from ihqsp.runtime.read.origins import Origins, is_stated
from ihqsp.runtime.read.scan_file import DISTANCES, Roll

PAPER_CELLS = 800
_MOST_SCALE_RATIO = 5  # catches cm for mm; `Scanner` itself refuses only the absurd
_MOST_MAGNIFICATION = 500
_LEAST_FAN_RAD = 0.002
_LEAST_SOURCE_TO_DETECTOR_MM = 5
_MOST_UNUSED = 0.05  # of the slices
_EXAMPLES = {
    "source_to_center_mm": "600",
    "source_to_detector_mm": "890",
    "cell_mm": "1.2                # the pitch at the detector",
}


def known_lengths(fields: dict[str, Any]) -> dict[str, int]:
    angles = fields.get("view_vectors", fields.get("angles_deg"))
    views = len(angles) if isinstance(angles, list | tuple | np.ndarray) else fields.get("views")
    lengths = {"views": views, "cells": fields.get("detector_cells")}
    if fields.get("detector_rows") != 1:  # one row needs no axis
        lengths["slices"] = fields.get("detector_rows")
    return {
        axis: int(n) for axis, n in lengths.items() if isinstance(n, int | float) and n % 1 == 0
    }


def describes_scanner(fields: dict[str, Any]) -> bool:
    return bool({"beam", "cell_mm", *DISTANCES} & {*fields})


def missing_lengths(fields: dict[str, Any], cells: int | None) -> list[str]:
    if "view_vectors" in fields:
        return []
    if fields.get("beam") == "parallel" or (cells == PAPER_CELLS and not describes_scanner(fields)):
        return []
    return [name for name in _EXAMPLES if fields.get(name) is None]


def scanner_fields(metadata: Metadata, rows: int) -> dict[str, Any]:
    """A file's cone beam is one if it has several rows, unless the user says no."""
    scan, orbit = metadata.scan, metadata.orbit
    fields = metadata.fields | orbit
    beam = metadata.given.get("beam") or ((rows > 1 or orbit) and scan.fields.get("beam"))
    if not has_rows(fields | {"beam": beam}):
        return fields
    stored: dict[str, Any] = {"detector_rows": rows} if rows else {}
    cell_mm = fields.get("cell_mm", 1.0 if beam == "parallel" else None)
    if (
        rows
        and "view_vectors" not in orbit
        and isinstance(cell_mm, int | float)
        and 0 < cell_mm < math.inf
    ):
        row_mm, orbit_row = rows_of(metadata, cell_mm, rows, scan.flips_rows)
        if scan.row_mm is not None:
            stored["row_mm"] = row_mm
        if scan.orbit_row is not None or scan.row_offset:
            stored["center_offset_rows"] = orbit_row - (rows - 1) / 2
    return stored | fields | {"beam": beam}


def rows_of(metadata: Metadata, cell_mm: float, rows: int, is_flipped: bool) -> tuple[float, float]:
    """The file's pitch of the rows, and its row that is level with the source.

    A user who corrects the cell size keeps the shape of the file's pixels.
    """
    scan, row_mm = metadata.scan, cell_mm
    if scan.row_mm is not None:
        row_mm = scan.row_mm * cell_mm / (scan.fields.get("cell_mm") or cell_mm)
    orbit_row = (rows - 1) / 2 + scan.row_offset if scan.orbit_row is None else scan.orbit_row
    if not 0 < row_mm < math.inf or not math.isfinite(orbit_row):
        raise InputError(f"{metadata.name} states an impossible size or place of its rows")
    return row_mm, rows - 1 - orbit_row if is_flipped else orbit_row


def build_scanner(
    metadata: Metadata, shape: tuple[int, ...], has_scanner: bool, notify: Notify
) -> Scanner:
    (rows, views, cells), scan = shape, metadata.scan
    fields = scanner_fields(metadata, rows)
    # `Scanner` itself names what is wrong with one that a user describes.
    if missing_lengths(fields, cells) and not (has_scanner and describes_scanner(fields)):
        name_left_out(metadata, views, notify)  # which may hold what is missing
        raise _ask_for_scanner(fields, shape, metadata.name, has_scanner)
    if scan.axis_cell is not None and "view_vectors" not in fields:
        fields.setdefault("center_offset_cells", scan.axis_cell - (cells - 1) / 2)
    if not describes_scanner(fields):
        text = f"no scanner is given, so the {cells} cells are taken as the paper's scanner"
        notify(note("default-scanner", text))
        fields = Scanner.paper(views).model_dump() | fields
    scanner = Scanner(**{"views": views, "detector_cells": cells} | fields)
    for name, expected, found in (
        ("views", scanner.views, views),
        ("cells", scanner.detector_cells, cells),
        ("rows", scanner.detector_rows or rows, rows),
    ):
        if expected != found:
            raise InputError(
                f"the scanner has {expected} {name}, but {metadata.name} has {found}. "
                "Correct the scanner, or name the order of the axes with --layout"
            )
    _check_units(scanner, notify)
    if describes_scanner(scan.fields) and not {"cell_mm", "view_vectors"} & {*fields}:
        notify(note("no-cell-size", "the file gives no cell size, so 1 mm stands for one cell"))
    to_detector = scan.fields.get("source_to_detector_mm", np.inf)
    if scanner.source_to_detector_mm == to_detector < _LEAST_SOURCE_TO_DETECTOR_MM:
        text = (
            f"the file puts the detector only {to_detector:g} mm from the source. If its "
            "lengths are in metres, give them in mm in a scanner file"
        )
        notify(warning("doubtful-units", text))
    return scanner


def _ask_for_scanner(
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
    if not {"beam", *DISTANCES} & {*fields}:
        problem += f". For a parallel beam, as at a synchrotron or from radon(), {parallel}"
    if rows > 1 and "beam" not in fields:
        lines += '\n    # beam = "cone-flat"         # for the rows of a flat panel'
    return InputError(
        f"{path} has {views} views of {cells} cells and {problem}. For a fan or cone beam, {fan}:"
        f"\n{lines}\n\n`ihqsp inspect` with -o scanner.toml writes all that is known."
    )


def _check_units(scanner: Scanner, notify: Notify) -> None:
    if scale_mismatch(scanner) > _MOST_SCALE_RATIO:
        raise InputError(describe_scale_mismatch(scanner))
    if scanner.magnification > _MOST_MAGNIFICATION:
        text = f"the distances magnify {scanner.magnification:.0f} times. {MIXED_UNITS}"
        notify(warning("doubtful-units", text))
    elif scanner.magnification > 1.05:
        detector_mm = scanner.detector_cells * scanner.cell_mm
        if detector_mm < _LEAST_FAN_RAD * (scanner.source_to_detector_mm or 0):
            text = (
                f"the detector is only {detector_mm:.3g} mm wide, at "
                f"{scanner.source_to_detector_mm:g} mm from the source. {MIXED_UNITS}"
            )
            notify(warning("doubtful-units", text))


def place_grid(scanner: Scanner, origins: Origins, is_cropped: bool, notify: Notify) -> Scanner:
    """The default slices are centred on the orbit's plane, where the rows may not be."""
    is_set = is_stated(origins, "center_offset_slices") or is_stated(origins, "image_slices")
    is_set = is_set or bool(scanner.view_vectors or scanner.heights_mm or scanner.feed_mm_per_turn)
    if is_set or not scanner.center_offset_rows:
        return scanner
    offset = scanner.center_offset_rows / rows_per_slice(scanner)
    if is_cropped:
        return scanner.replace(center_offset_slices=offset)
    if abs(scanner.center_offset_rows) > scanner.detector_rows / 2:
        text = "the orbit's plane is off the detector, so the slices are centred on the rows"
        notify(note("slices-centred-on-rows", text))
        return scanner.replace(center_offset_slices=offset)
    if abs(offset) > max(_MOST_UNUSED * scanner.image_slices, 2):
        text = (
            f"the slices are centred on the orbit's plane, so they miss {abs(offset):.0f} at one "
            f"end. To centre them on the rows, set center_offset_slices = {offset:.0f}"
        )
        notify(note("slices-off-centre", text))
    return scanner


def roll_of(
    metadata: Metadata, options: ScanOptions, shape: tuple[int, ...], notify: Notify
) -> Roll | None:
    """The user's or else the file's. Only a cone beam's frames can be turned back."""
    scan, (rows, _, cells) = metadata.scan, shape
    roll = scan.roll if scan.roll and scan.roll.degrees else None
    if rows > 1 and has_rows(scanner_fields(metadata, rows)):
        if isinstance(options.roll, float):
            return Roll("--roll", options.roll)
        if roll and roll.has_sign:
            metadata.origins["roll"] = "file"
        return roll._replace(degrees=-roll.degrees) if roll and scan.flips_rows else roll
    if options.roll:
        raise InputError(
            '--roll turns whole frames, so it needs several rows and beam = "cone-flat". '
            "In a stack of other slices, --center auto follows a tilted axis"
        )
    if roll:
        name_lean(scan, roll.setting, roll.degrees, max(rows, cells), notify)
    return None


def with_moved_detector(scanner: Scanner, roll_deg: float, shifts: Doubles | None) -> Scanner:
    """With a roll, and each view's shift [views, (rows, cells)], in its vectors."""
    from ihqsp.engine.geometry.orbit import orbit_of

    pivot = scanner.center_offset_cells, scanner.center_offset_rows
    moves = None if shifts is None else shifts[:, ::-1]
    return scanner.replace(
        view_vectors=moved_detector(orbit_of(scanner).vectors, roll_deg, pivot, moves)
    )
