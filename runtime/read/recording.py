"""Everything that was recorded of a scan, gathered from its files and put in one order."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions, files_among
from ihqsp.runtime.origins import Origins, is_stated, origins_of
from ihqsp.runtime.read import geometry
from ihqsp.runtime.read.arrays import Picked, load
from ihqsp.runtime.read.formats import open_source
from ihqsp.runtime.read.frames import mean_frame
from ihqsp.runtime.read.layout import (
    as_stack,
    check_limits,
    parse_layout,
    settle_layout,
    without_spare_axes,
)
from ihqsp.runtime.read.memory import in_memory
from ihqsp.runtime.read.selection import select_slices
from ihqsp.runtime.read.shifts import Unshifted
from ihqsp.runtime.read.source import (
    SINOGRAM_ORDER,
    Absent,
    Array,
    Layout,
    Request,
    Source,
    reading,
)
from ihqsp.runtime.read.unpack import readable_by_slice


@dataclass(frozen=True)
class Recording:
    name: object  # for messages
    paths: list[Path]
    stack: Array  # [selected slices, views, cells]
    rows: list[int]  # where each selected slice is in the file
    row_count: int
    row_mm: float  # at the detector
    orbit_row: float  # the row that is level with the source
    is_stack: bool
    rows_share_detector: bool  # as against slices that were scanned one by one
    scanner: Scanner
    origins: Origins  # preparation sets "data" for what it finds there
    is_counts: bool
    flat: Floats | None  # [selected slices, cells]
    dark: Floats | None
    monitor: NDArray[np.float64] | None  # the beam in each view, over that in the flats

    def read(self, indices: range) -> NDArray[Any]:
        if not indices:
            return np.empty(0)
        with reading(self.name):
            values = load(Picked(self.stack, indices))
        if self.monitor is None:
            return values
        dark = np.float32(0) if self.dark is None else self.dark[indices, None]
        return dark + (values - dark) / self.monitor[:, None].astype(np.float32)

    @property
    def slice_spacing_mm(self) -> float | None:
        """At the axis, for uniformly spaced rows of one detector."""
        steps = set(np.abs(np.diff(self.rows)).tolist()) or {1}
        if not self.rows_share_detector or self.row_count == 1 or len(steps) > 1 or 0 in steps:
            return None
        return steps.pop() * (self.row_mm / self.scanner.magnification)


def open_recording(
    data: Any, options: ScanOptions, resources: ExitStack, notify: Notify
) -> Recording:
    def open_any(given: Any, role: str) -> tuple[object, Source]:
        for path in files_among(given):
            return path, open_source(Request(path, resources, notify, options, role))
        if role == "data" and (
            options.key or options.shape or options.dtype or options.header_bytes
        ):
            raise InputError("key, shape, dtype and header_bytes are for files, not for an array")
        return "the array", Source(in_memory(given, role))

    has_frames = options.flat is not None or options.dark is not None
    if options.line_integrals and (options.intensity or has_frames):
        raise InputError("--line-integrals contradicts --intensity, --flat and --dark; choose one")
    given = geometry.given_fields(options)
    name, source = open_any(data, "data")
    if isinstance(source.array, Absent):
        raise InputError(source.array.problem)
    paths = source.paths + files_among(options.scanner)
    fields = geometry.merge_fields(source.scanner_fields, given)
    origins = _origins(source, given, options)
    with reading(name):
        array = without_spare_axes(source.array, name)
        layout = _find_layout(array, source, fields, options, notify)
        if not is_stated(origins, "layout") and layout != SINOGRAM_ORDER[-len(layout) :]:
            origins["layout"] = "data"
        stack = as_stack(array, layout)
        row_count, views, cells = stack.shape
        if source.axis_cell is not None:
            fields.setdefault("center_offset_cells", source.axis_cell - (cells - 1) / 2)
        scanner = geometry.build_scanner(fields, views, cells, name, notify)
        if geometry.describes_scanner(source.scanner_fields) and "cell_mm" not in fields:
            notify("the file gives no cell size, so 1 mm stands for one cell")
        rows = select_slices(options.slices, row_count)
        shifts = _shifts(source, stack.shape, name)

        means = {}
        for role, named in (("flats", options.flat), ("darks", options.dark)):
            where, frames = name, None if options.line_integrals else getattr(source, role)
            if named is not None:
                where, other = open_any(named, role)
                frames, paths = other.array, paths + other.paths
            if frames is not None:
                needed = rows if shifts is None else list(range(row_count))
                means[role] = mean_frame(
                    frames, layout, stack.shape, needed, f"the {role} in {where}"
                )
        flat, dark = means.get("flats"), means.get("darks")
        if shifts is not None:
            notify(f"undid each view's shift, of up to {np.abs(shifts).max():.3g} pixels")
            stack = unshifted = Unshifted(stack, shifts, flat, dark)
            level = np.full((len(rows), cells), unshifted.flat_level, np.float32)
            flat, dark = None if flat is None else level, None
        selected = readable_by_slice(Picked(stack, rows), resources, notify)

    is_counts = bool(means) or options.intensity
    is_counts |= source.is_counts and not options.line_integrals
    monitor = _monitor(source, views, is_counts, name, notify)
    if source.left_out:
        notify(f"not used from the file: {'; '.join(source.left_out)}")
    is_one_number = options.slices is not None and not {*":,"} & {*options.slices}
    is_projections = row_count > 1 and layout[0] == "views"
    has_rows = source.is_cone_beam or source.row_mm is not None
    return Recording(
        name=name,
        paths=list(dict.fromkeys(paths)),
        stack=selected,
        rows=rows,
        row_count=row_count,
        row_mm=_row_mm(source, scanner),
        orbit_row=(row_count - 1) / 2 if source.orbit_row is None else source.orbit_row,
        is_stack=len(layout) == 3 and not is_one_number,
        rows_share_detector=is_projections or has_rows or "flats" in means,
        scanner=scanner,
        origins=origins,
        is_counts=is_counts,
        flat=flat,
        dark=dark,
        monitor=monitor,
    )


def _origins(source: Source, given: dict[str, Any], options: ScanOptions) -> Origins:
    def named(**values: object) -> set[str]:
        return {name for name, value in values.items() if value is not None}

    in_file = named(center_offset_cells=source.axis_cell, layout=source.layout)
    flags = named(
        center_offset_cells=options.center, layout=options.layout, direction=options.reverse or None
    )
    origins = origins_of(in_file | {*source.scanner_fields} - source.assumed, flags | {*given})
    if "direction" in source.assumed and origins["direction"] == "file":
        origins["direction"] = "default"
    if options.center == "auto":
        origins["center_offset_cells"] = "data"
    return origins


def _row_mm(source: Source, scanner: Scanner) -> float:
    """A user who corrects the cell size keeps the shape of the file's pixels."""
    if source.row_mm is None:
        return scanner.cell_mm
    return source.row_mm * scanner.cell_mm / source.scanner_fields.get("cell_mm", scanner.cell_mm)


