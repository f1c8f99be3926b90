"""A scan's geometry as a table with a row for each view. A circular orbit is one way to fill it.

Ranges count in the scanner's rows, views or slices. A range of slices may pass the grid's ends.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.geometry.extent import orbit_row, orbit_slice, rows_per_slice
from ihqsp.engine.kernels import Doubles
from ihqsp.engine.scanner import Scanner

VIEW = np.dtype(
    [
        ("source_slice", float),  # the slice that is level with the source
        ("source_row", float),  # and the row
        ("source_to_center_mm", float),  # infinite if no ray leaves its slice
        ("rows_per_slice", float),  # on the axis
    ]
)


class Region(NamedTuple):
    """A part of the projections. Either range may be empty."""

    rows: range
    views: range


@dataclass(frozen=True, eq=False)
class Geometry:
    views: np.ndarray  # of VIEW
    rows: float  # infinite for a stack of independent slices
    radius_mm: float  # of the field of view, within the grid. The default for each question
    disc_radius_mm: float  # the same, but without the grid's corners

    @property
    def couples_slices(self) -> bool:
        """Whether rays cross from slice to slice, so that those must be solved together."""
        return bool(np.isfinite(self.views["source_to_center_mm"]).any())

    def region_for(self, slices: range, radius_mm: float | None = None) -> Region:
        """The rows and views with a ray through these slices, within this distance of the axis."""
        heights = _edges(slices) - self._column("source_slice")
        places = self._column("source_row") + heights * self._rows_per_slice_at(radius_mm)
        starts, stops = _covering(places)
        starts, stops = np.maximum(starts, 0), np.minimum(stops, self.rows)
        if not (seeing := np.flatnonzero(starts < stops)).size:
            return Region(range(0), range(0))
        rows = range(int(starts[seeing].min()), int(stops[seeing].max()))
        return Region(rows, range(seeing[0], seeing[-1] + 1))

    def slices_met(self, rows: range, radius_mm: float | None = None) -> range:
        """The slices that these rows' rays pass through, within this distance of the axis."""
        starts, stops = _covering(self._slices_at(_edges(rows), radius_mm))
        return range(int(starts.min()), int(stops.max()))

    def slices_always_seen(self) -> range:
        """The slices in which the image's disc never leaves the detector's rows."""
        places = self._slices_at(_edges(range(int(self.rows))), self.disc_radius_mm)
        return range(math.ceil(places[:, 0].max()), math.floor(places[:, 1].min()) + 1)

    def _slices_at(self, rows: Doubles, radius_mm: float | None) -> Doubles:
        heights = rows - self._column("source_row")
        return self._column("source_slice") + heights / self._rows_per_slice_at(radius_mm)

    def _rows_per_slice_at(self, radius_mm: float | None) -> Doubles:
        """[views, 1, 2]: nearest to the source, and farthest from it."""
        radius_mm = self.radius_mm if radius_mm is None else radius_mm
        share = radius_mm / self._column("source_to_center_mm")
        return self._column("rows_per_slice") / (1 + share * [-1, 1])

    def _column(self, name: str) -> Doubles:
        return self.views[name][:, None, None]


@functools.lru_cache(maxsize=16)
def geometry_of(scanner: Scanner) -> Geometry:
    width_mm = scanner.image_size * scanner.pixel_mm
    radii_mm = (min(reach_mm(scanner), width_mm / divisor) for divisor in (math.sqrt(2), 2))
    if not scanner.is_cone:
        return Geometry(np.array([(0, 0, math.inf, 1)] * scanner.views, VIEW), math.inf, *radii_mm)
    source = orbit_slice(scanner), orbit_row(scanner), scanner.source_to_center_mm
    views = np.array([(*source, rows_per_slice(scanner))] * scanner.views, VIEW)
    return Geometry(views, scanner.detector_rows, *radii_mm)


def _edges(indices: range) -> Doubles:
    return np.array([[indices.start], [indices.stop]]) - 0.5


def _covering(places: Doubles) -> tuple[Doubles, Doubles]:
    """For each view, the range of indices whose unit intervals overlap the span of its places."""
    return np.floor(places.min((1, 2)) + 0.5 + 1e-6), np.ceil(places.max((1, 2)) + 0.5 - 1e-6)
