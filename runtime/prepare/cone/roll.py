"""Find and undo the detector's roll: its turn in its own plane, against the axis of rotation.

The roll is positive if the axis falls on higher cells in higher rows. It turns about the point
where the axis meets the orbit's plane.

Over a full turn, every point of the object draws a circle about the axis. So the mean of all frames
is its own mirror image about the axis, in every row and at any cone angle.
"""

import math
from typing import NamedTuple

import numpy as np

from ihqsp.engine.geometry.extent import orbit_row
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.axis import shift_cells
from ihqsp.runtime.estimate.filters import moving_mean
from ihqsp.runtime.estimate.rays import axis_cell
from ihqsp.runtime.prepare.cone.frames import Frames
from ihqsp.runtime.prepare.cone.neighbours import Mask

_MOST_VIEWS = 90
_SIZES = (40, 80, 160)  # bins along the cells, from the search to the fit
_ITERATIONS = 5
_SEAM_ROWS = 12  # over which the shift of a column forgets the end of a band


class Fit(NamedTuple):
    axis: float  # the cell, in the orbit's plane
    roll_deg: float
    misfit: float  # the share of the mean frame's slopes that has no mirror image


def margin_rows(scanner: Scanner, roll_deg: float) -> int:
    """How many rows beyond a band `unroll` needs."""
    reach_mm = (scanner.detector_cells / 2 + abs(scanner.center_offset_cells)) * scanner.cell_mm
    rise = reach_mm * abs(math.sin(math.radians(roll_deg))) / scanner.row_mm
    return math.ceil(rise) + _SEAM_ROWS if roll_deg else 0


def moved_pixels(scanner: Scanner, roll_deg: float) -> float:
    """How far this roll moves the edge of the detector."""
    return max(scanner.detector_cells, scanner.detector_rows) / 2 * abs(math.radians(roll_deg))


def unroll(values: Floats, scanner: Scanner, roll_deg: float) -> None:
    """In place, in the rows that the scanner describes.

    A turn is three shears. Each only changes the Fourier phase, so that the noise stays white.
    """
    roll, aspect = math.radians(roll_deg), scanner.row_mm / scanner.cell_mm
    heights = np.arange(scanner.detector_rows) - orbit_row(scanner)
    widths = np.arange(scanner.detector_cells) - axis_cell(scanner)
    along_cells = values, -math.tan(roll / 2) * aspect * heights
    along_rows = values.transpose(2, 1, 0), math.sin(roll) / aspect * widths
    for lines, shifts in (along_cells, along_rows, along_cells):
        for line, shift in zip(lines, shifts, strict=True):
            line[:] = shift_cells(line, shift)


class Symmetry:
    """Of the mean frame of a full turn."""

    def __init__(self, frames: Frames, scanner: Scanner, is_lost: Mask) -> None:
        self._scanner, mean = scanner, _mean_frame(frames, scanner.view_angles_deg, is_lost)
        longest = max(scanner.detector_cells, scanner.detector_rows)
        widths = sorted({-(-longest // size) for size in _SIZES}, reverse=True)
        self._levels = [_Level(mean, scanner, width) for width in widths]

    def search_axis(self, roll_deg: float) -> float:
        coarse, cells = self._levels[0], self._scanner.detector_cells
        candidates = np.arange(0.1 * cells, 0.9 * cells, coarse.width / 2)
        return float(min(candidates, key=lambda axis: -coarse.agreement(axis, roll_deg)))

    def fit(self, axis: float, roll_deg: float, finds_roll: bool) -> Fit:
        """The best axis near this one, and perhaps the best roll."""
        for level in self._levels:
            axis, roll_deg = level.refine(axis, roll_deg, finds_roll)
        return Fit(axis, roll_deg, self.misfit(axis, roll_deg))

    def misfit(self, axis: float, roll_deg: float) -> float:
        return self._levels[-1].misfit(axis, roll_deg)


def _mean_frame(frames: Frames, angles_deg: Doubles, is_lost: Mask) -> Floats:
    """From views that are spread evenly, each with its share of the turn."""
    views = np.flatnonzero(~is_lost)
    views = views[np.argsort(angles_deg[views] % 360)][:: -(-len(views) // _MOST_VIEWS)]
    ordered = angles_deg[views] % 360
    gaps = np.diff(ordered, append=ordered[0] + 360)
    shares = ((gaps + np.roll(gaps, 1)) / 720).astype(np.float32)
    mean = np.zeros((frames.rows, frames.cells), np.float32)
    for view, share in zip(views, shares, strict=True):
        mean += share * frames.line_integrals(int(view))
    return mean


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
