"""From what a scan's files and its user state, to its raw readings in one order."""

from contextlib import ExitStack

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.prepare.binning import Binned, BinnedFrames, binned_place, binned_scanner
from ihqsp.runtime.prepare.view_shifts import Unshifted
from ihqsp.runtime.read import geometry, panel
from ihqsp.runtime.read.arrays import Flipped, Picked
from ihqsp.runtime.read.frames import mean_frame
from ihqsp.runtime.read.layout import (
    as_stack,
    check_limits,
    parse_layout,
    settle_layout,
    without_spare_axes,
)
from ihqsp.runtime.read.metadata import Metadata, name_left_out, open_any
from ihqsp.runtime.read.per_view import checked_monitor, checked_shifts
from ihqsp.runtime.read.raw_scan import RawScan
from ihqsp.runtime.read.scan_file import (
    SINOGRAM_ORDER,
    Array,
    Layout,
    reading,
)
from ihqsp.runtime.read.selection import select_slices
from ihqsp.runtime.read.unpack import readable_by_slice

_LEAST_SOURCE_TO_DETECTOR_MM = 5


def open_raw_scan(
    metadata: Metadata, options: ScanOptions, resources: ExitStack, notify: Notify
) -> RawScan:
    if metadata.problems:
        raise InputError(metadata.problems[0])
    name, source, origins = metadata.name, metadata.source, metadata.origins
    with reading(name):
        array = without_spare_axes(source.array, name)
        layout = find_layout(array, metadata, options, notify)
        stack = as_stack(array, layout)
        row_count, views, cells = stack.shape
        has_scanner = options.scanner is not None
        # `Scanner` itself names what is wrong with one that a user describes.
        is_by_user = has_scanner and geometry.describes_scanner(metadata.fields)
        if geometry.missing_lengths(metadata.fields, cells) and not is_by_user:
            name_left_out(metadata, views, notify)  # which may hold what is missing
            fields = panel.with_cone_fields(metadata, row_count)
            raise geometry.ask_for_scanner(fields, stack.shape, name, has_scanner)
        scanner = build_scanner(metadata, stack.shape, notify)
        row_mm, orbit_row = panel.rows_of(metadata, scanner.cell_mm, row_count)
        roll = panel.roll_of(metadata, options, stack.shape, notify)

        paths, frames = source.paths + geometry.scanner_files(options), {}
        for role, named in (("flats", options.flat), ("darks", options.dark)):
            if named is not None:
                where, other = open_any(named, role, options, resources, notify)
                frames[role], paths = (other.array, where), paths + other.paths
            elif getattr(source, role) is not None and not options.line_integrals:
                frames[role] = getattr(source, role), name
        is_counts = bool(frames) or options.intensity
        is_counts |= source.is_counts and not options.line_integrals
        monitor = checked_monitor(source, stack if is_counts else None, name, notify)
        shifts = checked_shifts(source, stack.shape, name)

        has_rows = source.is_cone_beam or source.row_mm is not None or "flats" in frames
        has_rows |= scanner.is_cone
        rows_share_detector = has_rows or (row_count > 1 and layout[0] == "views")
        row_bin = min(options.bin, row_count) if rows_share_detector else 1
        if options.bin > 1:
            scanner = binned_scanner(scanner, (row_bin, options.bin), origins)
        if scanner.is_cone:
            scanner = panel.place_grid(scanner, origins, notify)
        slices = select_slices(options.slices, scanner.image_slices or row_count // row_bin)
        rows = list(range(scanner.detector_rows)) or slices
        unbinned = [row * row_bin + k for row in rows for k in range(row_bin)]
        is_flipped = panel.is_flipped(metadata, row_count)
        needed = unbinned if shifts is None and not is_flipped else list(range(row_count))
        means = {
            role: mean_frame(stored, layout, stack.shape, needed, f"the {role} in {where}")
            for role, (stored, where) in frames.items()
        }
        flat, dark = means.get("flats"), means.get("darks")
        if shifts is not None:
            notify(f"undid each view's shift, of up to {np.abs(shifts).max():.3g} pixels")
            stack = unshifted = Unshifted(stack, shifts, flat, dark)
            level = np.full((len(unbinned), cells), unshifted.flat_level, np.float32)
            flat, dark = None if flat is None else level, None
        if is_flipped:
            notify("the rows are taken in reverse, so that the volume is no mirror image")
            stack = Flipped(stack)
            flat, dark = (None if one is None else one[::-1][unbinned] for one in (flat, dark))
        selected = readable_by_slice(Picked(stack, unbinned), resources, notify)
        if options.bin > 1:
            binning = BinnedFrames if scanner.is_cone else Binned
            selected = binned = binning(selected, (row_bin, options.bin), is_counts, flat, dark)
            flat, dark = binned.flat, binned.dark
            notify(
                f"binned {row_count} x {cells} pixels to {row_count // row_bin} x "
                f"{scanner.detector_cells}; slice and cell numbers count the bins"
            )
    name_left_out(metadata, views, notify)
    is_one_number = options.slices is not None and not {*":,"} & {*options.slices}
    return RawScan(
        name=name,
        paths=list(dict.fromkeys(paths)),
        stack=selected,
        rows=rows,
        slices=slices,
        row_count=row_count // row_bin,
        row_mm=row_mm * row_bin,
        orbit_row=binned_place(orbit_row, row_bin),
        roll=roll,
        is_stack=(len(layout) == 3 or scanner.is_cone) and not is_one_number,
        rows_share_detector=rows_share_detector,
        scanner=scanner,
        origins=origins,
        is_counts=is_counts,
        flat=flat,
        dark=dark,
        monitor=monitor,
    )


def build_scanner(metadata: Metadata, shape: tuple[int, ...], notify: Notify) -> Scanner:
    rows, _, cells = shape
    source, fields = metadata.source, panel.with_cone_fields(metadata, rows)
    if source.axis_cell is not None:
        fields.setdefault("center_offset_cells", source.axis_cell - (cells - 1) / 2)
    scanner = geometry.build_scanner(fields, shape, metadata.name, notify)
    if geometry.describes_scanner(source.scanner_fields) and "cell_mm" not in fields:
        notify("the file gives no cell size, so 1 mm stands for one cell")
    to_detector = source.scanner_fields.get("source_to_detector_mm", np.inf)
    if scanner.source_to_detector_mm == to_detector < _LEAST_SOURCE_TO_DETECTOR_MM:
        notify(
            f"warning: the file puts the detector only {to_detector:g} mm from the source. If its "
            "lengths are in metres, give them in mm in a scanner file"
        )
    return scanner


def find_layout(array: Array, metadata: Metadata, options: ScanOptions, notify: Notify) -> Layout:
    source, fields = metadata.source, metadata.fields
    if options.layout is not None:
        layout = parse_layout(options.layout, array.shape)
    elif source.layout is not None and len(source.layout) == len(array.shape):
        layout = source.layout
    else:
        paper_cells = None if geometry.describes_scanner(fields) else geometry.PAPER_CELLS
        layout = settle_layout(array, geometry.known_lengths(fields), paper_cells, notify)
        if layout != SINOGRAM_ORDER[-len(layout) :]:
            notify(f"nothing states the order of the axes, and they fit [{', '.join(layout)}]")
            metadata.origins["layout"] = "data"
    check_limits(array.shape, layout)
    if array.shape[layout.index("views")] < 2 or array.shape[layout.index("cells")] < 2:
        raise InputError("a scan needs at least 2 views and 2 cells; check --layout")
    return layout
