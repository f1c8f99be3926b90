"""The rows of a flat panel: whether they make a cone beam, and its fields."""

import math
from dataclasses import replace
from typing import Any

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import rows_per_slice
from ihqsp.engine.scanner import Scanner
from ihqsp.engine.scanner_checks import CONE_FIELDS
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.metadata import Metadata
from ihqsp.runtime.read.orbit import name_lean
from ihqsp.runtime.read.origins import Origins, is_stated
from ihqsp.runtime.read.scan_file import Roll

_MOST_UNUSED = 0.05  # of the slices


def is_cone(metadata: Metadata, rows: int) -> bool:
    """A file that states a cone beam is one if it has several rows, unless the user says no."""
    beam = metadata.fields.get("beam")
    is_overruled = beam is not None and metadata.is_beam_by_user
    is_in_file = metadata.source.is_cone_beam and rows > 1 and beam in (None, "fan-flat")
    return beam == "cone-flat" or (is_in_file and not is_overruled)


def row_by_row(metadata: Metadata) -> Metadata:
    """The same scan, with each row of a cone beam as a fan beam."""
    fields = {name: value for name, value in metadata.fields.items() if name not in CONE_FIELDS}
    if fields.get("beam") == "cone-flat":
        fields["beam"] = "fan-flat"
    return replace(metadata, source=replace(metadata.source, is_cone_beam=False), fields=fields)


def with_cone_fields(metadata: Metadata, rows: int) -> dict[str, Any]:
    """The metadata's fields. A cone beam's also get what the file says of the rows."""
    fields = dict(metadata.fields)
    if not is_cone(metadata, rows):
        return fields
    stored: dict[str, Any] = {"detector_rows": rows} if rows else {}
    cell_mm = fields.get("cell_mm")
    if rows and isinstance(cell_mm, int | float) and 0 < cell_mm < math.inf:
        row_mm, orbit_row = rows_of(metadata, cell_mm, rows)
        if metadata.source.row_mm is not None:
            stored["row_mm"] = row_mm
        if metadata.source.orbit_row is not None or metadata.source.row_offset:
            stored["center_offset_rows"] = orbit_row - (rows - 1) / 2
    return stored | fields | {"beam": "cone-flat"}


def rows_of(metadata: Metadata, cell_mm: float, rows: int) -> tuple[float, float]:
    """The file's pitch of the rows, and its row that is level with the source.

    A user who corrects the cell size keeps the shape of the file's pixels.
    """
    source, row_mm = metadata.source, cell_mm
    if source.row_mm is not None:
        row_mm = source.row_mm * cell_mm / (source.scanner_fields.get("cell_mm") or cell_mm)
    orbit_row = (rows - 1) / 2 + source.row_offset if source.orbit_row is None else source.orbit_row
    if not 0 < row_mm < math.inf or not math.isfinite(orbit_row):
        raise InputError(f"{metadata.name} states an impossible size or place of its rows")
    return row_mm, rows - 1 - orbit_row if is_flipped(metadata, rows) else orbit_row


def is_flipped(metadata: Metadata, rows: int) -> bool:
    return metadata.source.flips_rows and is_cone(metadata, rows)


def place_grid(scanner: Scanner, origins: Origins, notify: Notify) -> Scanner:
    """The default slices are centred on the orbit's plane, where the rows may not be."""
    offset = scanner.center_offset_rows / rows_per_slice(scanner)
    if is_stated(origins, "center_offset_slices") or is_stated(origins, "image_slices"):
        return scanner
    if abs(scanner.center_offset_rows) > scanner.detector_rows / 2:
        notify("the orbit's plane is off the detector, so the slices are centred on the rows")
        return scanner.replace(center_offset_slices=offset)
    if abs(offset) > max(_MOST_UNUSED * scanner.image_slices, 2):
        notify(
            f"the slices are centred on the orbit's plane, so they miss {abs(offset):.0f} at one "
            f"end. To centre them on the rows, set center_offset_slices = {offset:.0f}"
        )
    return scanner


def roll_of(
    metadata: Metadata, options: ScanOptions, shape: tuple[int, ...], notify: Notify
) -> Roll | None:
    """The user's or else the file's. Only a cone beam's frames can be turned back."""
    source, (rows, _, cells) = metadata.source, shape
    roll = source.roll if source.roll and source.roll.degrees else None
    if is_cone(metadata, rows) and rows > 1:
        if isinstance(options.roll, float):
            return Roll("--roll", options.roll)
        if roll and roll.has_sign:
            metadata.origins["roll"] = "file"
        return roll._replace(degrees=-roll.degrees) if roll and source.flips_rows else roll
    if options.roll:
        raise InputError(
            '--roll turns whole frames, so it needs several rows and beam = "cone-flat". '
            "In a stack of other slices, --center auto follows a tilted axis"
        )
    if roll:
        name_lean(source, roll.setting, roll.degrees, max(rows, cells), notify)
    return None
