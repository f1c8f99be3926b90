"""Each view's shift on the detector: the one with which a coarse image explains the views best.

A small shift adds a view's own slope to it. So the image is fitted to all of each view but its
slopes, and what is left along them is the shift. Coarser bins come first, for the large shifts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.coarse import Coarse
from ihqsp.runtime.estimate.sample import Sample
from ihqsp.runtime.estimate.unknowns import LEAST_ROWS, Values

_CELLS = 24, 48, 96, 192, 384  # of each level
_ITERATIONS, _MOST_STEPS = 24, 8
_SETTLED_BINS, _LONGEST_BINS = 0.03, 3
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

    def shifts(self) -> Doubles:
        """[views, (cells, rows)], in bins, in the sample's order of views."""
        posed = self._posed(Values.of(self.scanner))
        image = self._fitted(posed, self.blurred(self.data), _ITERATIONS)[0]
        found = np.zeros((len(self._views), 2))
        found[:, : len(self._slopes)] = -self._along_slopes(self._left(posed, image))
        return found[np.argsort(self._views)]


def find_shifts(sample: Sample, progress: Callable[[float], object]) -> Doubles:
    """How far each shadow lies from its place, as [views, (cells, rows)] in pixels.

    What would only move the whole object is left out.
    """
    shifts, widths = np.zeros((len(sample.views), 2)), set[int]()
    angles = np.radians(sample.scanner.view_angles_deg[sample.views])
    circling = np.stack([np.cos(angles), np.sin(angles)], 1)
    for done, cells in enumerate(_CELLS):
        for count in range(_MOST_STEPS):
            level = _Level(_moved_back(sample, shifts), cells)
            if not count and level.cells.width in widths:
                break
            widths.add(level.cells.width)
            step = level.shifts().clip(-_LONGEST_BINS, _LONGEST_BINS)
            step[:, 0] -= circling @ np.linalg.lstsq(circling, step[:, 0])[0]
            step[:, 1] -= step[:, 1].mean()
            shifts += step * (level.cells.width, level.rows.width)
            if np.sqrt(np.square(step).sum(1).mean()) < _SETTLED_BINS:
                break
        progress((done + 1) / len(_CELLS))
    return shifts


def _moved_back(sample: Sample, shifts: Doubles) -> Sample:
    """What comes in from beyond the detector is missing."""
    values, missing = np.empty_like(sample.values), np.empty_like(sample.missing)
    for view, move in enumerate(-shifts[:, ::-1] / (sample.rows.width, sample.cells.width)):
        ndimage.shift(sample.values[:, view], move, values[:, view], 3, "nearest")
        ndimage.shift(sample.missing[:, view], move, missing[:, view], 1, "grid-constant", 1)
    return replace(sample, values=values, missing=missing)
