"""A scan's geometry as a table with a row for each view. A circular orbit is one way to fill it.

Ranges count in the scanner's rows, views or slices. A range of slices may pass the grid's ends.
"""

import functools
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.geometry.extent import orbit_row, orbit_slice, rows_per_slice
from ihqsp.engine.kernels import Doubles
from ihqsp.engine.scanner import Scanner

_CORNERS = 16  # of the polygon that stands for a circle about the axis
_MOST_RUNS = 16  # from which a scan's scale is estimated


class Region(NamedTuple):
    """A part of the projections. Either range may be empty."""

    rows: range
    views: range


class Geometry(ABC):
    """Each question is for points within a radius of the axis: by default, the field of view."""

    def __init__(self, scanner: Scanner) -> None:
        self.couples_slices = scanner.is_cone  # so that they must be solved together
        self._scanner, self._views = scanner, range(scanner.views)
        self._rows = scanner.detector_rows or math.inf  # a stack has any number
        width_mm = scanner.image_size * scanner.pixel_mm
        self._radius_mm = min(reach_mm(scanner), width_mm / math.sqrt(2))
        self._disc_radius_mm = min(reach_mm(scanner), width_mm / 2)

    @abstractmethod
    def _rows_at(self, slices: Doubles, radius_mm: float) -> Doubles:
        """From [views or 1, 2, 1] to [views, 2, points]. The points hold the extremes."""

    @abstractmethod
    def _slices_at(self, rows: Doubles, radius_mm: float) -> Doubles:
        """The same, the other way."""

    def region_for(self, slices: range, radius_mm: float | None = None) -> Region:
        """The rows and views with a ray through these slices."""
        places = self._rows_at(_edges(slices.start, slices.stop), self._radius(radius_mm))
        starts, stops = _covering(places)
        starts, stops = np.maximum(starts, 0), np.minimum(stops, self._rows)
        if not (seeing := np.flatnonzero(starts < stops)).size:
            return Region(range(0), range(0))
        rows = range(int(starts[seeing].min()), int(stops[seeing].max()))
        return Region(rows, range(seeing[0], seeing[-1] + 1))

    def slices_met(
        self, rows: range, radius_mm: float | None = None, views: range | None = None
    ) -> range:
        """The slices that the rays of these rows pass through, in these views or in all."""
        starts, stops = self.slices_by_view(rows.start, rows.stop, radius_mm)
        own = slice(views.start, views.stop) if views else slice(None)
        return range(int(starts[own].min()), int(stops[own].max()))

    def slices_by_view(
        self, first_rows: ArrayLike, stop_rows: ArrayLike, radius_mm: float | None = None
    ) -> tuple[Doubles, Doubles]:
        """The starts and stops of `slices_met`, for rows that may differ between the views."""
        return _covering(self._slices_at(_edges(first_rows, stop_rows), self._radius(radius_mm)))

    def slices_always_seen(self) -> range:
        """The slices in which the image's disc stays on the rows, for a whole run of views."""
        places = np.sort(self._slices_at(_edges(0, self._rows), self._disc_radius_mm), axis=1)
        skipped = len(self._views) - self.run_views
        low, high = np.sort(places[:, 0].max(1)), np.sort(places[:, 1].min(1))
        return range(math.ceil(low[-1 - skipped]), math.floor(high[skipped]) + 1)

    @functools.cached_property
    def run_views(self) -> int:
        """How many views see a typical point of the axis. In a circle, that is all."""
        if self._scanner.is_circular:
            return len(self._views)
        low, high = np.sort(self._slices_at(_edges(0, self._rows), 0)[..., 0], axis=1).T
        middles = (low + high) / 2
        seeing = np.searchsorted(np.sort(low), middles) - np.searchsorted(np.sort(high), middles)
        count = max(int(np.quantile(seeing, 0.75)), 2)
        return count if count < 0.9 * len(self._views) else len(self._views)

    @property
    def runs(self) -> list[range]:
        """The views, in runs of `run_views`. The last one also has those that are left over."""
        starts = self._views[: len(self._views) - self.run_views + 1 : self.run_views]
        return [*map(range, starts, [*starts[1:], len(self._views)])]

    @property
    def sample_runs(self) -> NDArray[np.int64]:
        """[a few runs, run_views]: views that make up a sinogram of `typical_plane` in each row."""
        runs = self.runs
        starts = [run.start for run in runs[:: -(-len(runs) // _MOST_RUNS)]]
        return np.add.outer(starts, np.arange(self.run_views, dtype=np.int64))

    @functools.cached_property
    def typical_plane(self) -> Scanner:
        """The 2D scan that a slice gets, as far as its noise and its streaks go."""
        plane = self._scanner.in_plane
        if self.run_views == plane.views:
            return plane
        angles_deg = tuple(plane.view_angles_deg[: self.run_views].tolist())
        return plane.model_copy(update={"angles_deg": angles_deg, "views": self.run_views})

    def _radius(self, radius_mm: float | None) -> float:
        return self._radius_mm if radius_mm is None else radius_mm


class _Level(Geometry):
    """Each view has an upright detector, and the slice that is level with its source."""

    def __init__(self, scanner: Scanner, heights_mm: ArrayLike = 0.0) -> None:
        super().__init__(scanner)
        self._slice, self._row, self._rows_per_slice = np.zeros((scanner.views, 1, 1)), 0.0, 1.0
        self._source_mm = math.inf  # no ray of a stack leaves its slice
        if scanner.is_cone:
            self._slice += orbit_slice(scanner)
            self._slice += np.reshape(heights_mm, (-1, 1, 1)) / scanner.slice_mm
            self._row, self._rows_per_slice = orbit_row(scanner), rows_per_slice(scanner)
            self._source_mm = scanner.source_to_center_mm or math.inf

    def _rows_at(self, slices: Doubles, radius_mm: float) -> Doubles:
        return self._row + (slices - self._slice) * self._scales(radius_mm)

    def _slices_at(self, rows: Doubles, radius_mm: float) -> Doubles:
        return self._slice + (rows - self._row) / self._scales(radius_mm)

    def _scales(self, radius_mm: float) -> Doubles:
        """Nearest to the source, and farthest from it."""
        return self._rows_per_slice / (1 + radius_mm / self._source_mm * np.array([-1.0, 1.0]))


class _Free(Geometry):
    """Each view has a matrix."""

    def __init__(self, scanner: Scanner, matrices: Doubles, is_upright: bool) -> None:
        super().__init__(scanner)
        forms = matrices * [1, 1, scanner.slice_mm, 1]
        forms[..., 3] -= forms[..., 2] * orbit_slice(scanner)
        self._depth, self._is_upright = forms[:, 2], is_upright
        self._row = forms[:, 1] + (self._rows - 1) / 2 * self._depth

    def _rows_at(self, slices: Doubles, radius_mm: float) -> Doubles:
        if not self._is_upright:
            return np.broadcast_to(_edges(0, self._rows), (len(self._views), 2, 1))
        row, depth = (
            _around(form, radius_mm) + form[:, 2, None, None] * slices
            for form in (self._row, self._depth)
        )
        return np.asarray(row / depth.clip(1e-6))

    def _slices_at(self, rows: Doubles, radius_mm: float) -> Doubles:
        if not self._is_upright:
            return np.broadcast_to(_edges(0, self._scanner.image_slices), (len(self._views), 2, 1))
        level = _around(self._row, radius_mm) - rows * _around(self._depth, radius_mm)
        rise = self._row[:, 2, None, None] - rows * self._depth[:, 2, None, None]
        # Rows that run along the axis meet any slice. No object is longer than this.
        most = 2 * self._scanner.image_slices + self._rows + 4 * self._scanner.image_size
        places = -level / np.where(np.abs(rise) < 1e-12, 1e-12, rise)
        middles = np.median(places, axis=(1, 2), keepdims=True)
        middles = np.where(
            np.abs(rise).min(1, keepdims=True) < 1e-9, most / 4, middles.clip(-1e6, 1e6)
        )
        return np.asarray(places.clip(middles - most, middles + most).clip(*self._ends))

    @functools.cached_property
    def _ends(self) -> tuple[float, float]:
        """Of the longest grid that stays well in front of every source."""
        scanner, (x, y, rise, depth) = self._scanner, self._depth.T
        nearest = depth - (abs(x) + abs(y)) * (scanner.image_size + 1) * scanner.pixel_mm / 2
        behind = -nearest / np.where(abs(rise) < 1e-12, 1e-12, rise)
        low, high = behind[rise > 1e-12].max(initial=-1e9), behind[rise < -1e-12].min(initial=1e9)
        last = scanner.image_slices - 0.5
        return min(0.7 * low + 2, -0.5), max(last + 0.7 * (high - last) - 2, last)


@functools.lru_cache(maxsize=16)
def geometry_of(scanner: Scanner) -> Geometry:
    if scanner.is_circular:
        return _Level(scanner)
    from ihqsp.engine.geometry.orbit import orbit_of

    if (orbit := orbit_of(scanner)).family != "Orbit":
        return _Level(scanner, orbit.heights_mm)
    return _Free(scanner, orbit.matrices, orbit.is_upright)


def _around(forms: Doubles, radius_mm: float) -> Doubles:
    """[views, 1, corners]: linear forms in slice 0, at the corners of a polygon about a circle."""
    corners = np.exp(2j * np.pi * np.arange(_CORNERS) / _CORNERS) / math.cos(math.pi / _CORNERS)
    return (forms[:, :2] @ [corners.real, corners.imag] * radius_mm + forms[:, 3:])[:, None]


def _edges(starts: ArrayLike, stops: ArrayLike) -> Doubles:
    return np.stack(np.broadcast_arrays(starts, stops), -1).reshape(-1, 2, 1) - 0.5


def _covering(places: Doubles) -> tuple[Doubles, Doubles]:
    """For each view, the range of indices whose unit intervals overlap the span of its places."""
    return np.floor(places.min((1, 2)) + 0.5 + 1e-6), np.ceil(places.max((1, 2)) + 0.5 - 1e-6)
