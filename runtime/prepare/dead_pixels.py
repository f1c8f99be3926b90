"""Find the stuck cells and the blank views of a sinogram."""

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.filters import Mask, least_detail, moving_mean, runs
from ihqsp.runtime.prepare import scope
from ihqsp.runtime.prepare.interpolation import MOST_DEAD

_LEAST_VIEWS, _LEAST_CELLS = 4, 8
_WIDEST_DEAD_SHARE = 0.02
_LEAST_STEP = 0.02  # of the range
_LEAST_STUCK_VIEWS, _LEAST_STUCK_SHARE = 6, 0.125  # a wire lingers on a cell for less
_BESIDE = 4  # cells that show how a view arrives at a run


@scope("sinogram")
def mark_stuck(sinogram: Floats, is_counts: bool) -> None:
    """Set to NaN the cells that never change though their neighbours do."""
    if len(sinogram) < _LEAST_VIEWS or sinogram.shape[1] < _LEAST_CELLS:
        return
    highest, lowest = np.fmax.reduce(sinogram, axis=0), np.fmin.reduce(sinogram, axis=0)
    is_still = highest == lowest
    span = max(_extremes(highest[~is_still])[1], 0)
    if is_still.any():
        for start, stop in zip(*runs(is_still)[1:], strict=True):
            for first, last in _narrow_parts(highest, start, stop):
                if _stands_out(sinogram, first, last, span, is_counts):
                    sinogram[:, first:last] = np.nan
        _mark_gaps(sinogram, is_still, highest, is_counts)
    _mark_dropouts(sinogram, is_still)
    _mark_stuck_for_a_time(sinogram, is_still, _LEAST_STEP * span)


def _extremes(values: Floats) -> tuple[float, float]:
    """The third lowest and third highest, so that a wild reading does not set a threshold."""
    ordered = np.sort(values[np.isfinite(values)])
    spared = 2 if len(ordered) > 16 else 0
    return (float(ordered[spared]), float(ordered[-1 - spared])) if len(ordered) else (0.0, 0.0)


@scope("sinogram")
def mark_blank_views(sinogram: Floats) -> None:
    """Set to NaN views of zeros, and a few that hold any one value, as a saturated frame does."""
    if len(sinogram) < _LEAST_VIEWS or sinogram.shape[1] < _LEAST_CELLS:
        return
    is_blank = ~sinogram.any(1)
    if is_blank.any() and not is_blank.all():
        # Only a small object, in a noise-free scan, can be off the detector in many views.
        is_broad = np.mean(sinogram[~is_blank] != 0) > 0.25
        is_scattered = np.count_nonzero(np.diff(is_blank)) > 4  # it leaves at most twice a turn
        if is_broad or is_scattered or np.count_nonzero(is_blank) <= len(sinogram) // 10:
            sinogram[is_blank] = np.nan
    is_uniform = np.fmax.reduce(sinogram, axis=1) == np.fmin.reduce(sinogram, axis=1)
    if np.count_nonzero(is_uniform) <= len(sinogram) // 10:
        sinogram[is_uniform] = np.nan


def _mark_stuck_for_a_time(sinogram: Floats, is_still: Mask, least: float) -> None:
    """One or two cells that hold one value in part of the scan, far from the cells beside them."""
    is_same = (sinogram[1:] == sinogram[:-1]) & ~is_still
    shortest = max(_LEAST_STUCK_VIEWS, _LEAST_STUCK_SHARE * len(sinogram))
    suspects = 1 + np.flatnonzero(np.count_nonzero(is_same, axis=0)[1:-1] >= shortest)
    stuck = []
    for suspect, start, stop in zip(*runs(is_same[:, suspects].T), strict=True):
        cell, views = suspects[suspect], slice(start, stop + 1)
        if stop - start < shortest:
            continue
        near = np.clip(cell + np.arange(-2, 3), 0, len(is_still) - 1)
        changes = _change_rates(sinogram[views, near], least) > 0.5
        sides = [1 if changes[1] else 0, 3 if changes[3] else 4]
        if changes[sides].all() and sides != [0, 4]:
            steps = sinogram[start, cell] - sinogram[views, near[sides]]
            if np.mean((steps > least).all(1) | (steps < -least).all(1)) > 0.7:
                stuck.append((views, cell))
    for views, cell in stuck:
        sinogram[views, cell] = np.nan


