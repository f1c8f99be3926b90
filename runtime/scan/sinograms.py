"""A stack of 2D scans, whose faults are found in each slice on its own, from all its views."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.checks import raw_counts
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.air_level import open_beam_from_air
from ihqsp.runtime.estimate.filters import Mask, Places
from ihqsp.runtime.estimate.geometry import FoundGeometry
from ihqsp.runtime.estimate.rays import bin_cells
from ihqsp.runtime.estimate.sample import Sample
from ihqsp.runtime.messages import Notify, warning
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.prepare import (
    dead_pixels,
    flat_field,
    interpolation,
    outliers,
    panel_defects,
    rings,
    steady,
)
from ihqsp.runtime.prepare.beam_drift import beam_offsets
from ihqsp.runtime.prepare.interpolation import MOST_DEAD, MOST_MISSING, fill_missing, lost_views
from ihqsp.runtime.prepare.repairs import Repairs
from ihqsp.runtime.read.raw_scan import RawScan
from ihqsp.runtime.scan.bands import (
    LEAST_SAMPLES,
    OBJECT_CONTRAST,
    Band,
    sample_count,
    unusable,
    with_progress,
)

_NO_AIR = warning(
    "no-air",
    "found no air at the detector's edges in {} slices, so their values are too low; "
    "give the open beam with --flat",
)
_RINGS = warning(
    "strong-rings", "non-uniform detector cells draw strong rings in {} slices; try --remove-rings"
)
_FILLED_VIEWS = warning("views-filled", "filled in {} lost views from the views beside them")


class Sinograms:
    def __init__(self, raw: RawScan, options: ScanOptions, notify: Notify, clock: Clock) -> None:
        """Samples a few slices from across the stack."""
        self._raw, self._options, self._clock = raw, options, clock
        self.rows = range(len(raw.rows))
        self._samples: dict[int, Band] = {}
        places = np.linspace(0, self.rows[-1], sample_count(raw))
        spread = sorted({round(place) for place in places})
        for row in with_progress(spread, "sample slices", clock):
            self._add_sample(row, checks_counts=row == spread[len(spread) // 2])
        for row in self.rows:
            if self._samples:
                break
            if row not in spread:
                self._add_sample(row)
        for row in self._near_object():
            self._add_sample(row)
        if not self._samples:
            raise unusable(raw, "slice")
        samples = self._samples.values()
        strongest = max((band.values[0] for band in samples), key=lambda one: np.ptp(one))
        raw_counts.check_values(strongest, raw, options, notify)
        self.is_lost: Mask = np.all([lost_views(band.is_missing[0]) for band in samples], axis=0)

    def samples(self, scanner: Scanner) -> dict[int, Sample]:
        """Of the slices that hold the object, by their rows in the file."""
        bands = {self._raw.rows[row]: self._samples[row] for row in self._with_object()}
        return {
            row: Sample.of_sinogram(scanner, band.values[0], band.is_missing[0])
            for row, band in bands.items()
        }

    def use(self, found: FoundGeometry, kept_views: Places, notify: Notify) -> dict[int, Floats]:
        """From now on. Returns the kept views of the samples, by their rows."""
        self._axis, self._kept = found.axis, kept_views
        samples = {row: band.values[0, kept_views] for row, band in self._samples.items()}
        self._samples.clear()
        for row, sinogram in samples.items() if self._options.corrects("dead-pixels") else ():
            axis = found.axis.at(self._raw.rows[row])
            steady.level_weak_cells(sinogram, found.scanner.view_angles_deg, axis)
        return samples

    def line_integrals(
        self, recorded: NDArray[Any], rows: range, own: range, _views: range
    ) -> Band | None:
        axis = self._axis.at(self._raw.rows[rows.start])
        band = to_line_integrals(self._raw, rows.start, recorded, self._options, axis)
        if not band or (lost := lost_views(band.is_missing[0])[self._kept]).mean() > MOST_MISSING:
            return None
        if not self._options.remove_rings:
            band.repairs[_RINGS] = rings.has_strong_rings(band.values[0], axis)
        band.repairs[_FILLED_VIEWS] = int(lost.sum())
        return band

    def _add_sample(self, row: int, checks_counts: bool = False) -> None:
        raw, recorded = self._raw, self._raw.read(range(row, row + 1))
        if checks_counts and raw.is_counts and raw.flat is None:
            with np.errstate(over="ignore"):
                raw_counts.check_counts(recorded[0].astype(np.float32), self._options.intensity)
        if band := to_line_integrals(raw, row, recorded, self._options):
            self._samples[row] = band

    def _with_object(self) -> list[int]:
        """The samples that hold more than air, in order. The ends of a stack often hold none."""
        if len(self._samples) < 2:
            return list(self._samples)
        step = max(1, self._raw.scanner.views // 32)
        contrasts = {
            row: bin_cells(band.values[0, ::step], 32)[0].std()
            for row, band in self._samples.items()
        }
        least = OBJECT_CONTRAST * max(contrasts.values())
        return sorted(row for row in contrasts if contrasts[row] >= least)

    def _near_object(self) -> set[int]:
        """More slices to sample, if too few hold the object to show a tilted axis."""
        held = self._with_object()
        if not held or len(held) >= LEAST_SAMPLES:
            return set()
        before = max((row for row in self._samples if row < held[0]), default=-1)
        after = min((row for row in self._samples if row > held[-1]), default=len(self.rows))
        places = np.linspace(before, after, LEAST_SAMPLES + 3)[1:-1]
        return {round(place) for place in places} - {*self._samples, before, after}


@np.errstate(all="ignore")
def to_line_integrals(
    raw: RawScan, row: int, recorded: NDArray[Any], options: ScanOptions, axis: float | None = None
) -> Band | None:
    """Of [1, views, cells], or None if too much is missing.

    The axis tells faulty cells from an object. Without it, both are left out.
    """
    values, repairs = flat_field.as_readings(recorded), Repairs()
    sinogram, has_flats = values[0], raw.flat is not None
    if options.corrects("dead-pixels"):
        dead_pixels.mark_stuck(sinogram, raw.is_counts)
    if options.corrects("blank-views"):
        dead_pixels.mark_blank_views(sinogram)
    if raw.is_counts:
        dark = np.float32(0) if raw.dark is None else raw.dark[row]
        sinogram -= dark
        open_beam = None if raw.flat is None else raw.flat[row] - dark
        flat_field.mark_dark_cells(sinogram, open_beam)
        if axis is not None and (is_dead := np.isnan(sinogram).all(0)).any():
            counts = flat_field.as_readings(recorded[0]) - dark
            is_dead &= ~np.asarray(flat_field.is_dead_in_flat(open_beam))
            seen = panel_defects.extremes_of(counts[:, None])
            is_metal = panel_defects.behind_metal(seen, is_dead[None], axis)
            np.copyto(sinogram, counts, where=is_metal & ~np.isnan(sinogram).all(1, keepdims=True))
        sinogram /= 1 if open_beam is None else open_beam
    if options.corrects("beam-drift"):
        kind = steady.ValueKind(raw.is_counts, has_flats, options.line_integrals)
        steady.even_out(sinogram, kind, repairs)
    if raw.is_counts:
        if not has_flats:
            open_beam, has_air = open_beam_from_air(sinogram)
            sinogram /= open_beam
            repairs[_NO_AIR] = not has_air
        repairs[flat_field.FLOORED] = int(flat_field.take_log(values)[0])
    is_missing = ~np.isfinite(sinogram)
    has_view, is_dead = ~lost_views(is_missing), np.asarray(is_missing.all(0))
    if is_missing.any():
        scattered = is_missing[has_view][:, ~is_dead]
        if len(scattered) < 2 or is_dead.mean() > MOST_DEAD or scattered.mean() > MOST_MISSING:
            return None
        repairs[interpolation.FILLED_VALUES] = int(scattered.sum())
        fill_missing(sinogram, is_missing)
    measured, angles_deg = sinogram[has_view], raw.scanner.view_angles_deg[has_view]
    if options.corrects("dead-pixels"):
        is_weak = steady.level_weak_cells(measured, angles_deg, axis)
        is_dead, is_missing = is_dead | is_weak, is_missing | is_weak
    if options.corrects("outliers"):
        repairs[outliers.REPLACED] = outliers.replace_outliers(measured, angles_deg)
    # Without flats, the air already gave each view's open beam.
    if options.corrects("beam-drift") and (has_flats or not raw.is_counts):
        live = measured[:, ~is_dead] if is_dead.any() else measured
        measured -= beam_offsets(live, angles_deg, has_flats, repairs)
    sinogram[has_view] = measured
    if is_missing.any():  # an outlier may have been interpolated from
        fill_missing(sinogram, is_missing)
    rows = range(row, row + 1)
    return Band(rows, rows, values, is_missing[None], repairs, np.flatnonzero(is_dead).tolist())
