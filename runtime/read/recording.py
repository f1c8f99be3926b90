"""Everything that was recorded of a scan, gathered from its files and put in one order."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.read import geometry
from ihqsp.runtime.read.arrays import Picked, take
from ihqsp.runtime.read.formats import open_source
from ihqsp.runtime.read.frames import mean_frame
from ihqsp.runtime.read.layout import (
    as_stack,
    check_limits,
    parse_layout,
    settle_layout,
    without_spare_axes,
)
from ihqsp.runtime.read.selection import select_slices
from ihqsp.runtime.read.source import (
    SINOGRAM_ORDER,
    Array,
    Layout,
    Notify,
    Request,
    Source,
    reading,
)
from ihqsp.runtime.read.unpack import readable_by_slice
from ihqsp.runtime.scan_options import ScanOptions


@dataclass(frozen=True)
class Recording:
    paths: list[Path]
    stack: Array  # [selected slices, views, cells]
    rows: list[int]  # where each selected slice is in the file
    row_count: int
    is_stack: bool
    rows_share_detector: bool  # as against slices that were scanned one by one
    scanner: Scanner
    flat: NDArray[np.float32] | None  # [selected slices, cells]
    dark: NDArray[np.float32] | None

    def read(self, start: int, stop: int) -> NDArray[Any]:
        with reading(self.paths[0]):
            return take(self.stack, 0, slice(start, stop))


def open_recording(
    path: Path, options: ScanOptions, resources: ExitStack, notify: Notify
) -> Recording:
    given = {}
    if options.scanner is not None:
        from ihqsp.engine.scanner_file import read_scanner_fields

        given = read_scanner_fields(Path(options.scanner))
    if options.image_size is not None:
        given["image_size"] = options.image_size
    source = open_source(Request(path, resources, notify, options.key, options.decimal), options)
    paths = source.paths + ([Path(options.scanner)] if options.scanner else [])
    fields = geometry.merge_fields(source.scanner_fields, given)
    with reading(path):
        array = without_spare_axes(source.array, path)
        layout = _find_layout(array, source, fields, options, notify)
        stack = as_stack(array, layout)
        row_count, views, cells = stack.shape
        scanner = geometry.build_scanner(fields, views, cells, path, notify)
        if geometry.describes_scanner(source.scanner_fields):
            notify(f"scanner: {geometry.describe_scanner(scanner)}")
            if "cell_mm" not in fields:
                notify("the file gives no cell size, so 1 mm stands for one cell")
        rows = select_slices(options.slices, row_count)

        means = {}
        for role, name in (("flats", options.flat), ("darks", options.dark)):
            frames = None if options.line_integrals else getattr(source, role)
            if name is not None:
                request = Request(Path(name), resources, notify, None, options.decimal, role)
                other = open_source(request, options)
                frames = other.array
                paths += other.paths
            if frames is not None:
                where = f"the {role} in {name or path}"
                means[role] = mean_frame(frames, layout, stack.shape, rows, where)
        selected = readable_by_slice(Picked(stack, rows), resources, notify)

    is_one_number = options.slices is not None and not {*":,"} & {*options.slices}
    is_projections = row_count > 1 and layout[0] == "views"
    return Recording(
        paths=list(dict.fromkeys(paths)),
        stack=selected,
        rows=rows,
        row_count=row_count,
        is_stack=len(layout) == 3 and not is_one_number,
        rows_share_detector=is_projections or source.is_cone_beam or "flats" in means,
        scanner=scanner,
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
