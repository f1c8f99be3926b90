"""How far a sinogram is from being the projections of any object at all, in a given geometry.

Fourier-transform each parallel view along the detector, about the axis. For an object within a
radius R, the real part at frequency ω is a sum of even harmonics of the view angle and the
imaginary part a sum of odd ones, up to about the order ωR (the Helgason-Ludwig conditions).
Whatever those harmonics cannot fit is noise or a wrong geometry. This needs no image, so it does
not depend on the method, and it holds for few views, any angles and a half turn.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.prepare.rays import (
    Doubles,
    axis_cell,
    bin_cells,
    edges,
    is_full_turn,
    reach_mm,
    trace,
    truncated_sides,
)

_LEAST_VIEWS = 12
_LEAST_CELLS = 16
_GOLDEN = (math.sqrt(5) - 1) / 2


class Consistency:
    """The inconsistency of one sinogram, as a function of the cell that the axis falls on.

    Views are averaged down to about ``most_views``: fewer are less noisy, more are sharper.
    """

    def __init__(
        self, scanner: Scanner, sinogram: NDArray[np.floating], most_views: int = 40
    ) -> None:
        self._scanner = scanner
        self.can_judge = scanner.views >= _LEAST_VIEWS and scanner.detector_cells >= _LEAST_CELLS
        if not self.can_judge:
            return
        self.is_truncated = bool(truncated_sides(sinogram).any())
        self.is_full_turn = is_full_turn(scanner.view_angles_deg)
        binned, places = bin_cells(sinogram, 4 * most_views)
        binned, headings = _to_parallel(scanner, binned, places, self.is_full_turn)
        # Over less than a half turn, no ray has an opposite, and nearly anything is consistent.
        self.covers_half_turn = np.ptp(headings) * (1 + 2.5 / len(headings)) > 0.97 * np.pi
        binned, headings = (_average_rows(rows, most_views) for rows in (binned, headings))
        bin_width = places[1] - places[0]
        if not self.is_truncated:  # close both ends with the level of the air
            binned = np.pad(binned, ((0, 0), (1, 1)), constant_values=edges(sinogram).mean())
            places = np.pad(places, 1, "reflect", reflect_type="odd")
        # Slopes, because an offset in the air or a truncated edge then leaves no trace.
        self._slopes, self._places = np.diff(binned), places[1:] - bin_width / 2

        phases = np.arange(0.5, len(places) / 2, 0.5)  # ωR, up to a third of what the bins resolve
        orders = phases + 1.5 * np.cbrt(phases) + 1  # where the Bessel functions have died away
        if self.is_truncated:  # the object is larger than R, and the window blurs frequencies
            orders = 1.5 * phases + 6
        most_order = len(headings) * (0.5 if self.is_full_turn else 0.75)
        if self.is_full_turn:  # opposite views test the parity, which holds at any order
            orders = np.minimum(orders, most_order - 1)
        usable = (orders < most_order) & (phases < most_order - 3)
        self._frequencies = phases[usable] / reach_mm(scanner)
        self._bases = [_basis(headings, parity, orders[usable]) for parity in (1, 0)]
        self.can_judge = bool(usable.sum() >= 2 and self._slopes.any())

    def __call__(self, axis: float) -> float:
        """The unexplained share of the signal, from 0 to 1."""
        from_axis = self._places - axis
        phases = np.outer(trace(self._scanner, from_axis)[1], self._frequencies)
        weights = self._window(from_axis, axis)[:, None]
        unexplained = total = 0.0
        for wave, (basis, is_allowed) in zip((np.cos, np.sin), self._bases, strict=True):
            spectrum = self._slopes @ (weights * wave(phases))
            energy = np.square(spectrum).sum()
            total += energy
            unexplained += energy - np.square(basis.T @ spectrum)[is_allowed].sum()
        return math.sqrt(max(unexplained, 0) / total) if total else 1.0

    def search(self) -> float:
        """The best of a coarse row of candidates across the detector."""
        cells = self._scanner.detector_cells
        # A truncated half turn has only its seam to go by, which is too little near the edges.
        margin = 0.25 if self.is_truncated and not self.is_full_turn else 0.05
        return float(min(np.arange(margin, 1 - margin, 0.0125) * cells, key=self))

    def nearest_best(self, axis: float) -> float:
        """Like a search, but quick where the given cell is already at the bottom of a clear dip."""
        here, beside = self(axis), min(self(axis - 1.5), self(axis + 1.5))
        if beside > 1.05 * here:
            return axis
        return self.refine(self.search(), max(2, 0.015 * self._scanner.detector_cells))

    def refine(self, axis: float, reach_cells: float) -> float:
        """The best cell within reach of a guess, by golden-section search."""
        low, high = axis - reach_cells, axis + reach_cells
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        at_left, at_right = self(left), self(right)
        while high - low > 0.05:
            if at_left < at_right:
                high, right, at_right = right, left, at_left
                at_left = self(left := high - _GOLDEN * (high - low))
            else:
                low, left, at_left = left, right, at_right
                at_right = self(right := low + _GOLDEN * (high - low))
        return (low + high) / 2

    def _window(self, from_axis: Doubles, axis: float) -> Doubles:
        """Where the views are truncated, only what both sides of the axis see can be compared."""
        if not self.is_truncated:
            return np.ones_like(from_axis)
        half_width = max(min(axis - self._places[0], self._places[-1] - axis), 1)
        return np.cos(np.pi / 2 * np.minimum(np.abs(from_axis) / half_width, 1) ** 2) ** 2


def _average_rows(rows: Doubles, most: int) -> Doubles:
    """A blur about the axis, which leaves consistent data consistent."""
    group = max(1, round(len(rows) / most))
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
    columns = [
        np.interp(headings + fan, angles, column, period=2 * np.pi)
        for fan, column in zip(fan_rad, binned[order].T, strict=True)
    ]
    return np.stack(columns, axis=1), headings
