"""Objects that are longer than a cone beam's grid, or than the beam itself.

An iterative method must explain every ray with the slices that it has, so matter past the grid's
ends piles up in the outer slices. The fix is more slices, cropped afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ihqsp.engine.geometry.extent import orbit_row, orbit_slice, with_views
from ihqsp.engine.geometry.table import Region, geometry_of
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import Mask, Places
from ihqsp.runtime.estimate.preview import fit_image, preview_projector
from ihqsp.runtime.estimate.rays import angle_gaps_deg, bin_cells, quantile

MARGIN_SLICES = 6  # the slices beside those wanted must be right too, since rays cross both
_VIEWS, _BINS, _FIT_SLICES = 30, 48, 48  # the size of a coarse fit
_FIT_ITERATIONS, _LEAST_VIEWS = 40, 8
_MATTER_SHARE = 0.005  # of the peak
# The grid's own misfit, over that with more slices, up to which the grid stays as it is.
_AS_GOOD = 1.05
_CLEARLY_BETTER = 0.99  # if the shadow leaves the detector, as that of a long object does


@dataclass(frozen=True)
class Shadows:
    """Rows with few views and cells, so that those of any scan fit in memory."""

    values: Floats  # [rows, views, bins]
    views: Places  # their numbers
    first_row: int = 0

    @cached_property
    def is_matter(self) -> Mask:
        values = self.values
        noise = quantile(np.abs(np.diff(values, axis=0))) if len(values) > 1 else 0
        return np.asarray(values > max(_MATTER_SHARE * values.max(), 6 * noise, 0))

    @cached_property
    def lit_rows(self) -> range:
        """From the first with matter to the last, counted in `values`. Empty for a scan of air."""
        counts = self.is_matter.sum((1, 2))
        rows = np.flatnonzero(counts >= min(3, len(self.views)))  # one may be a fault
        return range(rows[0], rows[-1] + 1) if rows.size else range(0)

    def show_matter(self, rows: Doubles, across: Doubles, is_seen: Mask) -> Mask:
        """For points, given as [all views, points]. `across` runs from 0 to 1 along the cells."""
        count, _, bins = self.values.shape
        rows = np.rint(rows[self.views]) - self.first_row
        is_seen = is_seen[self.views] & (rows >= 0) & (rows < count)
        columns = (across[self.views] * bins).clip(0, bins - 1).astype(int)
        inside = rows.clip(0, count - 1).astype(int)
        shaded = self.is_matter[inside, np.arange(len(rows))[:, None], columns]
        return np.asarray((shaded & is_seen).sum(0) > 0.9 * is_seen.sum(0))


def region_needed(scanner: Scanner, slices: range, radius_mm: float | None = None) -> Region:
    """The rays that a solve needs for these slices. Others would only call for more slices."""
    with_margin = range(slices.start - MARGIN_SLICES, slices.stop + MARGIN_SLICES)
    return geometry_of(scanner).region_for(with_margin, radius_mm)


def slices_needed(scanner: Scanner, projections: Floats) -> range:
    """The grid's slices, and those past its ends that hold matter which the rays meet."""
    runs = geometry_of(scanner).runs
    values = np.concatenate([shadows_of(projections[:, run.start : run.stop]) for run in runs], 1)
    return slices_for_shadows(scanner, Shadows(values, sampled_views(runs)))


def sampled_views(runs: Sequence[range]) -> Places:
    return np.concatenate([run[_view_subset(len(run))] for run in runs])


def shadows_of(projections: Floats) -> Floats:
    """The values of `Shadows`, for one run of views."""
    views = _view_subset(projections.shape[1])
    return np.array([bin_cells(row[views], _BINS)[0] for row in projections], np.float32)


def slices_for_shadows(scanner: Scanner, shadows: Shadows) -> range:
    """As `slices_needed`. The scanner has the rows of the shadows."""
    count, lit, sparse = scanner.image_slices, shadows.lit_rows, with_views(scanner, shadows.views)
    if not lit:
        return range(count)
    if not scanner.is_circular:
        return range(*(_end_on_any_orbit(sparse, shadows, is_above) for is_above in (False, True)))
    possible = _possible_slices(sparse, lit)
    below, above = (
        bool(extra) and _has_matter_in(sparse, shadows.values, lit, extra)
        for extra in (range(possible.start, 0), range(count, possible.stop))
    )
    return range(possible.start if below else 0, possible.stop if above else count)


