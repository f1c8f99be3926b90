"""Which of the ways to read a file's setting the data bear out."""

from collections.abc import Mapping, Sequence

import numpy as np

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.consistency import NEGLIGIBLE, Consistency
from ihqsp.runtime.estimate.rays import axis_cell, with_axis

_VIEWS = 120  # after averaging
_AXIS_CELLS = 0.03  # as exact as an axis is found
_SIGNS = 0, 1, -1


def misfit(scanner: Scanner, sinogram: Floats, axis: float, reach_cells: float = 0) -> float:
    """The least with the axis within reach of this cell. Infinite if the data cannot tell."""
    consistency = Consistency(with_axis(scanner, axis), sinogram, _VIEWS)
    if not (consistency.can_judge and consistency.covers_half_turn):
        return np.inf
    if reach_cells:
        axis = consistency.refine(axis, reach_cells)
    return consistency.misfit(axis).varying + NEGLIGIBLE


def clear_best(misfits: Sequence[float], gain: float = 0.8) -> int | None:
    """The place of the one that is clearly below all the others."""
    best, second = np.argsort(misfits)[:2]
    return int(best) if misfits[best] < gain * misfits[second] < np.inf else None


def sign_of_slope(scanner: Scanner, sinograms: Mapping[int, Floats], slope: float) -> int | None:
    """Whether the axis falls on higher cells in higher rows, by about so many for each row.

    Off the orbit's plane, a row is only nearly a fan beam. So the rows' own axes scatter about
    the line, and it must stand clear of that.
    """
    rows = np.array(list(sinograms))
    judges = [Consistency(scanner, sinogram, _VIEWS) for sinogram in sinograms.values()]
    if len(rows) < 5 or not all(one.can_judge and one.covers_half_turn for one in judges):
        return None
    reach_cells = slope * np.ptp(rows) + 3
    axes = np.array([one.refine(axis_cell(scanner), reach_cells) for one in judges])
    lines = [axes - sign * slope * rows for sign in _SIGNS]
    best = clear_best([np.abs(one - np.median(one)).mean() + _AXIS_CELLS for one in lines], 0.6)
    return None if best is None else _SIGNS[best]


def sign_of_rises(profiles: Doubles, rises: Doubles, angles_deg: Doubles) -> int | None:
    """1 or -1 if the views rise by these rows or against them, and 0 if they stand still.

    A row's sum in `profiles`, [views, rows], hardly changes as the object turns. In a cone beam
    it sways once in a turn, as the object's parts come nearer to the source.
    """
    rows, turned = np.arange(profiles.shape[1]), np.radians(angles_deg)
    sway = np.stack([np.ones_like(turned), np.cos(turned), np.sin(turned)], 1)
    margin = int(np.ceil(np.abs(rises).max()))
    if len(rows) < 2 * margin + 4 or len(rises) < 8:
        return None
    left = []
    for sign in _SIGNS:
        moved = np.stack(
            [
                np.interp(rows + sign * up, rows, one)
                for up, one in zip(rises, profiles, strict=True)
            ]
        )[:, margin : len(rows) - margin]
        moved -= moved.mean(1, keepdims=True)  # the beam may flicker
        # Interpolation smooths the noise, which must not pass for a better fit.
        moved = moved[:, :-2] + 2 * moved[:, 1:-1] + moved[:, 2:]
        left.append(float(np.linalg.norm(moved - sway @ np.linalg.lstsq(sway, moved)[0])))
    best = clear_best(left)
    return None if best is None else _SIGNS[best]
