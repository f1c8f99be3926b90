"""All that is known of a scan's geometry, also when that is too little to reconstruct it."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions, files_among
from ihqsp.runtime.origins import Origins
from ihqsp.runtime.prepare.rays import axis_cell
from ihqsp.runtime.read import geometry
from ihqsp.runtime.read.binning import unbinned_place
from ihqsp.runtime.read.layout import without_spare_axes
from ihqsp.runtime.read.recording import find_layout
from ihqsp.runtime.read.source import Absent, Layout, reading
from ihqsp.runtime.read.statement import Statement, name_left_out, open_statement
from ihqsp.runtime.scan import Scan

_LENGTHS = ("source_to_center_mm", "source_to_detector_mm", "cell_mm")


@dataclass
class Inspection:
    contents: str  # the array, in words
    values: dict[str, Any]  # a scanner's fields, for all views and no binning; None if missing
    origins: Origins
    paths: list[Path]
    missing: list[str]
    left_open: set[str] = field(default_factory=set)  # shown, but a scanner file must not fix them
    error: InputError | None = None  # why a scan that lacks nothing cannot be used

    def origin_of(self, name: str) -> str:
        if self.values[name] is None:
            return "missing"
        if name not in ("arc_deg", "angles_deg"):
            return self.origins[name]
        arc, direction = self.origins["arc_deg"], self.origins["direction"]
        return arc if arc == direction else f"{arc}, direction {direction}"


def inspect_scan(data: Any, options: ScanOptions, notify: Notify) -> Inspection:
    said: list[str] = []
    with ExitStack() as resources:
        statement = open_statement(data, options, resources, said.append)
        with reading(statement.name):
            found = _from_statement(statement, options, said.append)
    if not found.missing:
        try:
            with Scan(data, options, notify, Clock()) as scan:
                _settle(found, scan, options)
        except InputError as error:
            found.error = error
    for message in said if found.missing else ():
        notify(message)
    return found


def _from_statement(statement: Statement, options: ScanOptions, notify: Notify) -> Inspection:
    source, fields = statement.source, dict(statement.fields)
    array, contents = source.array, "no projections"
    layout: Layout = source.layout or ()
    if not isinstance(array, Absent):
        array = without_spare_axes(array, statement.name)
        layout = find_layout(array, statement, options, notify)
        shape = " x ".join(f"{n} {axis}" for n, axis in zip(array.shape, layout, strict=True))
        frames = [role for role in ("flats", "darks") if getattr(source, role) is not None]
        contents = f"{shape} of {array.dtype.name}" + f", with {' and '.join(frames)}" * bool(
            frames
        )
    lengths = dict(zip(layout, array.shape, strict=False))
    views, cells = lengths.get("views", 0), lengths.get("cells", 0)
    name_left_out(statement, views, notify)
    fields = {name: n for name, n in (("views", views), ("detector_cells", cells)) if n} | fields
    if source.axis_cell is not None and cells:
        fields.setdefault("center_offset_cells", source.axis_cell - (cells - 1) / 2)

    needed = [] if fields.get("beam") == "parallel" else [n for n in _LENGTHS if n not in fields]
    if not geometry.describes_scanner(fields) and cells == geometry.PAPER_CELLS:
        needed = []
    if needed and "beam" not in fields and {*_LENGTHS[:2]} <= {*needed}:
        needed.insert(0, "beam")
    missing = list(statement.problems)
    if needed:
        parallel = '. A parallel beam needs only beam = "parallel"' * ("beam" in needed)
        missing.append(f"{', '.join(needed)}; give a scanner file with --scanner{parallel}")
    left_open = set()
    if not needed:
        with suppress(InputError):
            complete = _fields_of(Scanner(**fields))
            fields, left_open = complete, {*complete} - {*fields}
    fields |= dict.fromkeys(needed)
    values = {
        name: np.asarray(fields[name]).tolist() for name in Scanner.model_fields if name in fields
    }
    paths = source.paths + files_among(options.scanner, options.flat, options.dark)
    return Inspection(contents, values, statement.origins, paths, missing, left_open)


def _settle(found: Inspection, scan: Scan, options: ScanOptions) -> None:
    """Put the geometry that a run would use in terms of the recorded views and cells."""
    used, recorded, kept = scan.output_scanner, scan.recorded_scanner, scan.kept_views
    angles, values = used.view_angles_deg, _fields_of(used)
    for name in ("start_deg", "arc_deg", "angles_deg"):
        values.pop(name, None)
    if recorded.angles_deg is None:
        step = (angles[-1] - angles[0]) / (kept[-1] - kept[0])
        turn = {"start_deg": angles[0] - kept[0] * step, "arc_deg": step * recorded.views}
        values |= {name: round(float(value), 10) + 0.0 for name, value in turn.items()}
    else:
        listed = recorded.view_angles_deg
        is_reversed = np.abs(listed[kept] + angles).sum() < np.abs(listed[kept] - angles).sum()
        values["angles_deg"] = ((-listed if is_reversed else listed) + 0.0).tolist()
    cells = int(found.values["detector_cells"])
    offset = unbinned_place(axis_cell(used), options.bin) - (cells - 1) / 2
    values |= {"views": recorded.views, "detector_cells": cells}
    values |= {"cell_mm": used.cell_mm / options.bin, "center_offset_cells": round(offset, 10)}
    found.values = {name: values[name] for name in Scanner.model_fields if name in values}
    found.origins, found.paths = scan.origins, scan.source_paths
    # The grid then follows the lengths, when those are edited.
    found.left_open = {
        name for name in ("image_size", "pixel_mm") if scan.origins[name] == "default"
    }
    if scan.origins["beam"] == scan.origins["cell_mm"] == "default" and used.beam != "parallel":
        found.left_open.clear()  # the paper's scanner has a grid of its own


def _fields_of(scanner: Scanner) -> dict[str, Any]:
    unused = {"start_deg", "arc_deg"} if scanner.angles_deg else set()
    if scanner.beam == "parallel":
        unused |= {*_LENGTHS[:2]}
    return scanner.model_dump(exclude=unused, exclude_none=True)
