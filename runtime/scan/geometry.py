"""The geometry that the prepared rows have, from a few samples of them."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.checks.coverage import coverage_warning
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate import truncation
from ihqsp.runtime.estimate.axis import Axis
from ihqsp.runtime.estimate.filters import Mask
from ihqsp.runtime.estimate.geometry import FoundGeometry, Samples, estimate_geometry
from ihqsp.runtime.estimate.nominal import NominalGeometry
from ihqsp.runtime.estimate.rays import axis_cell, with_axis
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.prepare.gaps import fill_gaps, measured_misfit, wide_gaps
from ihqsp.runtime.prepare.repairs import Repairs
from ihqsp.runtime.scan.bands import Band

_MOST_ROUNDS = 6
_SAME_CELLS = 0.1
_CLEARLY_BETTER = 0.99


class Grid(NamedTuple):
    scanner: Scanner  # with more pixels or cells, if the object is wider
    peak: float  # of the samples
    is_truncated: bool  # by matter outside the image
    fitting_rows: Collection[int] = ()  # the samples that are known to fit it


def estimate_with_gaps(
    bands: Mapping[int, Band], is_lost: Mask, nominal: NominalGeometry, notify: Notify, clock: Clock
) -> FoundGeometry:
    """From single rows that hold the object, by their numbers in the file.

    An interpolated gap contradicts the other rays, and so moves the axis or draws a false warning.
    To fill it well takes the geometry. So the two are found in turn. A fill favours the geometry
    that made it, so only the fit to the measured rays can choose between two geometries.
    """
    rows = {row: (band.values[0], band.is_missing[0]) for row, band in bands.items()}
    samples = Samples({row: sinogram for row, (sinogram, _) in rows.items()}, is_lost)
    if not (
        nominal.options.corrects("gaps") and any(wide_gaps(*one).any() for one in rows.values())
    ):
        return estimate_geometry(samples, nominal, notify, clock)

    def at(found: FoundGeometry, row: int) -> tuple[Scanner, Floats, Mask]:
        return with_axis(found.scanner, found.axis.at(row)), *rows[row]

    def filled(found: FoundGeometry) -> Samples:
        return Samples({row: fill_gaps(*at(found, row), Repairs()) for row in rows}, is_lost)

    stated, least = nominal.with_flags(), None
    best = FoundGeometry(stated, Axis(axis_cell(stated)))
    free = replace(nominal, options=replace(nominal.options, center="auto"))
    tried, samples = samples, filled(best)
    with suppress(InputError):  # the data do not show the axis
        for rounds in range(_MOST_ROUNDS):
            clock.progress("fit gaps and geometry", rounds / _MOST_ROUNDS)
            free.origins = dict.fromkeys(nominal.origins, "default")  # as if nothing were stated
            found = estimate_geometry(tried, free, lambda _: None, Clock())
            moved = max(abs(found.axis.at(row) - best.axis.at(row)) for row in rows)
            turns_alike = np.allclose(found.scanner.view_angles_deg, best.scanner.view_angles_deg)
            if moved < _SAME_CELLS and turns_alike:
                break
            least = least or measured_misfit(*at(best, samples.middle_row))
            if (fit := measured_misfit(*at(found, samples.middle_row))) < _CLEARLY_BETTER * least:
                best, least, samples = found, fit, filled(found)
            elif rounds:
                break
            tried = samples
    clock.progress("fit gaps and geometry", 1)
    return estimate_geometry(samples, nominal, notify, clock)


def choose_grid(
    scanner: Scanner, samples: Mapping[int, Floats], nominal: NominalGeometry, notify: Notify
) -> Grid:
    """The cells and the pixels that these sinograms need."""
    sinograms = list(samples.values())
    peak = max(float(sinogram.max()) for sinogram in sinograms)
    radius_mm = max(truncation.object_radius_mm(scanner, one, peak) for one in sinograms)
    if missing_angles := coverage_warning(scanner, radius_mm):
        notify(missing_angles)
    cut = [sinogram for sinogram in sinograms if truncation.is_truncated(scanner, sinogram, peak)]
    is_wide = any(truncation.exceeds_image(scanner, sinogram, peak) for sinogram in sinograms)
    if (cut or is_wide) and not nominal.options.corrects("truncation"):
        text = (
            "the object leaves the image or the detector, which --skip truncation leaves as it is"
        )
        notify(warning("truncation-skipped", f"{text}; expect streaks and a bright border"))
        return Grid(scanner, peak, True)
    if any(truncation.needs_wider_image(scanner, sinogram, peak) for sinogram in cut):
        wide = truncation.cover_detector(truncation.widen_detector(scanner, cut))
        text = (
            "the projections are truncated, so they are extrapolated and the grid is "
            f"{wide.image_size} pixels before cropping. Detail inside the field of view is "
            "right, but values may be offset"
        )
        if not (nominal.is_counts or nominal.options.line_integrals):
            text += ". (If these are raw counts, pass --intensity)"
        notify(note("truncated", text))
        return Grid(wide, peak, True)
    wide = truncation.widen_image(scanner, sinograms, peak) if is_wide else scanner
    if is_wide:
        sizes = f"{wide.image_size} pixels and cropped to {scanner.image_size}"
        text = f"the object is wider than the image, so it is reconstructed on {sizes}"
        notify(note("wide-object", text))
    if cut and all(truncation.is_slightly_truncated(scanner, one, peak) for one in cut):
        wide = truncation.widen_detector(wide, cut)
        text = "the object leaves the detector in a few views, so they are extrapolated"
        notify(note("few-views-truncated", text))
    elif cut and not missing_angles:
        text = "the object reaches corners of the image that some views miss, which spoils FBP"
        notify(note("corners-missed", text))
    # A wider grid must stay clear of the source, so it may still be too small.
    return Grid(wide, peak, False, () if is_wide else set(samples))


def with_plane(scanner: Scanner, in_plane: Scanner) -> Scanner:
    """The rows and slices of the one, and all else of the other."""
    return Scanner(**scanner.model_dump() | in_plane.model_dump(exclude={"beam"}))
