"""How far a sinogram is from being the projections of any object at all, in a given geometry.

Fourier-transform each parallel view along the detector, about the axis. For an object within a
radius R, the real part at frequency ω is a sum of even harmonics of the view angle and the
imaginary part a sum of odd ones, up to about the order ωR (the Helgason-Ludwig conditions).
Whatever those harmonics cannot fit is noise or a wrong geometry. This needs no image, so it does
not depend on the method, and it holds for few views, any angles and a half turn.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.geometry.coverage import reach_mm, trace
from ihqsp.engine.kernels import Doubles
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.rays import axis_cell, bin_cells, edges, is_full_turn, truncated_sides

NEGLIGIBLE = 0.003  # a misfit that sampling alone can give
_LEAST_VIEWS = 12
_LEAST_CELLS = 16
_GOLDEN = (math.sqrt(5) - 1) / 2
_PHASE_STEP = 1.0  # of ωR; independent frequencies are π apart
_EFFECTIVE_SHARE = 5 / 9  # of independent terms, in a sum whose terms grow as ω²


class Misfit(NamedTuple):
    """Shares of the signal that no object explains, each from 0 to 1."""

    total: float
    varying: float  # without what all views have in common, so blind to stripes

    def cost(self, steady_weight: float) -> float:
        return self.varying**2 + steady_weight * (self.total**2 - self.varying**2)


class Consistency:
    """The inconsistency of one sinogram, as a function of the cell that the axis falls on.

    Views are averaged down to about ``most_views``: fewer are less noisy, more are sharper.
    """

    def __init__(
        self, scanner: Scanner, sinogram: NDArray[np.floating], most_views: int = 40
    ) -> None:
        self.scanner, self._most_views = scanner, most_views
        self.can_judge = scanner.views >= _LEAST_VIEWS and scanner.detector_cells >= _LEAST_CELLS
        self.covers_half_turn = False
        if not self.can_judge:
            return
        self.is_truncated = bool(truncated_sides(sinogram).any())
        binned, places = bin_cells(sinogram, 4 * most_views)
        self._bin_width = places[1] - places[0]
        self.step_cells = max(1.5, float(self._bin_width))  # a shift that the bins resolve
        if not self.is_truncated:  # close both ends with the level of the air
            air = np.broadcast_to(edges(sinogram).mean(), (len(binned), 1))
            binned = np.hstack([air, binned, air])
            places = places[0] + self._bin_width * np.arange(-1, len(places) + 1)
        self._binned, self._bin_places = binned, places
        self._arrange()

    def under(self, scanner: Scanner) -> Self:
        """The same readings, taken as those of another scanner with as many views and cells."""
        other = copy.copy(self)
        other.scanner = scanner
        other._arrange()
        return other

    def _arrange(self) -> None:
        scanner, places = self.scanner, self._bin_places
        self.is_full_turn = is_full_turn(scanner.view_angles_deg)
        binned, headings = _to_parallel(scanner, self._binned, places, self.is_full_turn)
        # Over less than a half turn, no ray has an opposite, and nearly anything is consistent.
        self.covers_half_turn = bool(np.ptp(headings) * (1 + 2.5 / len(headings)) > 0.97 * np.pi)
        self.overlap_deg = math.degrees(np.ptp(headings)) - 180
        self._rows_averaged = max(1, round(len(headings) / self._most_views))
        binned, headings = (_average_rows(rows, self._rows_averaged) for rows in (binned, headings))
        # Slopes, because an offset in the air or a truncated edge then leaves no trace.
        self._slopes, self._places = np.diff(binned), places[1:] - self._bin_width / 2

        phases = np.arange(0.5, len(places) / 2, _PHASE_STEP)  # ωR, to a third of what bins resolve
        orders = phases + 1.5 * np.cbrt(phases) + 1  # where the Bessel functions have died away
        if self.is_truncated:  # the object is larger than R, and the window blurs frequencies
            orders = 1.5 * phases + 6
        most_order = len(headings) * (0.5 if self.is_full_turn else 0.75)
        if self.is_full_turn:  # opposite views test the parity, which holds at any order
            orders = np.minimum(orders, most_order - 1)
            if self.is_truncated:  # an offset detector's narrow window lets every order in
                orders[:] = most_order - 1
        usable = (orders < most_order) & (phases < most_order - 3)
        self._frequencies = phases[usable] / reach_mm(scanner)
        self._bases = [_basis(headings, parity, orders[usable]) for parity in (1, 0)]
        self.can_judge = bool(usable.sum() >= 2 and self._slopes.any())
        # A stripe is the same in every view. The even harmonics absorb it; the odd ones cannot.
        odd, is_allowed = self._bases[0]
        steady = 1 - odd @ (odd.sum(0)[:, None] * is_allowed)
        self._steady = steady / np.maximum(np.linalg.norm(steady, axis=0), 1e-12)
        free = sum(steady.size - int(is_allowed.sum()) for _, is_allowed in self._bases)
        self._steady_share = steady.shape[1] / max(free, steady.shape[1] + 1)
        self._freedom = max(free, 1) * _PHASE_STEP / math.pi * _EFFECTIVE_SHARE

    def can_judge_axis(self, axis: float) -> bool:
        off_middle = abs(axis / self.scanner.detector_cells - 0.5)
        return self.can_judge and self.covers_half_turn and off_middle <= 0.5 - self._margin

    @property
    def _margin(self) -> float:
        """A truncated half turn has only its seam to go by, which is too little near the edges."""
        return 0.25 if self.is_truncated and not self.is_full_turn else 0.05

    def misfit(self, axis: float) -> Misfit:
        spectra = [self._slopes @ wave for wave in self._waves(axis)]
        energy = sum(np.vdot(spectrum, spectrum) for spectrum in spectra)
        if not energy:
            return Misfit(1.0, 1.0)
        fits = zip(spectra, self._bases, strict=True)
        explained = sum(np.square(basis.T @ one)[allowed].sum() for one, (basis, allowed) in fits)
        total = max(1 - explained / energy, 1e-12)
        steady = np.square((self._steady * spectra[0]).sum(0)).sum() / energy
        return Misfit(math.sqrt(total), math.sqrt(max(total - steady, 1e-12)))

    def search(self) -> float:
        """The best cell across the detector."""
        cells = self.scanner.detector_cells
        candidates = np.arange(self._margin, 1 - self._margin, 0.0125) * cells
        total, varying = np.transpose([self.misfit(axis) for axis in candidates])
        reach_cells = max(2, 0.025 * cells)
        best, weight = self._refine(candidates[total.argmin()], reach_cells)
        other = candidates[varying.argmin()]
        if weight == 1 or abs(other - best) < reach_cells / 2:
            return best
        found = best, self._least(other, reach_cells, weight)  # stripes may have misled the total
        return min(found, key=lambda axis: self.misfit(axis).cost(weight))

    def nearest_best(self, axis: float) -> float:
        """Like a search, but quick where the given cell is in a clear dip."""
        step = self.step_cells
        before, here, after = (self.misfit(axis + shift).total for shift in (-step, 0, step))
        return self.refine(axis, step) if min(before, after) > 1.05 * here else self.search()

    def refine(self, axis: float, reach_cells: float) -> float:
        """The best cell within reach of a guess."""
        return self._refine(axis, reach_cells)[0]

    def _refine(self, axis: float, reach_cells: float) -> tuple[float, float]:
        """Also gives the weight. What all views share, and no axis explains, is stripes."""
        best = self._least(axis, reach_cells, 1)
        weight = self._steady_weight(self.misfit(best))
        return (best if weight == 1 else self._least(axis, reach_cells, weight)), weight

    def _least(self, axis: float, reach_cells: float, weight: float) -> float:
        bounds = axis - reach_cells, axis + reach_cells
        return least_between(lambda cell: self.misfit(cell).cost(weight), *bounds, 0.05)

    def _steady_weight(self, misfit: Misfit) -> float:
        """Least squares weighs each part by the inverse of its variance."""
        steady = (misfit.total**2 - misfit.varying**2) / self._steady_share
        varying = misfit.varying**2 / (1 - self._steady_share)
        return varying / steady if steady > 2 * varying else 1.0

    def noise_misfit(self, axis: float, sigma: float) -> float:
        """The misfit that white noise of this size gives by itself."""
        waves = self._waves(axis)
        energy = sum(np.square(self._slopes @ wave).sum() for wave in waves)
        if self.is_truncated:  # otherwise the two ends are constants, with no noise
            waves = [np.pad(wave, ((1, 1), (0, 0))) for wave in waves]
        noise_energy = sum(
            np.square(np.diff(wave, axis=0)).sum(0) @ (len(basis) - is_allowed.sum(0))
            for wave, (basis, is_allowed) in zip(waves, self._bases, strict=True)
        )
        readings = self._bin_width * self._rows_averaged
        return sigma * math.sqrt(noise_energy / readings / energy) if energy else 1.0

    def degrees_of_freedom(self, axis: float) -> float:
        """How many independent tests the misfit sums."""
        return self._freedom * max(float(self._window(self._places - axis, axis).mean()), 0.01)

    def sigmas_better(self, axis: float, other: Misfit) -> float:
        """How significant the gain over another misfit is, if only noise is left here."""
        misfits = other, self.misfit(axis)
        weight = self._steady_weight(min(misfits))
        before, after = (one.cost(weight) + NEGLIGIBLE**2 for one in misfits)
        return math.sqrt(self.degrees_of_freedom(axis) * max(math.log(before / after), 0))

    def asymmetry(self, axis: float) -> float:
        """The share of the signal by which views differ from their own mirror images."""
        odd, even = (self._slopes @ wave for wave in self._waves(axis))
        energy = np.square(odd).sum() + np.square(even).sum()
        return math.sqrt(np.square(odd - odd.mean(0)).sum() / energy) if energy else 0.0

    def change(self, axis: float) -> float:
        """The share of the signal that differs between views."""
        spectra = np.stack([self._slopes @ wave for wave in self._waves(axis)])
        return math.sqrt(spectra.var(1).mean() / (np.square(spectra).mean() or 1))

    def middle_of_change(self) -> float:
        """Over a full turn, cells on both sides of the axis change alike, so this is near it."""
        change = self._binned[:, 1:-1].var(0)
        change -= change.min()
        return float(change @ self._bin_places[1:-1] / (change.sum() or 1))

    def _waves(self, axis: float) -> list[Doubles]:
        from_axis = self._places - axis
        phases = np.outer(trace(self.scanner, from_axis)[1], self._frequencies)
        weights = self._window(from_axis, axis)[:, None]
        return [weights * np.cos(phases), weights * np.sin(phases)]

    def _window(self, from_axis: Doubles, axis: float) -> Doubles:
        """Where the views are truncated, only what both sides of the axis see can be compared."""
        if not self.is_truncated:
            return np.ones_like(from_axis)
        half_width = max(min(axis - self._places[0], self._places[-1] - axis), 1)
        return np.cos(np.pi / 2 * np.minimum(np.abs(from_axis) / half_width, 1) ** 2) ** 2


def least_between(
    function: Callable[[float], float], low: float, high: float, precision: float
) -> float:
    """Where a function with one dip is least, by golden-section search."""
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = function(left), function(right)
    while high - low > precision:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            at_left = function(left := high - _GOLDEN * (high - low))
        else:
            low, left, at_left = left, right, at_right
            at_right = function(right := low + _GOLDEN * (high - low))
    return float(low + high) / 2


def _average_rows(rows: Doubles, group: int) -> Doubles:
    """A blur about the axis, which leaves consistent data consistent."""
    count = len(rows) // group
    return rows[: count * group].reshape(count, group, *rows.shape[1:]).mean(1)


def _basis(headings: Doubles, parity: int, orders: Doubles) -> tuple[Doubles, NDArray[np.bool_]]:
    """Orthonormal harmonics in rising order, and which of them each frequency may use."""
    harmonics = np.repeat(np.arange(parity, orders.max(initial=1) + 1, 2), 2)
    quarter_turns = np.arange(len(harmonics)) % 2 * np.pi / 2
    if parity == 0:  # there is no sine of order 0
        harmonics, quarter_turns = np.delete(harmonics, 1), np.delete(quarter_turns, 1)
    basis = np.linalg.qr(np.cos(np.outer(headings, harmonics) - quarter_turns)).Q
    return basis, harmonics[: basis.shape[1], None] <= orders


def _to_parallel(
    scanner: Scanner, binned: Doubles, places: Doubles, is_closed: bool
) -> tuple[Doubles, Doubles]:
    """Interpolate between views so that the rays of each row are parallel; give their angles."""
    angles = np.radians(scanner.view_angles_deg)
    fan_rad = trace(scanner, places - axis_cell(scanner))[0]
    if math.isclose(abs(angles[-1] - angles[0]), 2 * np.pi):  # the last view is the first again
        angles, binned = angles[:-1], binned[:-1]
    steps = np.diff(angles)
    is_even = np.allclose(
        steps, math.copysign(2 * np.pi / len(angles), steps[0]), rtol=1e-3, atol=0
    )
    if is_even and fan_rad.any():
        harmonics = np.fft.rfftfreq(len(angles), steps[0] / (2 * np.pi))
        shifted = np.fft.rfft(binned, axis=0) * np.exp(1j * np.outer(harmonics, fan_rad))
        return np.fft.irfft(shifted, len(angles), axis=0), angles
    # Count angles from the far side of the widest gap, so that an open arc is one stretch.
    ordered = np.sort(angles % (2 * np.pi))
    first = ordered[(np.diff(ordered, append=ordered[0] + 2 * np.pi).argmax() + 1) % len(ordered)]
    angles = (angles - first + 1e-9) % (2 * np.pi)
    order = np.argsort(angles)
    headings = angles = angles[order]
    if not fan_rad.any():
        return binned[order], headings
    if not is_closed:
        low, high = angles[0] - fan_rad.min(), angles[-1] - fan_rad.max()
        headings = np.linspace(low, high, max(2, round(len(angles) * (high - low) / angles[-1])))
    around = np.r_[angles[-1] - 2 * np.pi, angles, 2 * np.pi + angles[0]]
    rows = binned[np.r_[order[-1], order, order[0]]]
    at = np.interp(np.add.outer(headings, fan_rad) % (2 * np.pi), around, np.arange(len(around)))
    before = np.minimum(at.astype(int), len(around) - 2)
    low, high = (np.take_along_axis(rows, index, 0) for index in (before, before + 1))
    return low + (at - before) * (high - low), headings
