"""Find the detector's roll: its turn in its own plane, against the axis of rotation.

The roll is positive if the axis falls on higher cells in higher rows. It turns about the point
where the axis meets the orbit's plane.

Over a full turn, every point of the object draws a circle about the axis. So the mean of all frames
is its own mirror image about the axis, in every row and at any cone angle.
"""

import math
from typing import NamedTuple

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import orbit_row
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.axis import Axis
from ihqsp.runtime.estimate.filters import moving_mean
from ihqsp.runtime.estimate.geometry import AXIS, LEAST_QUESTIONED_CELLS, axis_found
from ihqsp.runtime.estimate.nominal import Changes, NominalGeometry
from ihqsp.runtime.estimate.rays import axis_cell, is_full_turn, with_axis
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.options import MOST_LEAN_DEG
from ihqsp.runtime.read.origins import is_stated

_SIZES = (40, 80, 160)  # bins along the cells, from the search to the fit
_ITERATIONS = 5
_LEAST_VIEWS, _LEAST_CELLS, _LEAST_ROWS = 12, 32, 8
_LEAST_MOVE_PIXELS = 0.4
# A change must leave at most this share of the asymmetry, and less unless it was asked for.
_GAIN_IF_ASKED, _GAIN = 0.9, 0.7
_PLAUSIBLE = 0.35


class Fit(NamedTuple):
    axis: float  # the cell, in the orbit's plane
    roll_deg: float
    misfit: float  # the share of the mean frame's slopes that has no mirror image


def moved_pixels(scanner: Scanner, roll_deg: float) -> float:
    """How far this roll moves the edge of the detector."""
    return max(scanner.detector_cells, scanner.detector_rows) / 2 * abs(math.radians(roll_deg))