def _view_subset(views: int) -> slice:
    return slice(None, None, max(1, views // _VIEWS))


def _end_on_any_orbit(scanner: Scanner, shadows: Shadows, is_above: bool) -> int:
    """The start or the stop of the slices, from the views that see that end of the grid."""
    end, geometry = scanner.image_slices * is_above, geometry_of(scanner)
    is_lit, near = (
        np.asarray(shadows.is_matter.any(2)),
        region_needed(scanner, range(end, end)).views,
    )
    starts, stops = geometry.slices_by_view(is_lit.argmax(0), len(is_lit) - is_lit[::-1].argmax(0))
    reached = (stops if is_above else starts)[near][is_lit[:, near].any(0)].astype(int).tolist()
    furthest: int = (max if is_above else min)([end, *reached])
    if furthest == end or len(near) < _LEAST_VIEWS:
        return furthest
    extra = range(*sorted((end, furthest)))
    own, longer = _misfits(with_views(scanner, near), shadows.values[:, near], extra)
    return furthest if own > _AS_GOOD * longer else end


def _possible_slices(scanner: Scanner, lit: range) -> range:
    """Where the matter that shades these rows can lie."""
    met = geometry_of(scanner).slices_met(lit)
    if angle_gaps_deg(scanner.view_angles_deg).max() > 180:
        return met
    # Some view sees each point from nearer than the axis, and another from farther.
    on_axis = geometry_of(scanner).slices_met(lit, radius_mm=0)
    return range(
        met.start if lit.start == 0 else on_axis.start,
        met.stop if lit.stop == scanner.detector_rows else on_axis.stop,
    )


def _has_matter_in(scanner: Scanner, shadows: Floats, lit: range, extra: range) -> bool:
    """Whether the data call for these slices, which adjoin one end of the grid."""
    is_above = extra.start > 0
    meeting = geometry_of(scanner).region_for(range(scanner.image_slices)).rows
    if not meeting or (lit.stop > meeting.stop + 1 if is_above else lit.start < meeting.start - 1):
        return True  # rays with matter miss the grid
    # A shadow's outline cannot tell a flat end from a dome, so fit the data with and without them.
    own, longer = _misfits(scanner, shadows, extra)
    leaves_detector = lit.stop == scanner.detector_rows if is_above else lit.start == 0
    return own > (_CLEARLY_BETTER if leaves_detector else _AS_GOOD) * longer


def _misfits(scanner: Scanner, shadows: Floats, extra: range) -> tuple[float, float]:
    """What a coarse volume leaves unexplained near one end, without the extra slices and with."""
    is_above = extra.start > 0
    end = extra.start if is_above else 0
    rows = region_needed(scanner, extra).rows
    met = geometry_of(scanner).slices_met(rows)
    inner = max(1, end - met.start if is_above else met.stop - end)
    step = -(-(inner + len(extra)) // _FIT_SLICES)
    inner, outer = -(-inner // step), -(-len(extra) // step)
    below, above = (inner, outer) if is_above else (outer, inner)
    slice_places = end - 0.5 + step * (np.arange(-below, above) + 0.5)

    binned, row_places = bin_cells(shadows[rows].reshape(len(rows), -1).T, _FIT_SLICES)
    scaled = binned.T.reshape(-1, *shadows.shape[1:]) / (np.abs(binned).max() or 1)
    target = np.ascontiguousarray(scaled, np.float32)
    projector = _coarse_projector(scanner, rows.start + row_places, slice_places)
    is_inner = (slice_places < end - 0.5) == is_above

    def misfit(support: Floats | float) -> float:
        empty = np.zeros(projector.scanner.image_shape, np.float32)
        volume = fit_image(projector, target, empty, support, _FIT_ITERATIONS)
        return float(np.linalg.norm(projector.forward(volume) - target))

    return misfit(is_inner.astype(np.float32)[:, None, None]), misfit(1.0)


def _coarse_projector(scanner: Scanner, row_places: Doubles, slice_places: Doubles) -> Projector:
    """For `shadows_of`, with rows and slices centred on these uniformly spaced places."""
    row_step = row_places[1] - row_places[0] if len(row_places) > 1 else 1
    slice_step = slice_places[1] - slice_places[0]
    coarse = scanner.replace(
        detector_rows=len(row_places),
        row_mm=scanner.row_mm * row_step,
        center_offset_rows=(orbit_row(scanner) - row_places.mean()) / row_step,
        image_slices=len(slice_places),
        slice_mm=scanner.slice_mm * slice_step,
        center_offset_slices=(orbit_slice(scanner) - slice_places.mean()) / slice_step,
    )
    _, cell_places = bin_cells(np.zeros((1, scanner.detector_cells)), _BINS)
    half_width_mm = scanner.image_size * scanner.pixel_mm / 2
    return preview_projector(coarse, cell_places, half_width_mm, min(_BINS, scanner.image_size))
