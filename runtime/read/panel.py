"""The rows of a flat panel: whether they make a cone beam, and its fields."""

import math
from dataclasses import replace
from typing import Any

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner_checks import CONE_FIELDS
from ihqsp.runtime.read.statement import Statement


def is_cone(statement: Statement, rows: int) -> bool:
    return statement.fields.get("beam") == "cone-flat"


def row_by_row(statement: Statement) -> Statement:
    """The same scan, with each row of a cone beam as a fan beam."""
    fields = {name: value for name, value in statement.fields.items() if name not in CONE_FIELDS}
    if fields.get("beam") == "cone-flat":
        fields["beam"] = "fan-flat"
    return replace(statement, source=replace(statement.source, is_cone_beam=False), fields=fields)


def with_cone_fields(statement: Statement, rows: int) -> dict[str, Any]:
    """The statement's fields. A cone beam's also get what the file says of the rows."""
    fields = dict(statement.fields)
    if not is_cone(statement, rows):
        return fields
    stored: dict[str, Any] = {"detector_rows": rows} if rows else {}
    cell_mm = fields.get("cell_mm")
    if rows and isinstance(cell_mm, int | float) and 0 < cell_mm < math.inf:
        row_mm, orbit_row = rows_of(statement, cell_mm, rows)
        if statement.source.row_mm is not None:
            stored["row_mm"] = row_mm
        if statement.source.orbit_row is not None:
            stored["center_offset_rows"] = orbit_row - (rows - 1) / 2
    return stored | fields | {"beam": "cone-flat"}


def rows_of(statement: Statement, cell_mm: float, rows: int) -> tuple[float, float]:
    """The file's pitch of the rows, and its row that is level with the source.

    A user who corrects the cell size keeps the shape of the file's pixels.
    """
    source, row_mm = statement.source, cell_mm
    if source.row_mm is not None:
        row_mm = source.row_mm * cell_mm / (source.scanner_fields.get("cell_mm") or cell_mm)
    orbit_row = (rows - 1) / 2 if source.orbit_row is None else source.orbit_row
    if not 0 < row_mm < math.inf or not math.isfinite(orbit_row):
        raise InputError(f"{statement.name} states an impossible size or place of its rows")
    return row_mm, orbit_row
