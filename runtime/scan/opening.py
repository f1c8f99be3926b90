"""From what a scan's files and its user state, to its raw readings in one order."""

import math
from contextlib import ExitStack
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles
from ihqsp.runtime.clock import Progress
from ihqsp.runtime.estimate.conventions import settle_conventions
from ihqsp.runtime.estimate.layout import find_layout, is_sinogram, without_spare_axes
from ihqsp.runtime.messages import Notify, note
from ihqsp.runtime.options import ScanOptions, files_among
from ihqsp.runtime.prepare.binning import Binned, binned_scanner
from ihqsp.runtime.prepare.coarser import binned_place
from ihqsp.runtime.prepare.view_shifts import checked_monitor, checked_shifts, unshifted
from ihqsp.runtime.read import geometry
from ihqsp.runtime.read.arrays import as_stack, cut, fully_opened, picked
from ihqsp.runtime.read.frames import mean_frame
from ihqsp.runtime.read.metadata import (
    Metadata,
    name_left_out,
    open_any,
    read_metadata,
    scanner_files,
)
from ihqsp.runtime.read.raw_scan import RawScan, Readings, select_slices
from ihqsp.runtime.read.scan_file import Request, ScanFile, reading
from ihqsp.runtime.read.selection import Selection, select, selected_scanner
from ihqsp.runtime.read.unpack import readable_by_slice


def open_metadata(
    data: Any, options: ScanOptions, resources: ExitStack, notify: Notify
) -> Metadata:
    metadata = read_metadata(data, options, resources, notify, is_sinogram)
    with reading(metadata.name):
        settle_conventions(metadata, notify)
    return metadata


