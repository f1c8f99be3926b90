"""Find dead cells and lost views, and fill every missing value from its neighbours."""

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats

MOST_MISSING = 0.3  # past this share of a slice, filling in would be inventing
_WIDEST_DEAD_SHARE = 0.02
FILLED_VALUES = "repaired {} NaN, infinite or dropped values from their neighbours"
FILLED_VIEWS = "warning: filled in {} lost views from the views beside them"


def mark_stuck(sinogram: Floats, is_counts: bool) -> None:
    """Set to NaN the cells that never change though their neighbours do, and blank views."""
    views, cells = sinogram.shape
    if views < 4 or cells < 8:
        return
    highest, lowest = np.fmax.reduce(sinogram, axis=0), np.fmin.reduce(sinogram, axis=0)
    is_still = highest == lowest
    if is_still.any():
        bounds = np.flatnonzero(np.diff(is_still, prepend=False, append=False)).reshape(-1, 2)
        span = np.fmax.reduce(highest[~is_still], initial=0)
        for start, stop in bounds:
            for first, last in _narrow_parts(highest, start, stop):
                if _stands_out(sinogram, first, last, span, is_counts):
                    sinogram[:, first:last] = np.nan
    is_blank = ~sinogram.any(1)
    if is_blank.any() and not is_blank.all():
        # Only a small object, in a noise-free scan, can be off the detector in many views.
        is_broad = np.mean(sinogram[~is_blank] != 0) > 0.25
        is_scattered = np.count_nonzero(np.diff(is_blank)) > 4  # it leaves at most twice a turn
        if is_broad or is_scattered or np.count_nonzero(is_blank) <= views // 10:
            sinogram[is_blank] = np.nan


def fill_missing(sinogram: Floats, is_missing: NDArray[np.bool_]) -> None:
    """Interpolate along the detector, in place; a view that is mostly lost, across the views."""
    is_lost = lost_views(is_missing)
    cells = np.arange(sinogram.shape[1])
    for view in np.flatnonzero(is_missing.any(1) & ~is_lost):
        gaps, known = is_missing[view], ~is_missing[view]
        sinogram[view, gaps] = np.interp(cells[gaps], cells[known], sinogram[view, known])
    kept = np.flatnonzero(~is_lost)
    for view in np.flatnonzero(is_lost):
        place = np.interp(view, kept, np.arange(len(kept)))
        before, after = sinogram[kept[int(place)]], sinogram[kept[int(np.ceil(place))]]
        sinogram[view] = before + (place % 1) * (after - before)


def lost_views(is_missing: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.asarray(is_missing.mean(1) > 0.5)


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
