"""The order of the axes and the kind of beam, where nothing states them and the data settle them.

A scan cannot be opened without these two, so each candidate is opened for one slice and tested.
"""

from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from ihqsp.engine.errors import InputError
from ihqsp.runtime.estimate.geometry_search import GeometrySearch
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.prepare.line_integrals import to_line_integrals
from ihqsp.runtime.read.geometry import PAPER_CELLS, describes_scanner
from ihqsp.runtime.read.layout import OpenLayout, without_spare_axes
from ihqsp.runtime.read.metadata import Metadata
from ihqsp.runtime.read.panel import row_by_row
from ihqsp.runtime.read.scan_file import Layout, reading
from ihqsp.runtime.scan.opening import find_layout, open_raw_scan

_PARALLEL = {"beam": "parallel"}


def complete_metadata(metadata: Metadata, options: ScanOptions, notify: Notify) -> Metadata:
    """With what the data settle. Where they leave doubt, opening the scan gives the error."""
    if metadata.problems:
        return metadata
    with reading(metadata.name):
        array = without_spare_axes(metadata.source.array, metadata.name)
        try:
            layouts, is_open = [find_layout(array, _copy(metadata), options, _ignore)], False
        except OpenLayout as error:
            layouts, is_open = error.likely, True

    settled = []
    for layout in layouts:
        lengths = dict(zip(layout, array.shape, strict=True))
        has_beam = describes_scanner(metadata.fields) or lengths["cells"] == PAPER_CELLS
        if has_beam and not is_open:
            return metadata
        trial = _copy(metadata, layout if is_open else None, {} if has_beam else _PARALLEL)
        search = _search_middle_slice(trial, options, lengths.get("slices", 1))
        if search and (search.is_a_scan() if has_beam else search.is_parallel_beam()):
            settled.append((trial, has_beam))
    if len(settled) != 1:
        return metadata

    ((metadata, has_beam),) = settled
    if is_open:
        metadata.origins["layout"] = "data"
        order = ", ".join(metadata.source.layout or ())
        notify(f"nothing states the order of the axes, and the data show [{order}]")
    if not has_beam:
        metadata.origins["beam"] = "data"
        notify("no scanner is given, and the data show a parallel beam; 1 mm stands for one cell")
    return metadata


def _copy(
    metadata: Metadata, layout: Layout | None = None, fields: dict[str, Any] | None = None
) -> Metadata:
    """Opening a scan adds to its metadata, so each trial has its own."""
    source = metadata.source
    source = replace(source, layout=layout or source.layout, left_out=list(source.left_out))
    fields = metadata.fields | (fields or {})
    return replace(metadata, source=source, fields=fields, origins=dict(metadata.origins))


def _search_middle_slice(
    metadata: Metadata, options: ScanOptions, slices: int
) -> GeometrySearch | None:
    one_slice = replace(options, slices=str(slices // options.bin // 2))
    with ExitStack() as resources, suppress(InputError):
        recording = open_raw_scan(row_by_row(_copy(metadata)), one_slice, resources, _ignore)
        recorded = recording.read(range(1))[0]
        if found := to_line_integrals(recording, 0, recorded, options.no_repair):
            return GeometrySearch(recording.scanner, found.sinogram)
    return None


def _ignore(message: str) -> None:
    """A trial says nothing."""