def open_raw_scan(
    metadata: Metadata,
    options: ScanOptions,
    resources: ExitStack,
    notify: Notify,
    progress: Progress = lambda *_: None,
) -> RawScan:
    """Reads only a small sample, so that a job can still be refused at once."""
    if metadata.problems:
        raise InputError(metadata.problems[0])
    name, scan, origins = metadata.name, metadata.scan, metadata.origins
    with reading(name):
        array = without_spare_axes(scan.array, name)
        layout = find_layout(array, metadata, options, notify)
        stored = as_stack(array, layout)
        row_count, views, cells = shape = stored.shape
        scanner = geometry.build_scanner(metadata, shape, options.scanner is not None, notify)
        is_flipped = scan.flips_rows and scanner.is_cone
        row_mm, orbit_row = geometry.rows_of(metadata, scanner.cell_mm, row_count, is_flipped)
        roll = geometry.roll_of(metadata, options, shape, notify)
        frames = _open_frames(metadata, options, resources, notify)
        is_counts = bool(frames) or options.intensity
        is_counts |= scan.is_counts and not options.line_integrals
        monitor = checked_monitor(scan, stored if is_counts else None, name, notify)
        monitor = _with_exposure(monitor, scan, frames, views, notify)
    shifts = checked_shifts(scan, shape, name)
    if options.no_resample and not scanner.detector_rows:
        raise InputError('--no-resample needs rows and slices, as with beam = "cone-flat"')
    roll_deg = roll.degrees if roll and roll.has_sign and options.corrects("roll") else 0.0
    is_general = options.no_resample or scanner.view_vectors
    if is_general and (roll_deg or shifts is not None):
        moves = None if shifts is None else shifts * [-1 if is_flipped else 1, 1]
        scanner = geometry.with_moved_detector(scanner, roll_deg, moves)
        what = [f"a roll of {roll_deg:.3g} degrees"] * bool(roll_deg)
        what += [] if shifts is None else [f"shifts of up to {np.abs(shifts).max():.3g} pixels"]
        notify(
            note("in-geometry", f"the geometry holds {' and '.join(what)}; no frame is resampled")
        )
        roll, shifts = None if roll_deg else roll, None

    has_flat_frames = "flats" in frames and math.prod(frames["flats"][1].array.shape) > 1
    has_rows = scanner.is_cone or scan.is_cone or scan.row_mm is not None or has_flat_frames
    rows_share_detector = has_rows or (row_count > 1 and layout[0] == "views")
    kept = _selection(options, shape, notify)
    kept = kept.upside_down(row_count) if is_flipped else kept
    scanner, kept_rows = selected_scanner(scanner, kept, origins), len(kept.rows)
    row_bin = min(options.bin, kept_rows) if rows_share_detector else 1
    if options.bin > 1:
        scanner = binned_scanner(scanner, (row_bin, options.bin), origins)
    scanner = geometry.place_grid(scanner, origins, kept_rows < row_count, notify)
    slices = select_slices(options.slices, scanner.image_slices or kept_rows // row_bin)
    rows = list(range(scanner.detector_rows)) or slices
    unbinned = [kept.rows[row * row_bin + k] for row in rows for k in range(row_bin)]
    if shifts is not None:
        text = f"undid each view's shift, of up to {np.abs(shifts).max():.3g} pixels"
        notify(note("shifts-undone", text))
    if is_flipped:
        text = "the rows are taken in reverse, so that the volume is no mirror image"
        notify(note("rows-reversed", text))
        unbinned = [row_count - 1 - row for row in unbinned]
    if options.bin > 1:
        text = (
            f"binned {kept_rows} x {len(kept.cells)} pixels to {kept_rows // row_bin} x "
            f"{scanner.detector_cells}; slice and cell numbers count the bins"
        )
        notify(note("binned", text))
    name_left_out(metadata, views, notify)

    @cache
    @reading(name)
    def load() -> Readings:
        stack = as_stack(without_spare_axes(fully_opened(scan.array, progress), name), layout)
        needed = unbinned if shifts is None else list(range(row_count))
        means = {
            role: mean_frame(one.array, layout, shape, needed, f"the {role} in {where}", progress)
            for role, (where, one) in frames.items()
        }
        flat, dark = means.get("flats"), means.get("darks")
        if shifts is not None:
            stack, flat, dark = unshifted(Readings(stack, flat, dark), shifts)
            flat = None if flat is None else flat[unbinned]
        stack = picked(stack, unbinned)
        if (len(kept.views), len(kept.cells)) != (views, cells):
            stack = cut(stack, (range(len(unbinned)), kept.views, kept.cells))
            flat, dark = (None if one is None else one[:, kept.cells] for one in (flat, dark))
        stack = readable_by_slice(stack, resources, notify, progress)
        if options.bin == 1:
            return Readings(stack, flat, dark)
        binned = Binned(
            Readings(stack, flat, dark), (row_bin, options.bin), is_counts, scanner.is_cone, options
        )
        return Readings(binned, binned.flat, binned.dark)

    named = [path for _, one in frames.values() for path in one.paths]
    paths = list(dict.fromkeys(scan.paths + named))
    is_one_number = options.slices is not None and not {*":,"} & {*options.slices}
    return RawScan(
        name=name,
        paths=paths,
        protected_paths=paths + scanner_files(options) + stated_paths(metadata, options),
        load=load,
        dtype=stored.dtype,
        rows=rows,
        slices=slices,
        kept=kept,
        row_count=kept_rows // row_bin,
        file_views=views,
        row_mm=row_mm * row_bin,
        orbit_row=binned_place(orbit_row - kept.rows.start, row_bin),
        roll=roll,
        is_stack=3 in (len(layout), len(scanner.image_shape)) and not is_one_number,
        rows_share_detector=rows_share_detector,
        scanner=scanner,
        origins=origins,
        is_counts=is_counts,
        monitor=None if monitor is None else monitor[kept.views],
    )


def _selection(options: ScanOptions, shape: tuple[int, ...], notify: Notify) -> Selection:
    kept = select(options, shape)
    if options.crop:
        text = (
            f"kept cells {kept.cells[0]} to {kept.cells[-1]} and rows {kept.rows[0]} to "
            f"{kept.rows[-1]}; slice and cell numbers count from the first that is kept"
        )
        notify(note("cropped", text))
    return kept


def _with_exposure(
    monitor: Doubles | None,
    scan: ScanFile,
    frames: dict[str, tuple[object, ScanFile]],
    views: int,
    notify: Notify,
) -> Doubles | None:
    """Flats with another exposure than the views act as a beam of another strength."""
    flats_s = frames["flats"][1].exposure_s if "flats" in frames else None
    if not (scan.exposure_s and flats_s) or math.isclose(scan.exposure_s, flats_s, rel_tol=1e-3):
        return monitor
    if not 1e-3 < (ratio := scan.exposure_s / flats_s) < 1e3:
        scan.left_out.append(f"the flats' exposure of {flats_s:g} s, which cannot be right")
        return monitor
    text = f"the flats were exposed for {flats_s:g} s, so they are scaled to {scan.exposure_s:g} s"
    notify(note("flats-scaled", text))
    return ratio * (np.ones(views) if monitor is None else monitor)


def stated_paths(metadata: Metadata, options: ScanOptions) -> list[Path]:
    """All that the user or the scan's own files name, used or not."""
    scan = metadata.scan
    named = files_among(options.flat, options.dark) + scanner_files(options)
    named += [metadata.name] if isinstance(metadata.name, Path) else []
    return [*scan.paths, *chain(*scan.frame_paths.values()), *named]


def _open_frames(
    metadata: Metadata, options: ScanOptions, resources: ExitStack, notify: Notify
) -> dict[str, tuple[object, ScanFile]]:
    """The user's flats and darks, or else the file's, with their names in messages."""
    scan, frames = metadata.scan, {}
    for role, named in (("flats", options.flat), ("darks", options.dark)):
        if named is not None:
            frames[role] = open_any(named, Request(Path(), resources, notify, options, role))
        elif (own := getattr(scan, role)) is not None and not options.line_integrals:
            paths = scan.frame_paths.get(role, [])
            frames[role] = metadata.name, ScanFile(own, paths, exposure_s=scan.flat_exposure_s)
    return frames