def _mark_gaps(sinogram: Floats, is_still: Mask, values: Floats, is_counts: bool) -> None:
    """Runs of still cells, of any width, that cut into the object's shadow."""
    is_known = np.isfinite(sinogram)
    profile = np.where(is_known, sinogram, 0).sum(0) / is_known.sum(0)
    cells = len(profile)
    least = _LEAST_STEP * float(np.ptp(_extremes(profile)))
    is_air = ~is_still & (np.abs(profile - _extremes(profile[~is_still])[is_counts]) < least)
    # A noise-free, centred object is still too, so stretches of one value are tried on their own.
    _, starts, stops = runs(is_still[1:] & is_still[:-1] & (np.diff(values) == 0))
    stretches = {(a, b + 1) for a, b in zip(starts, stops, strict=True) if b - a > 1}
    for start, stop in stretches | {*zip(*runs(is_still)[1:], strict=True)}:
        sides = [np.arange(start, -1, -1)[: _BESIDE + 1], np.arange(stop - 1, cells)[: _BESIDE + 1]]
        sides = [side for side in sides if len(side) > _BESIDE]
        cuts = [side for side in sides if _is_cliff(profile[side], least)]
        cuts = [side for side in cuts if _is_broad(sinogram[:, side])]
        if len(sides) == 2:
            beside = sinogram[:, [start - 1, stop]]
            steps = np.abs(np.nan_to_num(beside - values[[start, stop - 1]])).mean(0)
            is_gap = bool(cuts) or (
                _change_rates(beside, least).min() > 0.7 and steps.max() > least
            )
        else:  # the wall of a centred container is a cliff too, but the same in every view
            inner = [
                (sinogram[:, side[-1]] - values[side[0]])[is_known[:, side[-1]]] for side in cuts
            ]
            is_gap = any(moving_mean(one, 2).std() > 0.04 * abs(one.mean()) for one in inner)
            # It is no wall if there is air behind it, as at the detector's other end.
            other_end = -1 if start < _BESIDE else 0
            is_gap |= any(is_air[[*side[1:], other_end]].all() for side in cuts)
        if is_gap and stop - start <= MOST_DEAD * cells:
            sinogram[:, start:stop] = np.nan


def _change_rates(columns: Floats, least: float) -> NDArray[np.float64]:
    """The share of the views in which each cell changes by more than rounding."""
    return np.asarray(np.mean(np.abs(np.diff(columns, axis=0)) > least / 1000, axis=0))


def _is_broad(beside: Floats) -> bool:
    """Whether a shadow that reaches a run covers all the cells beside it, as a wire's does not."""
    is_shadow = beside[:, 1:] != beside[:, :1]
    return bool(is_shadow.all(1).sum() >= is_shadow[:, 0].sum() / 2)


def _is_cliff(values: Floats, least: float) -> Mask:
    """Whether values leave the first in one step, and stay. A real shadow goes on rising."""
    step = np.abs(values[..., 1] - values[..., 0])
    wander = np.abs(values[..., 2:] - values[..., 1:2]).max(-1)
    return np.asarray((step > least) & (wander < 0.35 * step))


def _mark_dropouts(sinogram: Floats, is_still: Mask) -> None:
    """Runs that are zero or saturated in some views only, which shows in those views' sums."""
    cells, highest = sinogram.shape[1], np.fmax.reduce(sinogram, axis=None)
    is_suspect = np.zeros(sinogram.shape, bool)
    excess = np.zeros(len(sinogram))
    least = least_detail(sinogram, highest, _LEAST_STEP)
    for value in {0.0, float(highest)}:
        views, starts, stops = runs(sinogram == value)
        is_inside = (stops - starts > 2) & (starts >= _BESIDE) & (stops <= cells - _BESIDE)
        views, starts, stops = views[is_inside], starts[is_inside], stops[is_inside]
        steps = np.arange(_BESIDE + 1)
        before = sinogram[views[:, None], starts[:, None] - steps]
        after = sinogram[views[:, None], stops[:, None] - 1 + steps]
        for k in np.flatnonzero(_is_cliff(before, least) & _is_cliff(after, least)):
            if not is_still[starts[k] : stops[k]].all():
                is_suspect[views[k], starts[k] : stops[k]] = True
                step = value - (before[k, 1] + after[k, 1]) / 2
                excess[views[k]] += (stops[k] - starts[k]) * step
    if 0 < np.count_nonzero(excess) < len(excess):
        sums, sound = np.nan_to_num(sinogram).sum(1, np.float64), np.flatnonzero(excess == 0)
        found = sums - np.interp(np.arange(len(sums)), sound, sums[sound])
        sinogram[is_suspect & (found * excess > 0.4 * excess**2)[:, None]] = np.nan


def _narrow_parts(values: Floats, start: int, stop: int) -> list[tuple[int, int]]:
    """The stretches of one value within still cells. Wide ones are air in a noise-free scan."""
    steps = start + 1 + np.flatnonzero(np.diff(values[start:stop]))
    widest = max(3, _WIDEST_DEAD_SHARE * len(values))
    if stop - start <= widest:
        return [(start, stop)]
    parts = zip([start, *steps], [*steps, stop], strict=True)
    # Among other still cells, as in a centred disc, only a zero or an end can be called a fault.
    return [
        (first, last)
        for first, last in parts
        if last - first <= widest and (values[first] == 0 or first == 0 or last == len(values))
    ]


def _stands_out(sinogram: Floats, start: int, stop: int, span: float, is_counts: bool) -> bool:
    """Whether, in most views, the cells lie well above both their neighbours or well below."""
    cells = sinogram.shape[1]
    value = np.fmax.reduce(sinogram[:, start:stop], axis=None)
    sides = [cell for cell in (start - 1, stop) if 0 <= cell < cells]
    steps = value - sinogram[:, sides]
    threshold = 0.02 * max(span, abs(value))
    is_above = (steps > threshold).all(1)
    is_below = (steps < -threshold).all(1)
    if len(sides) < 2:  # at an end of the detector, still cells on the side of air are air
        return bool(np.mean(is_below if is_counts else is_above) > 0.3)
    return bool(np.mean(is_above | is_below) > 0.3)
