"""The order of the axes and the kind of beam, where nothing states them and the data settle them.

A scan cannot be opened without these two, so each candidate is opened for one slice and fitted.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from ihqsp.engine.errors import InputError
from ihqsp.runtime.estimate.choices import shows_parallel_beam
from ihqsp.runtime.estimate.fit import Fitter
from ihqsp.runtime.estimate.layout import (
    CLEAR_DRIFT,
    find_layout,
    other_layouts,
    rival_layouts,
    without_spare_axes,
)
from ihqsp.runtime.estimate.misfit import Fit
from ihqsp.runtime.estimate.sample import LEAST_VIEWS, Sample
from ihqsp.runtime.estimate.unknowns import Values, unknowns_of
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.arrays import Layout
from ihqsp.runtime.read.geometry import PAPER_CELLS, describes_scanner
from ihqsp.runtime.read.metadata import Metadata
from ihqsp.runtime.read.raw_scan import RawScan
from ihqsp.runtime.read.scan_file import reading
from ihqsp.runtime.scan.opening import open_raw_scan
from ihqsp.runtime.scan.sinograms import to_line_integrals

_PARALLEL = {"beam": "parallel"}
_EACH_CHANGE = 1.2
_CERTAIN, _PLAUSIBLE = 0.15, 0.5  # of `_Trial.doubt`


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
        scan.axis_choices or scan.other_angles or scan.parts or "drift" in scan.assumed
    ):
        from ihqsp.runtime.scan.choices import settle_choices

        if refusal := _refusal(metadata, options, admit):
            raise refusal
        settle_choices(metadata, options, notify)
    return metadata


def _with_layout_and_beam(
    metadata: Metadata, options: ScanOptions, notify: Notify, admit: Callable[[RawScan], None]
) -> Metadata:
    if metadata.problems or metadata.orbit:  # on any other orbit, no row is a sinogram
        return metadata
    scan = metadata.scan
    is_free = options.layout is None and (scan.layout is None or scan.file_pattern is not None)
    with reading(metadata.name):
        array = without_spare_axes(scan.array, metadata.name)
        first = find_layout(array, _copy(metadata), options, _ignore)
        own = _Trial(metadata, options, first, array.shape)
        others = other_layouts(array, first, metadata, is_free or bool(options.layout))
        trials = {layout: _Trial(metadata, options, layout, array.shape) for layout in others}
        # A trial reads a row of every frame, which is too much for a job that cannot be done.
        if refusal := _refusal(own.metadata, options, admit):
            others = [one for one in others if _can_run(trials[one].metadata, options, admit)]
        rivals = rival_layouts(array, first, others)
    if refusal and not rivals:
        raise refusal
    if own.has_beam and not rivals:
        return metadata
    best, fits = own, own.doubt < math.inf and own.fit and own.fit.needs_no_search
    for trial in map(trials.__getitem__, rivals):
        # An order that fits may still run along the object's length, with no turn in it.
        if best.doubt > _CERTAIN and not (fits and rivals[trial.layout] > CLEAR_DRIFT):
            best = min(best, trial, key=lambda one: one.doubt)
    if best.doubt > _PLAUSIBLE or (best is not own and best.doubt > own.doubt / 2):
        is_odd = array.shape[first.index("views")] < LEAST_VIEWS or first[-1] != "cells"
        if is_free and rivals and (is_odd or (not fits and min(rivals.values()) < CLEAR_DRIFT)):
            text = (
                f"nothing settles the order of the axes, so it is taken as [{', '.join(first)}]. "
                f"If that is wrong, name it, as in --layout {','.join(next(iter(rivals)))}"
            )
            notify(warning("layout-doubtful", text))
        return metadata
    if best is not own:
        order, is_sideways = best.layout, best.layout.index("views") == first.index("views")
        found = f"the data show [{', '.join(order)}]" + ", a horizontal axis" * is_sideways
        if options.layout is not None or (not is_free and describes_scanner(scan.fields)):
            text = f"{found}: pass --layout {','.join(order)}. That lowers the misfit"
            misfits = (
                f"from {min(own.doubt, 1):.0%} to {best.doubt:.0%} of the change between views"
            )
            notify(warning("layout-contradicted", f"{text} {misfits}"))
            return metadata
        text = f"nothing states the order of the axes, and {found}"
        mirror = ". If the frames were turned by 90 degrees, the volume is a mirror image"
        notify(note("layout-found", text + mirror * is_sideways))
        best.metadata.origins["layout"] = "data"
    if not best.has_beam:
        best.metadata.origins["beam"] = "data"
        text = "no scanner is given, and the data show a parallel beam; 1 mm stands for one cell"
        notify(note("parallel-beam-found", text))
    return best.metadata if best is not own else _with_beam_of(best, metadata)


def _with_beam_of(trial: "_Trial", metadata: Metadata) -> Metadata:
    """The first order keeps its own origin and message."""
    return replace(trial.metadata, scan=metadata.scan)


class _Trial:
    """The middle slice in one order. With no scanner, it is taken as a parallel beam."""

    def __init__(
        self, metadata: Metadata, options: ScanOptions, layout: Layout, shape: tuple[int, ...]
    ) -> None:
        lengths = dict(zip(layout, shape, strict=True))
        self.has_beam = describes_scanner(metadata.fields) or lengths["cells"] == PAPER_CELLS
        self.layout = layout
        self.metadata = _copy(metadata, layout, {} if self.has_beam else _PARALLEL)
        middle = str(lengths.get("slices", 1) // options.bin // 2)
        self._options = replace(options, layout=None, slices=middle, crop=None, roll=None)

    @cached_property
    def fit(self) -> Fit | None:
        with ExitStack() as resources, suppress(InputError):
            raw = open_raw_scan(
                _copy(self.metadata).row_by_row(), self._options, resources, _ignore
            )
            if band := to_line_integrals(raw, 0, raw.read(range(1)), self._options):
                self._sample = Sample.of_sinogram(raw.scanner, band.values[0], band.is_missing[0])
                if self._sample.can_fit:
                    given = Values.of(raw.scanner)
                    return Fitter(self._sample, given, unknowns_of(raw.scanner)).fit()
        return None

    @cached_property
    def doubt(self) -> float:
        """The misfit, over the change between views. It is about 1 if that is only noise."""
        if not (fit := self.fit) or not (self.has_beam or shows_parallel_beam(self._sample, fit)):
            return math.inf
        return max(fit.share_of_change, fit.bluntness) * _EACH_CHANGE**fit.price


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


def _can_run(metadata: Metadata, options: ScanOptions, admit: Callable[[RawScan], None]) -> bool:
    with ExitStack() as resources, suppress(InputError):
        admit(open_raw_scan(_copy(metadata), options, resources, _ignore))
        return True
    return False


def _ignore(message: str) -> None:
    """A trial says nothing."""
