"""Faults that every view shares. Each is repaired only if no object explains it.

An object is the same in every view only if it is round about the axis. It then shows on both sides
of the axis, or on the axis itself, and its shadow fades towards the axis with no step.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.beam_shape import dim_borders, uneven_beam
from ihqsp.runtime.estimate.filters import (
    Mask,
    Places,
    moving_mean,
    ranked,
    robust_sigma,
    running_median,
)
from ihqsp.runtime.estimate.rays import quantile
from ihqsp.runtime.messages import note, warning
from ihqsp.runtime.prepare import scope
from ihqsp.runtime.prepare.interpolation import bridge_cells, interpolate
from ihqsp.runtime.prepare.repairs import Repairs

_BORDERS = note("dim-edges", "evened out the detector's dim or shadowed edges in {} slices")
_SLOPE = note("beam-slope", "levelled the air in {} slices, where the open beam sloped")
_BENT = warning(
    "uneven-beam",
    "the air darkens towards the edges in {} slices, as with an uneven beam or a wide container. "
    "Only a smooth bend is evened out, and that is a guess; give the open beam with --flat",
)
LEAST_VIEWS, _LEAST_TURN_DEG = 12, 150  # in less, a grain can linger on one pixel
_SIGMAS, _NOISES, _LEAST_SHARE = 6, 2, 0.015  # of the stripes, the noise and the span
_WIDEST_SHARE, _WIDEST = 0.03, 5  # of the cells, and in cells
_MOST_STEPS, _LEFT_OVER = 5, 0.12  # of a patch, and the share of its height that they may leave
_MIRRORED, _MOST_RISE = 0.3, 0.35  # of a step's height
SLACK_CELLS = 1.5
_SAMPLE_VIEWS = 36
_AIR_LEVEL = 0.05  # of the span
THICKEST = 12  # no photon is left past this line integral


class ValueKind(NamedTuple):
    is_counts: bool
    has_flats: bool
    is_stated: bool  # that they are line integrals


@scope("sinogram")
def even_out(sinogram: Floats, kind: ValueKind, repairs: Repairs) -> None:
    """In place, in counts or in line integrals. NaN stays."""
    sample, is_counts = sinogram[:: -(-len(sinogram) // 64)], kind.is_counts
    sample = sample[np.isfinite(sample).mean(1) > 0.3]
    if len(sample) >= LEAST_VIEWS:
        sign, is_known = -1 if is_counts else 1, np.isfinite(sample)
        clearest = sign * ranked(sign * sample.T, 0.1)[None]  # NaN is ranked last
        mean = np.nansum(sample, 0, keepdims=True) / is_known.sum(0, np.float32)
        if (shape := beam_shape(clearest, mean, kind, repairs)) is not None:
            sinogram[:] = sinogram * np.exp(shape) if is_counts else sinogram - shape


@np.errstate(all="ignore")
def beam_shape(clearest: Floats, mean: Floats, kind: ValueKind, repairs: Repairs) -> Floats | None:
    """The line integrals to subtract from every view, from two frames of readings [rows, cells]."""
    clearest, mean = frames = np.array([clearest, mean], np.float32)
    if kind.is_counts:
        frames[:] = -np.log(frames)
    if (is_missing := ~np.isfinite(frames.sum(0))).mean() > 0.5:
        return None
    for frame in frames:
        interpolate(frame, is_missing)
    span = quantile(np.nan_to_num(frames, copy=False)[1], 0.98) - quantile(mean, 0.02)
    shape = dim_borders(clearest, span)
    # In counts that are taken for line integrals, the air looks like a shadow beside the object.
    # To even that out would hide the mistake. A true shadow is finite, and steps down to 0.
    is_shadow = shape.max() < THICKEST and quantile(clearest, 0.03) < _AIR_LEVEL * span
    shape *= is_shadow or kind.is_counts or kind.is_stated
    repairs[_BORDERS] = int(shape.any())
    # The clearest readings of two pixels may be from views with different beams.
    smooth, bends = uneven_beam(
        mean - shape.astype(np.float32), span, kind.is_counts and not kind.has_flats
    )
    repairs[_BENT if bends else _SLOPE] = int(bends or smooth is not None)
    shape += 0 if smooth is None else smooth
    return shape.astype(np.float32) if shape.any() else None


def shows_pixels(angles_deg: Doubles) -> bool:
    return len(angles_deg) >= LEAST_VIEWS and bool(np.ptp(angles_deg) >= _LEAST_TURN_DEG)


class SharedSteps:
    """Each step from a cell to the next that all three thirds of a scan have, beyond the slope."""

    def __init__(self, views: int) -> None:
        self._left, self._third = views, -(-views // 3)
        self.noise, self.sums = 0.0, np.zeros(())  # of the views
        self._waiting: list[Floats] = []
        self.thirds: list[Floats] = []  # [rows, cells - 1]

    def add(self, frames: Floats) -> None:
        """[rows, views, cells]. Only a third of the views are held at a time."""
        self.sums = self.sums + frames.sum(1, np.float64)
        steps = np.diff(frames).reshape(-1, frames.shape[2] - 1)
        steps -= running_median(steps, "edge")
        self.noise = quantile(np.abs(steps), 0.68)  # of one step
        for view in steps.reshape(len(frames), -1, steps.shape[1]).swapaxes(0, 1):
            self._waiting.append(view)
            self._left -= 1
            if len(self._waiting) == self._third or not self._left:
                self.thirds.append(ranked(np.stack(self._waiting, -1)).astype(np.float32))
                self._waiting.clear()


@scope("sinogram")
def level_weak_cells(sinogram: Floats, angles_deg: Doubles, axis: float | None) -> Mask:
    """In place. Returns which cells they are."""
    if not shows_pixels(angles_deg):
        return np.zeros(sinogram.shape[1], bool)
    sample = sinogram[None, :: -(-len(sinogram) // _SAMPLE_VIEWS)]
    (steps := SharedSteps(sample.shape[1])).add(sample)
    is_weak: Mask = weak_pixels(steps, axis, float(np.ptp(moving_mean(sample, 2))))[0]
    if is_weak.any():
        # To interpolate would spread an outlier beside them, and so hide it.
        bridge_cells(bridged := sample[0].copy(), np.broadcast_to(is_weak, bridged.shape))
        sinogram -= ranked((sample[0] - bridged).T)
    return is_weak


@scope("sinogram")
def weak_pixels(steps: SharedSteps, axis: Doubles | float | None, span: float) -> Mask:
    """[rows, cells]: those between a step that all views share and a like step back.

    With no axis, it gives all that a fit of the geometry can do without.
    """
    thirds = np.stack(steps.thirds, -1)
    shared, typical = np.clip(0, thirds.min(-1), thirds.max(-1)), ranked(thirds)
    least = max(_SIGMAS * robust_sigma(typical), _NOISES * steps.noise, _LEAST_SHARE * span)
    is_weak = np.zeros((len(shared), shared.shape[1] + 1), bool)
    widest = max(_WIDEST, _WIDEST_SHARE * shared.shape[1])
    rows, places = np.nonzero(np.abs(shared) > least)
    breaks = np.flatnonzero((np.diff(rows) > 0) | (np.diff(places) > widest)) + 1
    for own_rows, group in zip(np.split(rows, breaks), np.split(places, breaks), strict=True):
        for cells, ends in _patches(typical[own_rows[:1]].ravel(), group, least):
            row, first = own_rows[0], typical[own_rows[0], ends[0]]
            if axis is None:
                is_weak[row, cells] = abs(first) < span / 2
                continue
            # Step k lies between cells k and k + 1. Its mirror image falls where it rises.
            mirrored = 2 * np.broadcast_to(axis, len(shared))[row] - 1 - ends
            is_near = np.abs(np.arange(shared.shape[1])[:, None] - mirrored) <= SLACK_CELLS
            twins = -typical[row, :, None] / typical[row, ends] * is_near
            is_judged = is_near.any() or _is_level_across(steps.sums[row], cells)
            is_weak[row, cells] = is_judged and twins.max(0).min() < _MIRRORED
    return is_weak


def _is_level_across(profile: Doubles, cells: slice) -> bool:
    """Behind a wall the shadow goes on, so its sides differ about as much as it stands out."""
    near = profile[max(cells.start - 2, 0) : cells.stop + 2]
    height = np.abs(profile[cells] - (near[0] + near[-1]) / 2).max()
    return bool(abs(near[-1] - near[0]) < _MOST_RISE * height)


def _patches(steps: Floats, places: Places, least: float) -> Iterator[tuple[slice, Places]]:
    """The cells of each run of steps that adds up to nothing, and its first and last step."""
    first = 0
    while first < len(places) - 1:
        levels = np.cumsum(steps[places[first : first + _MOST_STEPS]])
        is_back = np.abs(levels) < _LEFT_OVER * np.maximum.accumulate(np.abs(levels)) + least / 3
        last = first + int(np.argmax(is_back))
        if last > first:
            yield slice(places[first] + 1, places[last] + 1), places[[first, last]]
        first = last + 1
