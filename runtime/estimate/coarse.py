"""The one score of a geometry: what a coarse image cannot explain of the blurred projections.

The blur keeps only what the views determine more than once, so a wrong geometry cannot hide in the
image. It is applied to the image's projections too, and so adds no error of its own.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from ihqsp.engine.geometry.orbit import orbit_of
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.geometry.vectors import DETECTOR_FIELDS, circle_vectors, with_detector
from ihqsp.engine.kernels import Doubles, Floats, Operator, geometry_attributes, operator_for
from ihqsp.runtime.estimate.filters import bend_sigma
from ihqsp.runtime.estimate.rays import truncated_sides
from ihqsp.runtime.estimate.sample import BINS_PER_VIEW, Sample, spread_views
from ihqsp.runtime.estimate.unknowns import Values

BLUR_BINS = 2  # the Gaussian's σ, and the size of a pixel
# Of what all views share, which may be the detector's own pattern.
LEAST_STEADY_WEIGHT, _MOST_STEADY_WEIGHT = 0.02, 0.2
_WIDENING = 1.0, 1.5  # of the field of view, towards a side that sees air and one that does not
_LEAST_BINS = 32


class Solution(NamedTuple):
    values: Values
    image: Floats  # after the first iterations, which have not yet fitted the noise
    residual: Floats  # [rows, views, cells] after the blur, with the views in the order of turning
    unsettled: float  # about how much of its energy more iterations would remove
    iterations: int


def energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values))


class _Posed(NamedTuple):
    project: Operator
    backproject: Operator
    support: Floats  # [slices, 1, size, size]
    data: Floats
    weights: Floats


class Coarse:
    """A sample with at most so many cells, rows and views."""

    most_slices = 64

    def __init__(self, sample: Sample, cells: int, rows: int, views: int) -> None:
        kept = spread_views(np.zeros(len(sample.views), bool), views)
        angles_deg = sample.scanner.view_angles_deg[sample.views[kept]]
        order = np.argsort(angles_deg, kind="stable")
        self.scanner, self._given_deg, kept = sample.scanner, angles_deg[order], kept[order]
        self._views, self.peak = sample.views[kept], sample.peak
        self._orbit = None if sample.scanner.is_circular else orbit_of(sample.scanner)
        share = min(geometry_of(sample.scanner).run_views / (np.ptp(self._views) + 1), 1)
        most_cells = max(int(BINS_PER_VIEW * len(kept) * share), _LEAST_BINS)
        self.cells = sample.cells.joined(min(cells, most_cells))
        self.rows, self._sample_rows = sample.rows.joined(rows), sample.rows
        self._frames, missing = (
            self.cells.means(one[:, kept], sample.cells, 2)
            for one in (sample.values, sample.missing)
        )
        self.data, missing = (
            self.rows.means(one, sample.rows, 0) for one in (self._frames, missing)
        )
        # Least squares weighs the stripes of the detector against the noise of all the views.
        stripes, noise = map(bend_sigma, (sample.values.mean(1), np.diff(sample.values, axis=1)))
        weight = (noise + 1e-3) / (stripes * math.sqrt(2 * len(kept)) + 1e-9)
        self.steady_weight = min(max(weight, LEAST_STEADY_WEIGHT), _MOST_STEADY_WEIGHT)
        self._is_cut = truncated_sides(self.data.max(0))
        # A sudden end would let in the fine detail that no coarse image has.
        self._weights = _tapered(_tapered(np.float32(1) * (missing < 0.5), 2), 0)
        self._blurs = _blur(self.rows.number), _blur(self.cells.number)
        self._air = self._blurred(self._weights)
        self._air /= np.sqrt(np.square(self._air).sum((0, 2), keepdims=True)) + 1e-9
        self._last: dict[tuple[Values, tuple[int, ...]], _Posed] = {}

    @property
    def independent_values(self) -> float:
        """How many a residual has, if it is noise."""
        rows, views, cells = self._air.shape
        return max(rows / 3.5, 1) * views * max(cells / 3.5, 1)

    @property
    def signal(self) -> float:
        """The energy of the data, as a residual shows them. Never 0."""
        return energy(self.see(self.data)) + 1e-20

    def with_steady_weight(self, weight: float) -> Self:
        other = copy(self)
        other.steady_weight = weight
        return other

    def with_data(self, change: Callable[[Floats], Floats]) -> Self:
        other = copy(self)
        other._frames, other.data, other._last = change(self._frames), change(self.data), {}
        return other

    def blurred(self, values: Floats) -> Floats:
        return self._blurred(values * self._weights)

    def predicted(self, solution: Solution) -> Floats:
        """Projections like the data, which contradict nothing."""
        return self._posed(solution.values, solution.image.shape).project(solution.image)[:, 0]

    def see(self, values: Floats) -> Floats:
        """Blurred, and without each view's level, which the beam may change."""
        return self._unsteady(self._unlevel(self.blurred(values)))

    def solve(self, values: Values, iterations: int, data: Floats | None = None) -> Solution:
        posed, first = self._posed(values), iterations // 4
        posed = posed if data is None else posed._replace(data=data)
        # With a free level from the start, a whole object would get a dark rim, and fit slowly.
        blurred = self._blurred(posed.data * posed.weights)
        image = self._fitted(posed, blurred, first, is_plain=not self._is_cut.all())[0]
        _, residual, unsettled = self._fitted(posed, self._left(posed, image), iterations - first)
        return Solution(values, image, residual, unsettled, iterations)

    def change(self, solution: Solution, moved: Values, iterations: int) -> Floats:
        """Of the residual, for slightly other values, once the image has followed them."""
        posed, image = self._posed(solution.values), solution.image
        change = self._left(self._pose(moved, image.shape), image) - self._left(posed, image)
        return self._fitted(posed, change, iterations)[1]

    def _left(self, posed: _Posed, image: Floats) -> Floats:
        return self._blurred((posed.data - posed.project(image)[:, 0]) * posed.weights)

    def _fitted(
        self, posed: _Posed, blurred: Floats, iterations: int, is_plain: bool = False
    ) -> tuple[Floats, Floats, float]:
        """As a `Solution`, by preconditioned conjugate gradients."""
        project, backproject, support, _, weights = posed
        image = direction = np.zeros(support.shape, np.float32)
        unlevel, unsteady = (np.asarray,) * 2 if is_plain else (self._unlevel, self._unsteady)
        residual, (rows, cells) = unsteady(unlevel(blurred)), self._blurs
        norm, energies = math.inf, [energy(residual)]
        for _ in range(iterations):
            rays = _along_rows(rows.T, unlevel(unsteady(residual))) @ cells * weights
            gradient = backproject(rays[:, None])
            scaled = support * _sharpened(support * gradient)
            previous, norm = norm, float(np.vdot(gradient, scaled))
            if norm < 1e-20:
                break
            direction = scaled + norm / previous * direction
            change = unsteady(unlevel(self._blurred(project(direction)[:, 0] * weights)))
            step = float(np.vdot(residual, change)) / energy(change)
            image, residual = image + step * direction, residual - step * change
            energies.append(energy(residual))
        # What is left to remove falls with the square of the iterations.
        return image, residual, (energies[len(energies) // 2] - energies[-1]) / 3

    def _blurred(self, values: Floats) -> Floats:
        return _along_rows(self._blurs[0], values @ self._blurs[1].T)

    def _unlevel(self, values: Floats) -> Floats:
        return values - self._air * np.einsum("rvc,rvc->v", values, self._air)[:, None]

    def _unsteady(self, values: Floats) -> Floats:
        return values - values.sum(1, keepdims=True) * ((1 - self.steady_weight) / len(values[0]))

    def _source_bins(self, values: Values) -> float:
        """The source's distance from the axis, where a bin is 1 wide."""
        to_detector_mm = self.scanner.source_to_detector_mm or math.inf
        if self.scanner.beam == "parallel":
            return math.inf
        bins = to_detector_mm / (self.scanner.cell_mm * self.cells.width * abs(values.fan))
        return max(bins, 0.4 * self.cells.number)

    def _grid(self, values: Values) -> tuple[int, ...]:
        """A square that holds the object, and as many slices as the rays meet."""
        reaches = self.cells.number / 2 + np.array([1, -1]) * self.cells.from_middle(values.axis)
        radius = float(np.max(reaches * np.take(_WIDENING, self._is_cut)))
        radius = min(radius + 1, 0.6 * self._source_bins(values))
        size, slices = math.ceil(2 * radius / BLUR_BINS), 1
        if self.scanner.detector_rows:
            slices = min(math.ceil(self._height(values, size) / BLUR_BINS) + 1, self.most_slices)
        return slices, 1, size, size

    def _angles_deg(self, values: Values) -> Doubles:
        turned_deg = self._given_deg - self._given_deg.mean() * (not self.scanner.view_vectors)
        return np.asarray(turned_deg * math.copysign(values.stretch, values.fan))

    def _support(self, values: Values, size: int) -> Floats:
        """Falls to 0 for pixels that would pass an end of the detector where there is only air."""
        places = (np.arange(size, dtype=np.float32) - (size - 1) / 2) * BLUR_BINS
        angles = np.radians(self._angles_deg(values)[:: -(-len(self._given_deg) // 16)])
        turns = np.exp(-1j * angles).astype(np.complex64)[:, None, None]
        turned = (places - 1j * places[:, None]) * turns
        cells = turned.real / (1 + turned.imag / self._source_bins(values))
        cells += self.cells.from_middle(values.axis)
        furthest = np.stack([-cells.min(0), cells.max(0)])[~self._is_cut].max(0, initial=0)
        return np.asarray(np.sqrt(np.clip(7 - 10 * furthest / self.cells.number, 0, 1)), np.float32)

    def _height(self, values: Values, size: int) -> float:
        furthest = self.rows.number + 2 * abs(self.rows.from_middle(values.row))
        rows = self.rows.number + furthest * size * BLUR_BINS / 2 / self._source_bins(values)
        if not self._orbit:
            return rows
        scanner, tilt = self.scanner, math.radians(abs(self._orbit.tilt_deg))
        row_mm = self.rows.width * scanner.row_mm / scanner.magnification
        travel_mm = np.ptp(self._orbit.heights_mm[self._views])
        slope_mm = size * BLUR_BINS * self._bin_mm * math.tan(tilt)
        return float(rows / math.cos(tilt) + (travel_mm + slope_mm) / row_mm)

    @property
    def _bin_mm(self) -> float:
        """At the axis."""
        return self.cells.width * self.scanner.cell_mm / self.scanner.magnification

    def _orbit_fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Of the operators, in bins, about the middle of the views' heights."""
        orbit = self._orbit
        assert orbit
        scanner, heights = self.scanner, orbit.heights_mm[self._views] / self._bin_mm
        middle = (heights.min() + heights.max()) / 2
        if orbit.family != "Orbit":
            return {"heights_mm": heights - middle}
        if scanner.view_vectors:
            old = {name: getattr(scanner, name) for name in DETECTOR_FIELDS}
            pitches = {"cell_mm": self.cells.width, "row_mm": self.rows.width}
            new = fields | {name: old[name] * width for name, width in pitches.items()}
            vectors = with_detector(orbit.vectors[self._views], old, new) / self._bin_mm
            vectors[:, int(orbit.is_parallel) : 2] -= middle * orbit.axis
        else:
            vectors = circle_vectors(fields, heights - middle, orbit.tilt_deg)
        return {"view_vectors": vectors.ravel(), "orbit_axis": orbit.axis}

    def _posed(self, values: Values, grid: tuple[int, ...] = ()) -> _Posed:
        if (key := (values, grid or self._grid(values))) not in self._last:
            self._last = {key: self._pose(*key)}
        return self._last[key]

    def _pose(self, values: Values, grid: tuple[int, ...]) -> _Posed:
        scanner, (slices, _, _, size) = self.scanner, grid
        distance = min(self._source_bins(values), 1e6) * (scanner.beam != "parallel")
        row_bins = self.rows.width * scanner.row_mm / (self.cells.width * scanner.cell_mm)
        rows_per_slice = max(BLUR_BINS, self._height(values, size) / self.most_slices)
        angles_deg = self._angles_deg(values)
        fields: dict[str, Any] = {
            "detector_cells": self.cells.number,
            "image_size": size,
            "source_to_center_mm": distance,
            "source_to_detector_mm": distance,
            "cell_mm": 1.0,
            "pixel_mm": BLUR_BINS,
            "center_offset_cells": self.cells.from_middle(values.axis),
            "angles_deg": tuple(((angles_deg + 180) % 360 - 180).tolist()),
            "detector_rows": self.rows.number,
            "image_slices": slices,
            "row_mm": row_bins,
            "slice_mm": row_bins * rows_per_slice,
            "center_offset_rows": self.rows.from_middle(values.row),
            "center_offset_slices": self.rows.from_middle(values.row) / rows_per_slice,
        }
        given = geometry_attributes(scanner.in_plane)
        names = fields if scanner.detector_rows else given.keys() & fields
        attributes = {**given, **{name: fields[name] for name in names}}
        attributes |= self._orbit_fields(fields) if self._orbit else {}
        project, backproject = (
            Operator(operator_for(attributes, one), attributes)
            for one in ("Project", "Backproject")
        )
        support = np.broadcast_to(self._support(values, size), grid)
        return _Posed(project, backproject, support, *self._unrolled(values))

    def _unrolled(self, values: Values) -> tuple[Floats, Floats]:
        """The data and the weights, turned back by two shears before the rows are joined."""
        if not values.roll_deg:
            return self.data, self._weights
        scanner, rows = self.scanner, self._sample_rows
        slope = math.tan(math.radians(values.roll_deg))
        aspect = rows.width * scanner.row_mm / (self.cells.width * scanner.cell_mm)
        heights, widths = (
            np.arange(bins.number) - (bins.number - 1) / 2 - bins.from_middle(place)
            for bins, place in ((rows, values.row), (self.cells, values.axis))
        )
        along_cells = _shifts(self.cells.number, slope * aspect * heights)
        along_rows = self.rows.means(_shifts(rows.number, -slope / aspect * widths), rows, 2)

        def turned(frames: Floats) -> Floats:
            columns = np.ascontiguousarray((frames @ along_cells).T)
            return np.ascontiguousarray((columns @ along_rows).T)

        covered = turned(np.ones_like(self._frames[:, :1]))
        weights = self._weights * (4 * covered - 3).clip(0, 1)
        return turned(self._frames) / covered.clip(0.5), weights


def _along_rows(matrix: Floats, values: Floats) -> Floats:
    if len(values) == len(matrix) == 1:
        return values
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _tapered(weights: Floats, axis: int) -> Floats:
    if weights.shape[axis] < 2 * BLUR_BINS:
        return weights
    kernel = _gaussian(np.arange(weights.shape[axis]), weights.shape[axis], 1.0)
    covered = np.moveaxis(np.moveaxis(weights, axis, -1) @ kernel, -1, axis)
    return weights * (2 * covered - 1).clip(0)


def _gaussian(places: np.ndarray, count: int, sigma: float) -> Floats:
    bell = np.exp(-0.5 * np.square((places[:, None] - np.arange(count)) / sigma))
    return np.asarray(bell * (bell > 1e-6) / (sigma * math.sqrt(2 * math.pi)), np.float32)


def _blur(count: int) -> Floats:
    """[blurred, bins]. It keeps one value for each pixel."""
    kept = -(-count // BLUR_BINS)
    return _gaussian(
        (np.arange(kept) - (kept - 1) / 2) * BLUR_BINS + (count - 1) / 2, count, BLUR_BINS
    )


def _shifts(count: int, shifts: Doubles) -> Floats:
    """For each line, the cubic matrix that reads its values so many places further on."""
    steps = np.abs(np.arange(1 - count, count) - shifts[:, None]).clip(max=2).astype(np.float32)
    near, far = (1.5 * steps - 2.5) * steps**2 + 1, ((2.5 - steps / 2) * steps - 4) * steps + 2
    taps = np.where(steps < 1, near, far)
    return taps[:, np.subtract.outer(np.arange(count), np.arange(count)) + count - 1]


@lru_cache(8)
def _cosines(count: int) -> Floats:
    basis = np.cos(np.pi / count * np.outer(np.arange(count), np.arange(count) + 0.5))
    return np.asarray(basis / np.linalg.norm(basis, axis=1, keepdims=True), np.float32)


@lru_cache(4)
def _gains(slices: int, size: int) -> Floats:
    """Of each cosine. The finest get none, as a solve would fit anything with their aliases."""
    across, up = (np.pi * np.arange(count) / count for count in (size, slices))
    radial = np.hypot(across, across[:, None])
    blur = np.exp(-(radial**2) - up[:, None, None] ** 2)
    ramp = (np.minimum(radial, 1) + 4 / size) * np.clip(2.8 - radial, 0, 1)
    return np.asarray(ramp / (blur + 0.15), np.float32)


def _sharpened(images: Floats) -> Floats:
    """Roughly undoes the blur, and that of back-projection."""
    slices, _, _, size = images.shape
    up, across = _cosines(slices), _cosines(size)
    spectrum = _along_rows(up, across @ images[:, 0] @ across.T) * _gains(slices, size)
    return (across.T @ _along_rows(up.T, spectrum) @ across)[:, None]
