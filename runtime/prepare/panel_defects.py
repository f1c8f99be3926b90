"""Find the dead pixels, rows and columns of a panel, from a few frames across the scan.

A dead pixel keeps one value, or stays dark. So does air with no noise, and a centred cylinder.
Only what breaks with the pixels on both sides of it is a fault.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ihqsp.engine.frames import correct
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.filters import Mask, runs
from ihqsp.runtime.estimate.rays import quantile
from ihqsp.runtime.messages import Message, note
from ihqsp.runtime.prepare import scope
from ihqsp.runtime.prepare.flat_field import DEAD_RESPONSE
from ihqsp.runtime.prepare.interpolation import ALONG_CELLS, ALONG_ROWS, runs_along
from ihqsp.runtime.prepare.steady import SLACK_CELLS

SAMPLE_FRAMES = 12
_LEAST_FRAMES = 4
_NARROW = 3  # pixels
_LEAST_STEP = 0.02  # of the range
_CLIFF = 8  # such steps
_SHADED = 0.7
_DARK = 0.01  # of the open beam


class Extremes(NamedTuple):
    """Of each pixel over some frames. They are NaN for a pixel that never has a value."""

    lowest: Floats
    highest: Floats
    mean: Floats
    frames: int


def sample_views(views: int) -> slice:
    return slice(0, None, -(-views // SAMPLE_FRAMES))


def extremes_of(frames: Iterable[Floats]) -> Extremes:
    lowest = highest = np.full((), np.nan, np.float32)
    total = counts = np.zeros((), np.float32)
    number = 0
    for frame in frames:
        lowest, highest = np.fmin(lowest, frame), np.fmax(highest, frame)
        total, counts = total + np.nan_to_num(frame), counts + np.isfinite(frame)
        number += 1
    with np.errstate(invalid="ignore"):
        return Extremes(np.asarray(lowest), np.asarray(highest), np.asarray(total / counts), number)


@scope("frame")
def unresponsive(open_beam: Floats) -> Mask:
    """From the flat less the dark."""
    is_dead = np.empty(open_beam.shape, bool)
    correct("find_unresponsive", np.array(open_beam[:, None], np.float32, order="C"), is_dead)
    return is_dead


@scope("sinogram")
def stuck_or_dark(
    seen: Extremes, is_counts: bool, orbit_row: float | None, finds_stuck: bool = True
) -> Mask:
    """Counts are taken above the dark. Without `finds_stuck`, only dark pixels are looked for."""
    is_unknown = np.isnan(seen.mean)
    if seen.frames < _LEAST_FRAMES or is_unknown.all():
        return is_unknown
    known = seen.mean[~is_unknown]
    top = quantile(known, 0.99)
    least = _LEAST_STEP * (top if is_counts else max(top, 0) - min(quantile(known, 0.01), 0))
    is_dark = (seen.highest < _DARK * top) & is_counts
    is_suspect = is_dark | ((seen.lowest == seen.highest) & finds_stuck)
    if not is_suspect.any():
        return is_unknown
    air = float(known.max()) if is_counts else 0.0
    is_air = is_suspect & (seen.mean == air)
    if is_air.sum() < np.sum(~is_suspect & (np.abs(seen.mean - air) < least)):
        is_air[:] = False  # the real air is noisy
    is_dead = is_unknown.copy()
    is_dead[is_suspect] |= _breaks(seen, is_suspect, is_dark, is_air, orbit_row, least)
    for direction in (ALONG_ROWS, ALONG_CELLS):  # a dead line also runs through air
        is_line = (is_suspect | is_unknown).all(direction, keepdims=True)
        is_dead |= is_line & ((is_dead & is_suspect).mean(direction, keepdims=True) > 0.1)
    return is_dead


def behind_metal(
    seen: Extremes, is_dead: Mask, axis: Doubles | float, slack_cells: float = SLACK_CELLS
) -> Mask:
    """Those of the dead pixels that an opaque object on the axis explains, in counts.

    Some light passes its rim, so its pixels count something, or it shades the next ones.
    """
    is_dark = is_dead & (seen.highest < DEAD_RESPONSE * quantile(np.nan_to_num(seen.mean), 0.99))
    is_metal, axes = np.zeros_like(is_dark), np.broadcast_to(axis, len(is_dark))
    for row, start, stop in zip(*runs(is_dark), strict=True):
        is_inside = start > 1 and stop < is_dark.shape[1] - 1
        if is_inside and abs((start + stop - 1) / 2 - axes[row]) <= slack_cells:
            rim, outside = seen.mean[row, [[start - 1, stop], [start - 2, stop + 1]]]
            counts = seen.mean[row, start:stop] > (seen.highest - seen.lowest)[row, start:stop] / 10
            is_alive = counts & (seen.highest > seen.lowest)[row, start:stop]
            is_metal[row, start:stop] = is_alive.any() or (rim < _SHADED * outside).any()
    return is_metal


def _breaks(
    seen: Extremes, mask: Mask, is_dark: Mask, is_air: Mask, orbit_row: float | None, least: float
) -> Mask:
    """For each still or dark pixel, whether one of its runs breaks with both its ends."""
    across, along = (runs_along(mask, direction) for direction in (ALONG_ROWS, ALONG_CELLS))
    is_dark, is_air, cells = is_dark[mask], is_air[mask], mask.shape[1]
    # The axis is usually in the middle.
    is_on_axis = (along.cells[0] < 0.55 * cells) & (along.cells[1] > 0.45 * cells)
    is_isolated = np.maximum(across.lengths, along.lengths) <= _NARROW
    is_off_plane = np.abs(along.rows[0] - (np.nan if orbit_row is None else orbit_row)) > _NARROW
    is_dead = np.zeros(len(is_dark), bool)
    for direction, run in ((ALONG_ROWS, across), (ALONG_CELLS, along)):
        lowest, highest, mean = (run.beside(frame) - seen.mean[mask] for frame in seen[:3])
        is_narrow, on_both_sides = run.lengths <= _NARROW, run.on_both_sides
        in_line = np.broadcast_to(mask.all(1 - direction, keepdims=True), mask.shape)[mask]
        is_found = is_narrow & on_both_sides(np.maximum(highest, -lowest) > least, True)
        # A wide run must be level, as the shadow of a centred object with no noise is not.
        is_level = np.diff(seen.mean, axis=direction, append=np.nan) == 0
        is_level = (is_level | np.roll(is_level, 1, direction))[mask] | is_dark
        is_step = on_both_sides(mean > least, in_line) | on_both_sides(mean < -least, in_line)
        is_found |= is_level & is_step

        # Air can lie between matter in every view, but only about the axis or in the orbit's plane.
        clearance = np.maximum(lowest, -highest)
        is_cliff = on_both_sides(clearance > _CLIFF * least, False)
        if direction == ALONG_ROWS:
            is_cut = is_cliff & in_line & is_narrow & is_off_plane
        else:
            is_cut = on_both_sides(clearance > least, False) & (in_line | is_isolated)
            is_cut |= is_cliff & ~is_on_axis
        is_dead |= np.where(is_air, is_cut, is_found)
    return is_dead


def describe(is_dead: Mask) -> Message:
    rows, columns = is_dead.all(1), is_dead.all(0)
    others = int(is_dead[~rows][:, ~columns].sum())
    counts = {"row": int(rows.sum()), "column": int(columns.sum()), "pixel": others}
    parts = [f"{count} dead {noun}{'s' * (count > 1)}" for noun, count in counts.items() if count]
    return note("dead-pixels", f"repaired {' and '.join(parts)} from the neighbouring pixels")
