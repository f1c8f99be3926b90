"""The order of the axes and the kind of beam, where nothing states them and the data settle them.

A scan cannot be opened without these two, so each candidate is opened for one slice and tested.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from ihqsp.engine.errors import InputError
from ihqsp.runtime.estimate.geometry_search import GeometrySearch
from ihqsp.runtime.estimate.layout import OpenLayout, find_layout, without_spare_axes
from ihqsp.runtime.messages import Notify, note
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.arrays import Layout
from ihqsp.runtime.read.geometry import PAPER_CELLS, describes_scanner
from ihqsp.runtime.read.metadata import Metadata
from ihqsp.runtime.read.raw_scan import RawScan
from ihqsp.runtime.read.scan_file import reading
from ihqsp.runtime.scan.opening import open_raw_scan
from ihqsp.runtime.scan.sinograms import to_line_integrals

_PARALLEL = {"beam": "parallel"}


def complete_metadata(
    metadata: Metadata,
    options: ScanOptions,
    notify: Notify,
    admit: Callable[[RawScan], None] = lambda _: None,
) -> Metadata:
    """With what the data settle. Where they leave doubt, opening the scan gives the error."""
    metadata = _with_layout_and_beam(metadata, options, notify, admit)
    scan = metadata.scan
    if not metadata.problems and (
        scan.axis_choices or scan.other_angles or "drift" in scan.assumed
    ):
        from ihqsp.runtime.scan.choices import settle_choices

        if refusal := _refusal(metadata, options, admit):
            raise refusal
        settle_choices(metadata, options, notify)
    return metadata


def _with_layout_and_beam(
    metadata: Metadata, options: ScanOptions, notify: Notify, admit: Callable[[RawScan], None]
) -> Metadata:
    if metadata.problems:
        return metadata
    with reading(metadata.name):
        array = without_spare_axes(metadata.scan.array, metadata.name)
        try:
            layouts, is_open = [find_layout(array, _copy(metadata), options, _ignore)], False
        except OpenLayout as error:
            layouts, is_open = error.likely, True

    trials = []
    for layout in layouts:
        lengths = dict(zip(layout, array.shape, strict=True))
        has_beam = describes_scanner(metadata.fields) or lengths["cells"] == PAPER_CELLS
        if has_beam and not is_open:
            return metadata
        trial = _copy(metadata, layout if is_open else None, {} if has_beam else _PARALLEL)
        trials.append((trial, has_beam, lengths.get("slices", 1)))
    # A trial reads a row of every frame, which is too much for a job that cannot be done.
    refusals = [_refusal(trial, options, admit) for trial, *_ in trials]
    if all(refusals) and (refusal := next(iter(refusals), None)):
        raise refusal
    settled = []
    for trial, has_beam, slices in trials:
        search = _search_middle_slice(trial, options, slices)
        if search and (search.is_a_scan() if has_beam else search.is_parallel_beam()):
            settled.append((trial, has_beam))
    if len(settled) != 1:
        return metadata

    ((metadata, has_beam),) = settled
    if is_open:
        metadata.origins["layout"] = "data"
        order = ", ".join(metadata.scan.layout or ())
        text = f"nothing states the order of the axes, and the data show [{order}]"
        notify(note("layout-found", text))
    if not has_beam:
        metadata.origins["beam"] = "data"
        text = "no scanner is given, and the data show a parallel beam; 1 mm stands for one cell"
        notify(note("parallel-beam-found", text))
    return metadata


def _copy(
    metadata: Metadata, layout: Layout | None = None, fields: dict[str, Any] | None = None
) -> Metadata:
    """Opening a scan adds to its metadata, so each trial has its own."""
    scan = metadata.scan
    scan = replace(scan, layout=layout or scan.layout, left_out=list(scan.left_out))
    given = metadata.given | (fields or {})
    return replace(metadata, scan=scan, given=given, origins=dict(metadata.origins))


def _refusal(
    metadata: Metadata, options: ScanOptions, admit: Callable[[RawScan], None]
) -> InputError | None:
    with ExitStack() as resources, suppress(InputError):  # opening the scan says it again
        raw = open_raw_scan(_copy(metadata), options, resources, _ignore)
        try:
            admit(raw)
        except InputError as error:
            return error
    return None


def _search_middle_slice(
    metadata: Metadata, options: ScanOptions, slices: int
) -> GeometrySearch | None:
    one_slice = replace(options, slices=str(slices // options.bin // 2), crop=None)
    with ExitStack() as resources, suppress(InputError):
        raw = open_raw_scan(_copy(metadata).row_by_row(), one_slice, resources, _ignore)
        recorded = raw.read(range(1))
        if found := to_line_integrals(raw, 0, recorded, options):
            return GeometrySearch(raw.scanner, found.values[0])
    return None


def _ignore(message: str) -> None:
    """A trial says nothing."""
