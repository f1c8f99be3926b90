"""Settle the geometry that the prepared sinograms have: views, axis and grid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.prepare import truncation, views
from ihqsp.runtime.prepare.line_integrals import LineIntegrals
from ihqsp.runtime.prepare.rays import axis_cell, with_angles, with_axis


class Plan(NamedTuple):
    kept_views: NDArray[np.intp]
    output_scanner: Scanner  # with the grid that was asked for
    scanner: Scanner  # with more pixels, and perhaps cells, if the object is wider
    is_truncated: bool
    peak: float  # of the probes
    checked: frozenset[int]  # the slices that are known to fit the working grid


def make_plan(
    scanner: Scanner, probes: dict[int, LineIntegrals], options: ScanOptions, notify: Notify
) -> Plan:
    sinograms = [found.sinogram for found in probes.values()]
    if options.reverse:
        scanner = _reversed(scanner)
    is_lost = np.all([found.is_lost for found in probes.values()], axis=0)
    scanner = _centred(scanner, sinograms, is_lost, options.center, notify)
    angles = scanner.view_angles_deg
    kept = np.arange(scanner.views)
    if scanner.angles_deg is None and views.data_repeat(scanner, sinograms):
        angles = views.angles_with_end(scanner)
        scanner = scanner.replace(angles_deg=angles)
        if options.center == "auto":
            scanner = _centred(scanner, sinograms, is_lost, options.center, notify)
    if views.angles_repeat(scanner):
        notify("the last view repeats the first, so it is left out")
        kept = kept[:-1]
    kept = kept[:: options.every]
    if (lost := kept[is_lost[kept]]).size:
        notify(
            f"{'warning: ' * (len(lost) > len(kept) / 10)}left out {len(lost)} of {len(kept)} "
            f"views, which are blank or NaN; the first is view {lost[0]}"
        )
        kept = kept[~is_lost[kept]]
    if len(kept) < 2:
        raise InputError(
            f"--every {options.every} leaves only {len(kept)} of {scanner.views} views"
        )
    if len(kept) < scanner.views or scanner.angles_deg is not None:
        scanner = with_angles(scanner, angles[kept])

    sinograms = [sinogram[kept] for sinogram in sinograms]
    peak = max(float(sinogram.max()) for sinogram in sinograms)
    cut = [sinogram for sinogram in sinograms if truncation.is_truncated(scanner, sinogram, peak)]
    is_truncated = any(truncation.needs_extrapolation(scanner, sinogram, peak) for sinogram in cut)
    working, checked = scanner, frozenset(probes)
    if is_truncated:
        working = truncation.widen_detector(scanner, cut)
        notify(
            "the projections are truncated, so they are extrapolated and the grid is "
            f"{working.image_size} pixels before cropping. Detail inside the field of view is "
            "right, but values may be offset. (If these are raw counts, pass --intensity)"
        )
    elif any(truncation.exceeds_image(scanner, sinogram, peak) for sinogram in sinograms):
        working = truncation.widen_image(scanner, sinograms, peak)
        checked = frozenset()  # a grid must stay clear of the source, so may still be too small
        notify(
            "the object is wider than the image, so it is reconstructed on "
            f"{working.image_size} pixels and cropped to {scanner.image_size}"
        )
    elif cut:
        notify("the object reaches corners of the image that some views miss, which spoils FBP")
    return Plan(kept, scanner, working, is_truncated, peak, checked)


def _reversed(scanner: Scanner) -> Scanner:
    if scanner.angles_deg is not None:
        return scanner.replace(angles_deg=-scanner.view_angles_deg)
    return scanner.replace(start_deg=-scanner.start_deg, arc_deg=-scanner.arc_deg)


def _centred(
    scanner: Scanner,
    sinograms: list[Floats],
    is_lost: NDArray[np.bool_],
    center: float | str | None,
    notify: Notify,
) -> Scanner:
    if center == "auto":
        from ihqsp.runtime.prepare.axis import find_axis  # spares other runs its import

        measured = scanner
        if is_lost.any():
            measured = with_angles(scanner, scanner.view_angles_deg[~is_lost])
        return with_axis(scanner, find_axis(measured, [one[~is_lost] for one in sinograms], notify))
    axis = axis_cell(scanner) if center is None else float(center)
    if not -0.5 <= axis <= scanner.detector_cells - 0.5:
        raise InputError(
            f"the axis of rotation, at cell {axis:g}, is off the detector's cells 0 to "
            f"{scanner.detector_cells - 1}. --center counts from the first cell, and "
            "center_offset_cells from the middle"
        )
    return scanner if center is None else with_axis(scanner, axis)
