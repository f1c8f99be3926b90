"""Each view's shift on the detector: the one with which a coarse image explains the views best.

A small shift adds a view's own slope to it. So the image is fitted to all of each view but its
slopes, and what is left along them is the shift. Coarser bins come first, for the large shifts.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.coarse import Coarse, energy
from ihqsp.runtime.estimate.rays import turned_back
from ihqsp.runtime.estimate.sample import Sample
from ihqsp.runtime.estimate.unknowns import LEAST_ROWS, Values

_CELLS = 24, 48, 96, 192, 384  # of each level
_ITERATIONS, _MOST_STEPS = 24, 8
_LONGEST_BINS = 3
_GAIN, _CLEARLY = 0.99, 0.7  # of the misfit's energy, for a step and for the other direction
_DAMPING = 1e-3  # of a typical view's slopes. A view with none keeps its place


class _Level(Coarse):
    most_slices = 1024

    def __init__(self, sample: Sample, cells: int) -> None:
        rows = max(sample.rows.number * cells // sample.cells.number, 2 * LEAST_ROWS)
        super().__init__(sample, cells, rows, len(sample.views))
        self.steady_weight = 1
        axes = (2, 0)[: 1 + (self.rows.number >= LEAST_ROWS)]
        slopes = [self.blurred(np.gradient(self.data, axis=axis)) for axis in axes]
        self._slopes = np.stack([Coarse._unlevel(self, one) for one in slopes])
        products = np.einsum("arvc,brvc->vab", self._slopes, self._slopes)
        damping = _DAMPING * np.median(products[:, 0, 0]) + 1e-20
        self._inverses = np.linalg.inv(products + damping * np.eye(len(axes))).astype(np.float32)

    def _along_slopes(self, values: Floats) -> Floats:
        return np.asarray(
            np.einsum("vab,vb->va", self._inverses, np.einsum("brvc,rvc->vb", self._slopes, values))
        )

    def _unlevel(self, values: Floats) -> Floats:
        values = super()._unlevel(values)
        return values - np.einsum("arvc,va->rvc", self._slopes, self._along_slopes(values))

    def shifts(self) -> tuple[Doubles, float]:
        """[views, (cells, rows)], in bins, in the sample's order of views, and the misfit."""
        posed = self._posed(Values.of(self.scanner))
        iterations = _ITERATIONS * (1 if self.scanner.is_circular else 3)
        left = self._left(posed, self._fitted(posed, self.blurred(self.data), iterations)[0])
        found = np.zeros((len(self._views), 2))
        found[:, : len(self._slopes)] = -self._along_slopes(left)
        return found[np.argsort(self._views)], energy(Coarse._unlevel(self, left))


def find_shifts(sample: Sample, progress: Callable[[float], object]) -> Doubles:
    """How far each shadow lies from its place, as [views, (cells, rows)] in pixels.

    They would hide a wrong direction of rotation, so they are found for the one that fits.
    """
    scanner, samples = sample.scanner, [sample]
    if scanner.beam != "parallel" and not scanner.view_vectors:
        samples.append(replace(sample, scanner=turned_back(scanner)))
    found = [
        _descend(one, lambda share, done=done: progress((done + share) / len(samples)))
        for done, one in enumerate(samples)
    ]
    return found[-1 if found[-1][1] < _CLEARLY * found[0][1] else 0][0]


def _descend(sample: Sample, progress: Callable[..., object]) -> tuple[Doubles, float]:
    """The shifts and their misfit. A step is kept only if it lowers the misfit."""
    shifts, widths, least = np.zeros((len(sample.views), 2)), set[int](), math.inf
    unseen = _unseen_moves(sample)
    for done, cells in enumerate(_CELLS):
        tried = shifts
        for count in range(_MOST_STEPS):
            level = _Level(_moved_back(sample, tried), cells)
            if not count and level.cells.width in widths:
                break
            widths.add(level.cells.width)
            step, misfit = level.shifts()
            if count and misfit > _GAIN * least:
                break
            shifts, least, step = tried, misfit, step.clip(-_LONGEST_BINS, _LONGEST_BINS)
            for own, moves in zip(step.T, unseen, strict=True):
                own -= moves @ np.linalg.lstsq(moves, own)[0]
            tried = shifts + step * (level.cells.width, level.rows.width)
        progress((done + 1) / len(_CELLS))
    return shifts, least


def _unseen_moves(sample: Sample) -> tuple[Doubles, Doubles]:
    """[views, moves] of the cells and the rows, which only move or bend the object."""
    scanner = sample.scanner
    angles = np.radians(scanner.view_angles_deg[sample.views])
    knots = 1 + 2 * (len(geometry_of(scanner).runs) - 1)
    places = sample.views * (knots - 1) / scanner.views
    slow = np.clip(1 - np.abs(places[:, None] - np.arange(knots)), 0, 1)
    return np.hstack([slow * np.cos(angles)[:, None], slow * np.sin(angles)[:, None]]), slow


def _moved_back(sample: Sample, shifts: Doubles) -> Sample:
    """What comes in from beyond the detector is missing."""
    values, missing = np.empty_like(sample.values), np.empty_like(sample.missing)
    for view, move in enumerate(-shifts[:, ::-1] / (sample.rows.width, sample.cells.width)):
        ndimage.shift(sample.values[:, view], move, values[:, view], 3, "nearest")
        ndimage.shift(sample.missing[:, view], move, missing[:, view], 1, "grid-constant", 1)
    return replace(sample, values=values, missing=missing)
