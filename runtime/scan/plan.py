"""Settle the geometry that the prepared sinograms have: views, axis and grid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.checks.coverage import coverage_warning
from ihqsp.runtime.estimate import truncation, views
from ihqsp.runtime.estimate.advice import Advice
from ihqsp.runtime.estimate.axis import Axis, shift_cells
from ihqsp.runtime.estimate.rays import with_angles
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.prepare.line_integrals import LineIntegrals
from ihqsp.runtime.prepare.settle_with_gaps import settle_with_gaps
from ihqsp.runtime.scan.probes import with_object


class Plan(NamedTuple):
    kept_views: NDArray[np.intp]
    axis: Axis
    output_scanner: Scanner  # with the grid that was asked for
    scanner: Scanner  # with more pixels or cells, if the object is wider
    is_truncated: bool  # by matter outside the image
    peak: float  # of the probes
    checked: frozenset[int]  # the slices that are known to fit the working grid


class Grid(NamedTuple):
    scanner: Scanner
    is_truncated: bool
    peak: float
    holds_probes: bool


def make_plan(
    probes: dict[int, LineIntegrals], rows: list[int], advice: Advice, notify: Notify
) -> Plan:
    """`probes` are keyed by their index in `rows`."""
    is_lost = np.all([found.is_lost for found in probes.values()], axis=0)
    evidence = {rows[k]: probes[k] for k in with_object(probes)}
    scanner, axis = settle_with_gaps(evidence, is_lost, advice, notify)
    scanner, kept = keep_views(scanner, is_lost, advice.options.every, notify)
    sinograms = [found.sinogram[kept] for found in probes.values()]
    if axis.cells_per_row:
        shifts = (axis.cell - axis.at(rows[index]) for index in probes)
        sinograms = list(map(shift_cells, sinograms, shifts))
    grid = choose_grid(scanner, sinograms, advice, notify)
    checked = frozenset(probes if grid.holds_probes else ())
    return Plan(kept, axis, scanner, grid.scanner, grid.is_truncated, grid.peak, checked)


def keep_views(
    scanner: Scanner, is_lost: NDArray[np.bool_], every: int, notify: Notify
) -> tuple[Scanner, NDArray[np.intp]]:
    """The scanner of the views that are used, and their numbers."""
    angles, kept = scanner.view_angles_deg, np.arange(scanner.views)
    if views.angles_repeat(scanner):
        notify("the last view repeats the first, so it is left out")
        kept = kept[:-1]
    kept = kept[::every]
    if (lost := kept[is_lost[kept]]).size:
        notify(
            f"{'warning: ' * (len(lost) > len(kept) / 10)}left out {len(lost)} of {len(kept)} "
            f"views, which are blank or NaN; the first is view {lost[0]}"
        )
        kept = kept[~is_lost[kept]]
    if len(kept) < 2:
        raise InputError(f"--every {every} leaves only {len(kept)} of {scanner.views} views")
    if len(kept) < scanner.views or scanner.angles_deg is not None:
        scanner = with_angles(scanner, angles[kept])
    return scanner, kept


def choose_grid(scanner: Scanner, sinograms: list[Floats], advice: Advice, notify: Notify) -> Grid:
    """The cells and the pixels that these sinograms need."""
    peak = max(float(sinogram.max()) for sinogram in sinograms)
    radius_mm = max(truncation.object_radius_mm(scanner, one, peak) for one in sinograms)
    if warning := coverage_warning(scanner, radius_mm):
        notify(warning)

    cut = [sinogram for sinogram in sinograms if truncation.is_truncated(scanner, sinogram, peak)]
    is_truncated = any(truncation.needs_wider_image(scanner, sinogram, peak) for sinogram in cut)
    working, holds_probes = scanner, True
    if is_truncated:
        working = truncation.cover_detector(truncation.widen_detector(scanner, cut))
        is_stated = advice.is_counts or advice.options.line_integrals
        notify(
            "the projections are truncated, so they are extrapolated and the grid is "
            f"{working.image_size} pixels before cropping. Detail inside the field of view is "
            "right, but values may be offset"
            + ". (If these are raw counts, pass --intensity)"
            * (not is_stated)
        )
    elif any(truncation.exceeds_image(scanner, sinogram, peak) for sinogram in sinograms):
        working = truncation.widen_image(scanner, sinograms, peak)
        holds_probes = False  # a grid must stay clear of the source, so may still be too small
        notify(
            "the object is wider than the image, so it is reconstructed on "
            f"{working.image_size} pixels and cropped to {scanner.image_size}"
        )
    if cut and not is_truncated:
        if all(truncation.is_slightly_truncated(scanner, sinogram, peak) for sinogram in cut):
            working = truncation.widen_detector(working, cut)
            notify("the object leaves the detector in a few views, so they are extrapolated")
        elif not warning:
            notify("the object reaches corners of the image that some views miss, which spoils FBP")
    return Grid(working, is_truncated, peak, holds_probes)