def _per_view(values: NDArray[np.float64], views: int, what: str) -> NDArray[np.float64]:
    if values.shape != (views,):
        raise InputError(f"{what} have {values.size} values for {views} views; is it damaged?")
    if not np.isfinite(values).all():
        raise InputError(f"{what} hold NaN or infinite values; is the file damaged?")
    return values


def _shifts(source: Source, shape: tuple[int, ...], name: object) -> NDArray[np.float64] | None:
    """[views, 2]: rows, then cells. None if no view is shifted."""
    _, views, cells = shape
    shifts = np.zeros((views, 2))
    for column, values in enumerate((source.row_shifts, source.cell_shifts)):
        if values is not None:
            shifts[:, column] = _per_view(values, views, f"the shifts in {name}")
    if np.abs(shifts).max() > max(cells, shape[0]):
        raise InputError(
            f"{name} shifts a view by {np.abs(shifts).max():.4g} pixels, which is off its "
            "detector; is the file damaged?"
        )
    return shifts if shifts.any() else None


def _monitor(
    source: Source, views: int, is_counts: bool, name: object, notify: Notify
) -> NDArray[np.float64] | None:
    if source.monitor is None:
        return None
    beam = _per_view(source.monitor, views, f"the beam monitor's readings in {name}")
    if not is_counts or not 1e-3 < beam.min() <= beam.max() < 1e3:
        reason = "reads nothing in some frames" if is_counts else "applies only to counts"
        source.left_out.append(f"the beam monitor, which {reason}")
        return None
    if np.all(beam == 1):
        return None
    notify(f"divided the counts by the beam monitor, from {beam.min():.3g} to {beam.max():.3g}")
    return beam


def _find_layout(
    array: Array, source: Source, fields: dict[str, Any], options: ScanOptions, notify: Notify
) -> Layout:
    if options.layout is not None:
        layout = parse_layout(options.layout, array.shape)
    elif source.layout is not None and len(source.layout) == len(array.shape):
        layout = source.layout
    else:
        paper_cells = None if geometry.describes_scanner(fields) else geometry.PAPER_CELLS
        layout = settle_layout(array, geometry.known_lengths(fields), paper_cells)
        if layout != SINOGRAM_ORDER[-len(layout) :]:
            notify(f"the axes are read as [{', '.join(layout)}], which fits the scanner")
    check_limits(array.shape, layout)
    if array.shape[layout.index("views")] < 2 or array.shape[layout.index("cells")] < 2:
        raise InputError("a scan needs at least 2 views and 2 cells; check --layout")
    return layout
