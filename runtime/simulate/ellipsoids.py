"""A sum of uniform ellipsoids: its voxels, and its exact cone-beam projections.

The ellipsoids are placed in a cube from -1 to 1, which is stretched to fill the scanner's grid.
y is up, and z grows with the slice number.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ihqsp.engine.geometry.orbit import orbit_of
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import Scanner

Triple = tuple[float, float, float]
_CORNERS = np.array(list(itertools.product((-1, 1), repeat=3)))


@dataclass(frozen=True)
class Ellipsoid:
    """Its first axis is turned from x towards y, and then rises towards z."""

    per_mm: float  # added to whatever else is there
    center: Triple
    half_axes: Triple
    turn_deg: float = 0
    rise_deg: float = 0

    @property
    def axes(self) -> Doubles:
        """The matrix that takes the unit ball to this shape."""
        turn, rise = math.radians(self.turn_deg), math.radians(self.rise_deg)
        level = np.array([math.cos(turn), math.sin(turn), 0])
        side, up = np.array([-level[1], level[0], 0]), np.array([0, 0, 1])
        cos, sin = math.cos(rise), math.sin(rise)
        return np.stack([cos * level + sin * up, side, cos * up - sin * level], 1) * self.half_axes

    @property
    def box(self) -> Doubles:
        """The eight corners of the smallest upright box around it."""
        return self.center + _CORNERS * np.linalg.norm(self.axes, axis=1)


def draw(ellipsoids: Iterable[Ellipsoid], slices: int, size: int) -> Floats:
    """Each voxel's mean: exact along z, over several columns in the plane."""
    samples = 4 if size <= 128 else 2
    places = (np.arange(size * samples) + 0.5) * 2 / (size * samples) - 1
    volume = np.zeros((slices, size, size), np.float32)
    for one in ellipsoids:
        corners = (one.box * (1, -1, 1) + 1) * (size, size, slices) / 2 - 0.5
        columns, rows, layers = map(_span, corners.T, (size, size, slices))
        x = places[samples * columns.start : samples * columns.stop] - one.center[0]
        y = -places[samples * rows.start : samples * rows.stop, None] - one.center[1]
        # Each column enters and leaves at the roots of a quadratic in z.
        form = np.linalg.inv(one.axes @ one.axes.T)
        middle = -(form[0, 2] * x + form[1, 2] * y) / form[2, 2]
        level = form[0, 0] * x * x + 2 * form[0, 1] * x * y + form[1, 1] * y * y
        half = np.sqrt(np.maximum(middle**2 + (1 - level) / form[2, 2], 0))
        enters, leaves = (
            ((one.center[2] + end + 1) * slices / 2).astype(np.float32)
            for end in (middle - half, middle + half)
        )
        for layer in range(layers.start, layers.stop):
            filled = leaves.clip(layer, layer + 1) - enters.clip(layer, layer + 1)
            volume[layer, rows, columns] += one.per_mm * _block_means(filled, samples)
    return np.maximum(volume, 0, out=volume)  # rounding, where values cancel


def project(ellipsoids: Iterable[Ellipsoid], scanner: Scanner, samples: int = 2) -> Floats:
    """Line integrals [rows, views, cells], each the mean of `samples` x `samples` exact rays."""
    (rows, _, cells), orbit = scanner.sinogram_shape, orbit_of(scanner)
    all_u, all_v = ((np.arange(n * samples) + 0.5) / samples - n / 2 for n in (cells, rows))
    reach_mm = np.array([scanner.image_size * scanner.pixel_mm / 2] * 3)
    reach_mm[2] = scanner.image_slices * scanner.slice_mm / 2
    rise_mm = np.array([0, 0, scanner.center_offset_slices * scanner.slice_mm])
    source, middle, cell, row = orbit.vectors.transpose(1, 0, 2)
    matrices, zero = orbit.matrices, np.zeros_like(source)

    projections = np.zeros(scanner.sinogram_shape, np.float32)
    for one in ellipsoids:
        corners = matrices @ np.c_[one.box * reach_mm - rise_mm, np.ones(8)].T
        corner_cells, corner_rows = (
            corners[:, axis] / corners[:, 2].clip(1e-9) + (count - 1) / 2
            for axis, count in enumerate((cells, rows))
        )
        # Where the ellipsoid is the unit ball, a ray d that starts at s runs inside it for
        # 2 sqrt(|d|² − |d × s|²) / |d|² times its own length. d or s is linear in (u, 1, v).
        to_ball, center = (
            np.linalg.inv(one.axes * reach_mm[:, None]),
            one.center * reach_mm - rise_mm,
        )
        if orbit.is_parallel:
            rays = np.stack([zero, source, zero], 2)
            pair = np.stack([cell, middle - center, row], 2), source[..., None]
        else:
            rays = np.stack([cell, middle - source, row], 2)
            pair = rays, (source - center)[..., None]
        crossed = np.cross(to_ball @ pair[0], to_ball @ pair[1], axis=1)
        lengths, in_ball = rays.mT @ rays, (to_ball @ rays).mT @ (to_ball @ rays)
        overlaps = in_ball - crossed.mT @ crossed
        for view in range(scanner.views):
            across, up = _span(corner_cells[view], cells), _span(corner_rows[view], rows)
            u = all_u[samples * across.start : samples * across.stop]
            v = all_v[samples * up.start : samples * up.stop, None]
            chords = np.maximum(_quadratic(overlaps[view], u, v), 0) * _quadratic(
                lengths[view], u, v
            )
            chords = np.sqrt(chords) / _quadratic(in_ball[view], u, v)
            projections[up, view, across] += 2 * one.per_mm * _block_means(chords, samples)
    return projections


def _quadratic(form: Doubles, u: Doubles, v: Doubles) -> Doubles:
    """The quadratic form at (u, 1, v)."""
    level = (form[0, 0] * u + 2 * form[0, 1]) * u + form[1, 1]
    return level + (2 * (form[0, 2] * u + form[1, 2]) + form[2, 2] * v) * v


def _span(places: Doubles, count: int) -> slice:
    """The indices, out of `count`, whose unit intervals overlap the span of these places."""
    start, stop = math.floor(places.min() + 0.5), math.ceil(places.max() + 0.5)
    return slice(min(max(start, 0), count), min(max(stop, 0), count))


def _block_means(values: Doubles | Floats, side: int) -> Doubles | Floats:
    rows = np.add.reduce([values[first::side] for first in range(side)])
    return np.add.reduce([rows[:, first::side] for first in range(side)]) / side**2
