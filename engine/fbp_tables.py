"""The tables of core/fbp_tables.hpp, cone.hpp and orbit.hpp, which have the formulas, in NumPy.

The kernels keep their tables to themselves, and FBP's transpose needs them. A change to one
side must go into the other: the dot-product test of `ihqsp.torch` holds them equal.
"""

import math

import numpy as np

from ihqsp.engine.geometry.extent import orbit_row, orbit_slice, rows_per_slice
from ihqsp.engine.geometry.orbit import orbit_of
from ihqsp.engine.geometry.vectors import unit, view_matrices
from ihqsp.engine.kernels import Doubles, geometry_attributes
from ihqsp.engine.scanner import MAX_VIEWS, Scanner


def _wrap(angles: Doubles, period: float) -> Doubles:
    return angles - period * np.floor(angles / period)


def _taper(inside: Doubles, length: float) -> Doubles:
    """0 outside, and rising smoothly to 1 at `length` inside."""
    return np.where(inside > 0, np.sin(np.clip(inside / length, 0, 1) * np.pi / 2) ** 2 + 1e-12, 0)


class _Arc:
    """The part of a circle that the views cover, and the share of it that each view stands for."""

    def __init__(self, angles: Doubles, period: float) -> None:
        wrapped = _wrap(angles, period)
        order = np.argsort(wrapped, kind="stable")
        gaps = np.diff(wrapped[order], append=wrapped.min() + period)
        widest, count = int(gaps.argmax()), len(angles)
        gap = gaps[widest]
        self.closed = count == 1 or gap < max(2.5 * np.delete(gaps, widest).max(), period / 24)
        gaps[widest] = gap if self.closed else (period - gap) / (count - 1)
        self.start = wrapped[order[(widest + 1) % count]] - gaps[widest] / 2
        self.length = period - gap + gaps[widest]
        self.shares = ((gaps + np.roll(gaps, 1)) / 2)[np.argsort(order), None]

    def coverage(self, angles: Doubles) -> Doubles:
        if self.closed:
            return np.ones_like(angles)
        along = _wrap(angles - self.start, 2 * np.pi)
        return _taper(np.minimum(along, self.length - along), np.pi / 6)


class FbpTables:
    def __init__(self, scanner: Scanner, window: str) -> None:
        # The kernels see the geometry in float32.
        geometry = {
            name: np.array(value, np.float32).astype(np.float64)
            for name, value in geometry_attributes(scanner).items()
        }
        fan, self.curved = scanner.beam != "parallel", scanner.beam == "fan-curved"
        cells, offset = scanner.detector_cells, float(geometry["center_offset_cells"])
        pixel_mm, source_mm = float(geometry["pixel_mm"]), float(geometry["source_to_center_mm"])
        corner_mm = scanner.image_size * pixel_mm / math.sqrt(2)
        if fan:
            cell_rad = float(geometry["cell_mm"] / geometry["source_to_detector_mm"])
            pitch_mm, corner_rad = cell_rad * source_mm, math.asin(corner_mm / source_mm)
            reach_cells = (corner_rad if self.curved else math.tan(corner_rad)) / cell_rad
        else:
            cell_rad, pitch_mm = 0.0, float(geometry["cell_mm"])
            reach_cells = corner_mm / pitch_mm
        margin = int(min(max(reach_cells + abs(offset) - cells / 2 + 2, 1), 2 * cells))
        axis_cell = (cells - 1) / 2 + offset

        self.size, self.width, self.origin = (
            scanner.image_size,
            cells + 2 * margin,
            axis_cell + margin,
        )
        self.scale = 1 / cell_rad if self.curved else pixel_mm / pitch_mm
        self.inverse_distance = pixel_mm / source_mm if fan else 0
        self.angles_rad = geometry["angles_deg"] * np.pi / 180
        fan_rad = (np.arange(cells) - axis_cell) * cell_rad
        fan_rad = fan_rad if self.curved else np.arctan(fan_rad)
        self.of_turn, self.of_line = _ray_shares(self.angles_rad, fan_rad, offset, fan)
        self.weights = self.of_turn * self.of_line * np.cos(fan_rad)
        taps = _ramp(cells + margin, cell_rad if self.curved else 0) / pitch_mm
        self.filter = np.convolve(
            taps, (0.25, 0.5, 0.25) if window == "hann" else (0, 1, 0), "valid"
        )


class FdkTables(FbpTables):
    """Those of the orbit's plane, and what the rows and slices add."""

    def __init__(self, scanner: Scanner, window: str) -> None:
        super().__init__(scanner.in_plane, window)
        self.orbit_row = orbit_row(scanner)
        slices = np.arange(scanner.image_slices) - orbit_slice(scanner)
        self.rows_on_axis = slices * rows_per_slice(scanner)
        rows, _, cells = scanner.sinogram_shape
        across_mm = (
            np.arange(cells) - (cells - 1) / 2 - scanner.center_offset_cells
        ) * scanner.cell_mm
        up_mm = (np.arange(rows)[:, None] - self.orbit_row) * scanner.row_mm
        self.secants = np.hypot(1, up_mm / np.hypot(across_mm, scanner.source_to_detector_mm or 0))
        x = np.arange(self.size) - (self.size - 1) / 2
        radius = np.hypot(x, x[:, None]) * self.inverse_distance
        self._extreme_depths = np.array([1 - radius, 1 + radius])

    def visibility(self, index: int) -> Doubles:
        """For one slice: 1 where a view can see it, and 0 where it stays a row off the detector."""
        rows = self.orbit_row + self.rows_on_axis[index] / self._extreme_depths
        below, above = -0.5 - rows.max(0), rows.min(0) - (len(self.secants) - 0.5)
        return np.clip(1 - np.maximum(below, above), 0, 1)


