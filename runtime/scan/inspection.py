"""All that is known of a scan's geometry, also when that is too little to reconstruct it."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.orbit import stated_heights_mm
from ihqsp.engine.scanner import Scanner
from ihqsp.engine.scanner_checks import ORBIT_FIELDS
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.layout import find_layout, without_spare_axes
from ihqsp.runtime.estimate.rays import axis_cell, with_axis
from ihqsp.runtime.messages import Message, Notify, note
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.prepare.binning import unbinned_place
from ihqsp.runtime.read import geometry
from ihqsp.runtime.read.arrays import Layout, fully_opened
from ihqsp.runtime.read.metadata import Metadata, name_left_out
from ihqsp.runtime.read.origins import Origins, origin_of_angles
from ihqsp.runtime.read.scan_file import DISTANCES, Absent, reading
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.scan.opening import open_metadata, stated_paths
from ihqsp.runtime.scan.unstated import complete_metadata

_FOLLOWING = (
    "image_size",
    "pixel_mm",
    "row_mm",
    "image_slices",
    "slice_mm",
    "center_offset_slices",
)


@dataclass
class Inspection:
    contents: str  # the array, in words
    values: dict[str, Any]  # a scanner's fields, for all views and no binning; None if missing
    origins: Origins
    paths: list[Path]
    missing: list[str]
    left_open: set[str] = field(default_factory=set)  # shown, but a scanner file must not fix them
    rows: int = 1  # of the detector, before any binning
    roll_deg: float = 0  # which is no field of a scanner
    scan: Scan | None = None  # closed; None if something is missing
    error: InputError | None = None  # why a scan that lacks nothing cannot be used

    def origin_of(self, name: str) -> str:
        if self.values[name] is None:
            return "missing"
        is_angles = name in ("arc_deg", "angles_deg")
        return origin_of_angles(self.origins) if is_angles else self.origins[name]


def inspect_scan(data: Any, options: ScanOptions, notify: Notify, clock: Clock) -> Inspection:
    said: list[Message] = []
    with ExitStack() as resources:
        metadata = open_metadata(data, options, resources, said.append)
        metadata = complete_metadata(metadata, options, said.append)
        with reading(metadata.name):
            found = _from_metadata(metadata, options, said.append)
    if not (found.missing or found.error):
        try:
            with Scan(
                data, replace(options, no_resample=False, align=False), notify, clock
            ) as scan:
                found.scan = scan
                _settle(found, scan, options, notify)
        except InputError as error:
            found.error = error
        return found
    for message in said:
        notify(message)
    return found


def _from_metadata(metadata: Metadata, options: ScanOptions, notify: Notify) -> Inspection:
    scan, origins = metadata.scan, metadata.origins
    array, contents = scan.array, "no projections"
    layout: Layout = scan.layout or ()
    if not isinstance(array, Absent):
        array = without_spare_axes(fully_opened(array, Clock().progress), metadata.name)
        layout = find_layout(array, metadata, options, notify)
        shape = " x ".join(f"{n} {axis}" for n, axis in zip(array.shape, layout, strict=True))
        frames = [role for role in ("flats", "darks") if getattr(scan, role) is not None]
        contents = f"{shape} (order: {origins['layout']}) of {array.dtype.name}"
        contents += f", with {' and '.join(frames)}" * bool(frames)
    lengths = dict(zip(layout, array.shape, strict=False))
    name_left_out(metadata, lengths.get("views", 0), notify)
    sizes = {"views": lengths.get("views"), "detector_cells": lengths.get("cells")}
    rows = lengths.get("slices", 1)
    fields: dict[str, Any] = {name: size for name, size in sizes.items() if size}
    fields |= geometry.scanner_fields(metadata, rows)
    fields = _with_flags(fields, metadata, options)
    paths = stated_paths(metadata, options)
    found = Inspection(contents, {}, origins, paths, list(metadata.problems))
    found.rows = rows
    if (
        roll := geometry.roll_of(metadata, options, (rows, 0, 0), lambda _: None)
    ) and roll.has_sign:
        found.roll_deg = roll.degrees

    if needed := _needed(fields):
        parallel = ". A parallel beam needs only --scanner parallel" * ("beam" in needed)
        found.missing.append(f"{', '.join(needed)}; to be given in a scanner file{parallel}")
        fields |= dict.fromkeys(needed)
    elif found.missing and {*sizes} <= {*fields} and geometry.describes_scanner(fields):
        try:
            complete = _fields_of(Scanner(**fields))
            fields, found.left_open = complete, {*complete} - {*fields}
        except InputError as error:
            found.error = error
    names = filter(fields.__contains__, Scanner.model_fields)
    found.values = {name: np.asarray(fields[name]).tolist() for name in names}
    return found


def _needed(fields: dict[str, Any]) -> list[str]:
    missing = geometry.missing_lengths(fields, fields.get("detector_cells"))
    may_be_parallel = not {"beam", *DISTANCES} & {*fields}
    return ["beam", *missing] if missing and may_be_parallel else missing


def _with_flags(fields: dict[str, Any], metadata: Metadata, options: ScanOptions) -> dict[str, Any]:
    """The axis and the direction, as far as they can be known with no projection read."""
    axis = None if "center_offset_cells" in fields else metadata.scan.axis_cell
    if options.center is not None:
        fields.pop("center_offset_cells", None)
        axis = None
        if options.center != "auto" and not options.crop:
            axis = unbinned_place(float(options.center), options.bin)
    if axis is not None and "detector_cells" in fields:
        fields["center_offset_cells"] = axis - (fields["detector_cells"] - 1) / 2
    elif options.center is not None:
        metadata.origins["center_offset_cells"] = "default"
    if options.reverse and "angles_deg" not in fields:
        fields.setdefault("arc_deg", 180.0 if fields.get("beam") == "parallel" else 360.0)
    turned = {"angles_deg", "start_deg", "arc_deg"} & {*fields} if options.reverse else ()
    return fields | {name: np.negative(fields[name]) for name in turned}


def _settle(found: Inspection, scan: Scan, options: ScanOptions, notify: Notify) -> None:
    """Put the geometry that a run would use in terms of the recorded views and cells."""
    used, recorded, part = scan.output_scanner, scan.recorded_scanner, scan.selection
    if used.view_vectors:
        return _settle_vectors(found, scan, options)
    views, kept = int(found.values["views"]), np.array(part.views)[scan.kept_views]
    angles, values = used.view_angles_deg, _fields_of(used)
    for name in ("start_deg", "arc_deg", "angles_deg"):
        values.pop(name, None)
    if "angles_deg" not in found.values:
        step = (angles[-1] - angles[0]) / (kept[-1] - kept[0])
        turn = {"start_deg": angles[0] - kept[0] * step, "arc_deg": step * views}
        values |= {name: round(float(value), 10) + 0.0 for name, value in turn.items()}
    else:
        listed = np.array(found.values["angles_deg"])
        is_reversed = np.abs(listed[kept] + angles).sum() < np.abs(listed[kept] - angles).sum()
        values["angles_deg"] = ((-listed if is_reversed else listed) + 0.0).tolist()
    if not used.is_circular:  # for all the views, with the signs that the data gave
        values = {name: one for name, one in values.items() if name not in ORBIT_FIELDS}
        values |= _signed_orbit(found.values, values, used, kept)
    cells = int(found.values["detector_cells"])
    offset = part.cells.start + unbinned_place(axis_cell(used), options.bin) - (cells - 1) / 2
    values |= {"views": views, "detector_cells": cells}
    values |= {"cell_mm": used.cell_mm / options.bin, "center_offset_cells": round(offset, 10)}
    if used.is_cone:  # before any dead rows are left out
        row_bin = min(options.bin, len(part.rows))
        row = part.rows.start + unbinned_place(scan.orbit_row, row_bin)
        offset = row - (found.rows - 1) / 2
        values |= {"detector_rows": found.rows, "row_mm": recorded.row_mm / row_bin}
        values["center_offset_rows"], found.roll_deg = round(offset, 10), scan.roll_deg
    found.values = {name: values[name] for name in Scanner.model_fields if name in values}
    found.origins, found.paths = scan.origins, scan.protected_paths
    # The grid then follows the lengths, when those are edited.
    found.left_open = {name for name in _FOLLOWING if scan.origins[name] == "default"}
    if scan.roll_deg and scan.origins["roll"] != "file":
        text = f"a scanner file cannot hold the roll, so use it with --roll={scan.roll_deg:g}"
        notify(note("not-in-scanner-file", text))
    if scan.is_axis_tilted:  # which no field describes
        found.left_open.add("center_offset_cells")
        text = "a scanner file cannot hold a tilted axis, so use it together with --center auto"
        notify(note("not-in-scanner-file", text))
    if scan.origins["beam"] == scan.origins["cell_mm"] == "default" and used.beam != "parallel":
        found.left_open -= {"image_size", "pixel_mm"}  # the paper's scanner has a grid of its own


def _signed_orbit(
    stated: dict[str, Any], circle: dict[str, Any], used: Scanner, kept: np.ndarray
) -> dict[str, Any]:
    travel = {name: stated[name] for name in ORBIT_FIELDS[:2] if stated.get(name)}
    whole = Scanner(**circle | travel | {"views": stated["views"], "tilt_deg": used.tilt_deg})
    rises = np.diff(stated_heights_mm(whole)[kept]) @ np.diff(stated_heights_mm(used))
    signed = {name: np.multiply(one, np.sign(rises)).tolist() for name, one in travel.items()}
    return signed | ({"tilt_deg": used.tilt_deg} if used.tilt_deg else {})


def _settle_vectors(found: Inspection, scan: Scan, options: ScanOptions) -> None:
    """They stay as they are stated, but for an axis from the data or a flag."""
    whole = Scanner(**{k: v for k, v in found.values.items() if k != "center_offset_cells"})
    if options.center is not None:
        axis = unbinned_place(axis_cell(scan.output_scanner), options.bin)
        whole = with_axis(whole, scan.selection.cells.start + axis)
    found.values = _fields_of(whole)
    found.values["view_vectors"] = np.array(whole.view_vectors).tolist()
    found.origins, found.paths = scan.origins, scan.protected_paths
    found.left_open = {name for name in _FOLLOWING if scan.origins[name] == "default"}


def _fields_of(scanner: Scanner) -> dict[str, Any]:
    unused = {"start_deg", "arc_deg"} if scanner.angles_deg else set()
    if scanner.beam == "parallel":
        unused |= {*DISTANCES}
    return scanner.model_dump(exclude=unused, exclude_none=True)