class Symmetry:
    """Of the mean frame of a full turn."""

    def __init__(self, mean: Floats, scanner: Scanner) -> None:
        self._scanner = scanner
        longest = max(scanner.detector_cells, scanner.detector_rows)
        widths = sorted({-(-longest // size) for size in _SIZES}, reverse=True)
        self._levels = [_Level(mean, scanner, width) for width in widths]

    def search_axis(self, roll_deg: float) -> float:
        coarse, cells = self._levels[0], self._scanner.detector_cells
        candidates = np.arange(0.1 * cells, 0.9 * cells, coarse.width / 2)
        return float(max(candidates, key=lambda axis: coarse.agreement(axis, roll_deg)))

    def fit(self, axis: float, roll_deg: float, finds_roll: bool) -> Fit:
        """The best axis near this one, and perhaps the best roll."""
        for level in self._levels:
            axis, roll_deg = level.refine(axis, roll_deg, finds_roll)
        return Fit(axis, roll_deg, self.misfit(axis, roll_deg))

    def misfit(self, axis: float, roll_deg: float) -> float:
        return self._levels[-1].misfit(axis, roll_deg)


def shows_symmetry(cone: Scanner, angles_deg: Doubles) -> bool:
    is_large = cone.detector_cells >= _LEAST_CELLS and cone.detector_rows >= _LEAST_ROWS
    return is_large and len(angles_deg) >= _LEAST_VIEWS and is_full_turn(angles_deg)


def estimate_roll(
    symmetry: Symmetry | None, axis: float | None, nominal: NominalGeometry, notify: Notify
) -> float:
    """The roll to use. The axis is searched for, unless the orbit's plane has shown it."""
    stated, origins, options = nominal.roll, nominal.origins, nominal.options
    cone, given_deg = nominal.recorded, nominal.roll_deg
    is_asked = options.roll == "auto" or (options.center == "auto" and options.roll is None)
    if symmetry is None:
        return _unchecked_roll(nominal, is_asked, notify)
    axis = symmetry.search_axis(given_deg) if axis is None else axis
    given = symmetry.fit(axis, given_deg, finds_roll=False)
    best = symmetry.fit(given.axis, given_deg, finds_roll=True)
    moved = moved_pixels(cone, best.roll_deg - given_deg)
    gain = _GAIN_IF_ASKED if is_asked or (stated and not stated.has_sign) else _GAIN
    if moved < _LEAST_MOVE_PIXELS or best.misfit > min(gain * given.misfit, _PLAUSIBLE):
        return _unchecked_roll(nominal, False, notify)
    roll_deg = round(best.roll_deg, 3)
    if abs(roll_deg) > MOST_LEAN_DEG + 0.1:
        text = (
            f"the detector looks rolled by {roll_deg:.1f} degrees, and over {MOST_LEAN_DEG:g} "
            "is not supported. Turn the frames so that the axis of rotation is upright"
        )
        nominal.question(notify, warning("roll-too-large", text))
    elif stated and not stated.has_sign and not is_asked:
        signed = math.copysign(stated.degrees, roll_deg)
        is_same = moved_pixels(cone, signed - roll_deg) < LEAST_QUESTIONED_CELLS
        origins["roll"] = "file" if is_same else "data"
        return signed if is_same else roll_deg
    elif is_asked or not (is_stated(origins, "roll") or is_stated(origins, AXIS)):
        origins["roll"] = "data"
        text = f"the detector is rolled by {roll_deg:.2f} degrees, so the frames are turned back"
        notify(note("roll-found", text))
        return roll_deg
    elif moved >= LEAST_QUESTIONED_CELLS:
        fix = "pass --roll auto" if options.roll is None else "give auto as the roll"
        text = f"the detector looks rolled by {roll_deg:.2f} degrees and not {given_deg:g}: {fix}"
        nominal.question(notify, warning("roll-contradicted", text))
    return given_deg


def _unchecked_roll(nominal: NominalGeometry, is_asked: bool, notify: Notify) -> float:
    stated, needs = nominal.roll, f"a full turn, {_LEAST_VIEWS} views and {_LEAST_ROWS} rows"
    if nominal.options.roll == "auto" and is_asked:
        raise InputError(f"--roll auto needs {needs}; give the degrees in place of auto")
    if stated and not stated.has_sign and moved_pixels(nominal.recorded, stated.degrees) > 1:
        text = (
            f"the file states {stated.setting}, but neither its format nor the data show which "
            f"way, so it is not undone. Try --roll {abs(stated.degrees):.4g} and "
            f"--roll={-abs(stated.degrees):.4g}"
        )
        notify(warning("roll-sign-unknown", text))
    elif is_asked and not stated and nominal.recorded.detector_rows >= _LEAST_ROWS:
        text = f"to find the detector's roll takes {needs}; give any with --roll"
        notify(note("roll-unchecked", text))
    return nominal.roll_deg


def axis_by_symmetry(
    symmetry: Symmetry, scanner: Scanner, roll_deg: float, nominal: NominalGeometry, notify: Notify
) -> Scanner:
    """For a scan whose orbit's plane is empty."""
    given = axis_cell(scanner)
    best = symmetry.fit(symmetry.search_axis(roll_deg), roll_deg, finds_roll=False)
    shift, is_auto = abs(best.axis - given), nominal.options.center == "auto"
    is_better = best.misfit < min(_GAIN * symmetry.misfit(given, roll_deg), _PLAUSIBLE)
    if is_auto and best.misfit > 2 * _PLAUSIBLE:
        raise InputError(
            "--center auto cannot find the axis: the orbit's plane is empty, and the other "
            "rows have too little contrast. Give the cell in place of auto"
        )
    is_free = not is_stated(nominal.origins, AXIS)
    if is_auto or (is_better and is_free and shift > _LEAST_MOVE_PIXELS):
        scanner, nominal.origins[AXIS] = with_axis(scanner, round(best.axis, 2)), "data"
        notify(axis_found(Axis(best.axis), scanner))
    elif is_better and shift > LEAST_QUESTIONED_CELLS:
        fix = nominal.for_changes(Changes(axis=best.axis))
        nominal.question(notify, warning("geometry-contradicted", fix))
    return scanner


class _Level:
    """The mean frame, binned and blurred."""

    def __init__(self, mean: Floats, scanner: Scanner, width: int) -> None:
        self.width, self._scanner = width, scanner
        self._height = min(width, max(len(mean) // 8, 1))
        rows, cells = len(mean) // self._height, mean.shape[1] // width
        kept = mean[: rows * self._height, : cells * width]
        image = kept.reshape(rows, self._height, cells, width).mean((1, 3), np.float64)
        for _ in range(4):  # twice along each direction
            image = moving_mean(image, 1).T
        self._image = image

    def misfit(self, axis: float, roll_deg: float) -> float:
        one, other, weights = self._halves(axis, roll_deg)
        energy = weights @ (one**2 + other**2)
        return math.sqrt(weights @ (one - other) ** 2 / energy) if energy else 1.0

    def agreement(self, axis: float, roll_deg: float) -> float:
        """Unlike the misfit, it gains nothing from an axis near which there is only air."""
        one, other, weights = self._halves(axis, roll_deg)
        return float(weights @ (one * other - (one - other) ** 2))

    def refine(self, axis: float, roll_deg: float, finds_roll: bool) -> tuple[float, float]:
        """By the method of Gauss and Newton. Both unknowns are scaled to move the image alike."""
        units = (
            0.2 * self.width * np.diag([1, 1 / moved_pixels(self._scanner, 1)])[: 1 + finds_roll]
        )
        at = np.array([axis, roll_deg])
        for _ in range(_ITERATIONS):
            one, other, weights = self._halves(*at)
            moved = (np.subtract(*self._halves(*(at + unit))[:2]) for unit in units)
            slopes = np.stack([after - (one - other) for after in moved], 1)
            roots = np.sqrt(weights)
            step = np.linalg.lstsq(slopes * roots[:, None], (other - one) * roots, 1e-3)[0]
            at += step.clip(-10, 10) @ units
            if np.abs(step).max() < 0.05:
                break
        return float(at[0]), float(at[1])

    def _halves(self, axis: float, roll_deg: float) -> tuple[Doubles, Doubles, Doubles]:
        """The slopes on each side of the axis, and whether both sides are on the detector.

        Slopes, so that an uneven beam counts for little.
        """
        scanner, (rows, cells) = self._scanner, self._image.shape
        heights = ((np.arange(rows) + 0.5) * self._height - 0.5 - orbit_row(scanner))[:, None]
        halves, is_inside = [], np.ones((), bool)
        for side in (1, -1):
            ideal = side * np.arange(0.5, cells // 2) * self.width * scanner.cell_mm
            seen = (ideal + 1j * heights * scanner.row_mm) * np.exp(-1j * math.radians(roll_deg))
            row = (seen.imag / scanner.row_mm + orbit_row(scanner) + 0.5) / self._height - 0.5
            cell = (seen.real / scanner.cell_mm + axis + 0.5) / self.width - 0.5
            # The blur is one-sided in the outer two bins.
            is_inside = is_inside & (np.abs(cell - (cells - 1) / 2) < cells / 2 - 2.5)
            is_inside &= np.abs(row - (rows - 1) / 2) < max(rows / 2 - 2.5, 1)
            halves.append(_sample(self._image, row, cell))
        one, other = (
            np.r_[np.diff(half, axis=0).ravel(), np.diff(half).ravel()] for half in halves
        )
        pairs = is_inside[1:] & is_inside[:-1], is_inside[:, 1:] & is_inside[:, :-1]
        return one, other, np.concatenate([pair.ravel() for pair in pairs]) * 1.0


def _sample(image: Doubles, rows: Doubles, cells: Doubles) -> Doubles:
    """By bilinear interpolation."""
    rows, cells = rows.clip(0, len(image) - 1.001), cells.clip(0, image.shape[1] - 1.001)
    top, left = rows.astype(np.intp), cells.astype(np.intp)
    upper, lower = (
        image[row, left] + (cells - left) * (image[row, left + 1] - image[row, left])
        for row in (top, top + 1)
    )
    return np.asarray(upper + (rows - top) * (lower - upper))
