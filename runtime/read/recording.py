"""Everything that was recorded of a scan, gathered from its files and put in one order."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions, files_among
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
from ihqsp.runtime.read.source import SINOGRAM_ORDER, Array, Layout, Request, Source, reading
from ihqsp.runtime.read.unpack import readable_by_slice


@dataclass(frozen=True)
class Recording:
    name: object  # for messages
    paths: list[Path]
    stack: Array  # [selected slices, views, cells]
    rows: list[int]  # where each selected slice is in the file
    row_count: int
    is_stack: bool
    rows_share_detector: bool  # as against slices that were scanned one by one
    scanner: Scanner
    is_counts: bool
    flat: NDArray[np.float32] | None  # [selected slices, cells]
    dark: NDArray[np.float32] | None

    def read(self, indices: range) -> NDArray[Any]:
        with reading(self.name):
            return load(Picked(self.stack, indices)) if indices else np.empty(0)

    @property
    def slice_spacing_mm(self) -> float | None:
        """At the axis, for uniformly spaced rows of one detector with square pixels."""
        steps = set(np.abs(np.diff(self.rows)).tolist()) or {1}
        if not self.rows_share_detector or self.row_count == 1 or len(steps) > 1 or 0 in steps:
            return None
        return steps.pop() * (self.scanner.cell_mm / self.scanner.magnification)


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
    paths = source.paths + files_among(options.scanner)
    fields = geometry.merge_fields(source.scanner_fields, given)
    with reading(name):
        array = without_spare_axes(source.array, name)
        layout = _find_layout(array, source, fields, options, notify)
        stack = as_stack(array, layout)
        row_count, views, cells = stack.shape
        scanner = geometry.build_scanner(fields, views, cells, name, notify)
        if geometry.describes_scanner(source.scanner_fields):
            notify(f"scanner: {geometry.describe_scanner(scanner)}")
            if "cell_mm" not in fields:
                notify("the file gives no cell size, so 1 mm stands for one cell")
        rows = select_slices(options.slices, row_count)

        means = {}
        for role, named in (("flats", options.flat), ("darks", options.dark)):
            where, frames = name, None if options.line_integrals else getattr(source, role)
            if named is not None:
                where, other = open_any(named, role)
                frames, paths = other.array, paths + other.paths
            if frames is not None:
                means[role] = mean_frame(
                    frames, layout, stack.shape, rows, f"the {role} in {where}"
                )
        selected = readable_by_slice(Picked(stack, rows), resources, notify)

    is_one_number = options.slices is not None and not {*":,"} & {*options.slices}
    is_projections = row_count > 1 and layout[0] == "views"
    return Recording(
        name=name,
        paths=list(dict.fromkeys(paths)),
        stack=selected,
        rows=rows,
        row_count=row_count,
        is_stack=len(layout) == 3 and not is_one_number,
        rows_share_detector=is_projections or source.is_cone_beam or "flats" in means,
        scanner=scanner,
        is_counts=bool(means) or options.intensity,
        flat=means.get("flats"),
        dark=means.get("darks"),
    )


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