class OrbitFdkTables(FbpTables):
    """Those of core/orbit.hpp."""

    def __init__(self, scanner: Scanner, window: str) -> None:
        super().__init__(scanner.in_plane, window)
        self.scanner, self.weights, self._orbit = scanner, self.of_line, orbit_of(scanner)
        places = (np.arange(self.size) - (self.size - 1) / 2) * scanner.pixel_mm
        slices = np.arange(scanner.image_slices) - (scanner.image_slices - 1) / 2
        self.voxels_mm = places, -places[:, None], slices[:, None, None] * scanner.slice_mm
        self._vectors, is_parallel = self._orbit.vectors.copy(), self._orbit.is_parallel
        self._vectors[:, int(is_parallel) : 2, 2] += scanner.center_offset_slices * scanner.slice_mm
        matrices = view_matrices(self._vectors, is_parallel)
        self._depths = matrices[:, 2, 3]  # of the grid's middle, where the detector's is 1
        self.matrices = matrices / self._depths[:, None, None]

    @property
    def sectors(self) -> list[tuple[float, dict[int, float]]]:
        """Each one's share of the turn, and the part that each of its views has in it."""
        turns = (self.angles_rad - self.angles_rad[0]) / (2 * np.pi)
        steps = np.sort(np.abs((np.diff(turns) + 0.5) % 1 - 0.5)) if len(turns) > 1 else [0.5]
        count = int(1 / max(steps[len(steps) // 2], 1 / MAX_VIEWS) + 0.47)
        sectors: dict[int, dict[int, float]] = {}
        for view, place in enumerate((turns % 1 * count).tolist()):
            for sector in (int(place), int(place) + 1):
                if (part := 1 - abs(place - sector)) > 1e-3:
                    sectors.setdefault(sector % count, {})[view] = part
        shares = self.of_turn.ravel()
        return [(float(shares[[*one]] @ [*one.values()]), one) for one in sectors.values()]

    def ray_gains(self, view: int) -> Doubles:
        """[rows, cells]."""
        (source, middle, cell, row), scanner = self._vectors[view], self.scanner
        across, up = (np.arange(n) - (n - 1) / 2 for n in scanner.sinogram_shape[::-2])
        if self._orbit.is_parallel:
            rays = along = unit(source)
            travel, gain = np.cross(self._orbit.axis, along), 1.0
            cell = cell - along * (along @ cell)
        else:
            rays = unit(middle - source + across[:, None] * cell + up[:, None, None] * row)
            normal = unit(np.cross(cell, row))
            normal *= np.sign(normal @ (middle - source))
            travel = np.cross(self._orbit.axis, source)
            gain = 1 / (scanner.magnification * (normal @ -source) * self._depths[view])
            along = unit(normal - unit(travel) * (normal @ unit(travel)))
        rise = float(unit(cell) @ np.cross(along, unit(travel)))
        gain *= scanner.cell_mm * np.linalg.norm(travel) / np.linalg.norm(cell)
        return np.asarray(rays @ along * gain / math.sqrt(max(1 - rise**2, 0.7**2)))


def _ray_shares(
    angles: Doubles, fan_rad: Doubles, offset: float, is_fan: bool
) -> tuple[Doubles, Doubles]:
    """Each view's of the turn, and each ray's of its line."""
    arc = _Arc(angles, 2 * np.pi)
    if not is_fan and not arc.closed:  # opposite parallel views are one view
        return _Arc(angles, np.pi).shares, np.ones((len(angles), len(fan_rad)))
    cells = len(fan_rad)
    taper_cells = max(min(2 * abs(offset), cells / 2 - abs(offset)), 0.5)
    own, opposite = (
        _taper(np.minimum(cell + 0.5, cells - 0.5 - cell), taper_cells)
        for cell in (np.arange(cells), cells - 1 + 2 * offset - np.arange(cells))
    )
    # A line that was measured twice is split between its two rays.
    own = own * np.maximum(arc.coverage(angles[:, None]), 1e-12)
    opposite = opposite * arc.coverage(angles[:, None] + np.pi - 2 * fan_rad)
    return arc.shares, own / (own + opposite)


def _ramp(reach: int, cell_rad: float) -> Doubles:
    """The band-limited ramp for a unit pitch, at the lags from -reach to reach."""
    lags = np.abs(np.arange(-reach, reach + 1))
    chords = np.sin(np.minimum(lags * cell_rad, 0.95 * np.pi)) / cell_rad if cell_rad else lags
    taps, odd = np.where(lags == 0, 0.25, 0), lags % 2 == 1
    taps[odd] = -1 / (np.pi * chords[odd]) ** 2
    return taps
