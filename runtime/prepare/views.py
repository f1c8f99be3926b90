"""Which views to keep, and at what angles they were taken."""

from collections.abc import Sequence

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.prepare.rays import Doubles, axis_cell, bin_cells, quantile


def angles_repeat(scanner: Scanner) -> bool:
    """Whether the last angle is the first again: a turn on, or half a turn for a parallel beam."""
    angles = scanner.view_angles_deg
    if scanner.views < 4:
        return False
    step = quantile(np.abs(np.diff(angles)))
    turn = abs(angles[-1] - angles[0]) % 360
    turns = (0, 180, 360) if scanner.beam == "parallel" else (0, 360)
    return any(abs(turn - whole) < 0.1 * step for whole in turns)


def data_repeat(scanner: Scanner, sinograms: Sequence[Floats]) -> bool:
    """Whether an arc includes its end: the last view is the first, far more than the second is."""
    is_half_turn = scanner.beam == "parallel" and abs(scanner.arc_deg) == 180
    if scanner.views < 8 or not (is_half_turn or abs(scanner.arc_deg) == 360):
        return False
    across_seam = beside_seam = between_views = 0.0
    for sinogram in sinograms:
        ends = sinogram[[0, 1, -2, -1]].astype(np.float64)
        if is_half_turn:
            cells = np.arange(scanner.detector_cells)
            ends[2:] = [np.interp(2 * axis_cell(scanner) - cells, cells, view) for view in ends[2:]]
        first, second, last_but_one, last = bin_cells(ends, 200)[0]
        across_seam += _distance(first, last)
        beside_seam += _distance(second, last_but_one)
        between_views += min(_distance(first, second), _distance(last_but_one, last))
    # An object that is symmetric about the seam has equal first and last views too, as a phantom
    # has whose angles are the middles of equal steps. Only at a round start is a repeat likelier.
    if beside_seam < 1.5 * between_views and scanner.start_deg % 45:
        return False
    return across_seam < 0.15 * between_views


def angles_with_end(scanner: Scanner) -> Doubles:
    return scanner.start_deg + np.linspace(0, scanner.arc_deg, scanner.views)


def _distance(view: Doubles, other: Doubles) -> float:
    return float(np.square(view - other).sum())
