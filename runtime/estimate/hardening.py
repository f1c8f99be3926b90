"""Beam hardening, as the number b with which `p + b p²` is in proportion to the path again.

Two signs show it. Hardened views contradict each other, unless the object is round. And each
material reads brighter at the rim, as a real gradient would too. So the first overrules the second.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.coarse import energy
from ihqsp.runtime.estimate.filters import SIGMAS_PER_MEDIAN, ranked
from ihqsp.runtime.estimate.misfit import Fit, shared_with_next
from ihqsp.runtime.estimate.preview import image_with_few_edges
from ihqsp.runtime.estimate.rays import largest_half_width_mm

# A bend is b times the thickest ray: the share that this ray gains.
_BENDS = np.linspace(-0.2, 1.2, 57, dtype=np.float32)
_LEAST_BEND = 0.02
_BINS, _LAST_TAU, _ITERATIONS = 160, 0.02, 96
_EDGE = 0.1  # of a pixel's value, between it and its neighbours
_FAINTEST = 0.2  # of the typical matter
_STEPS_PX = 3, 6, 12, 24
_LEAST_PAIRS, _MOST_PAIRS = 300, 6000
_LEAST_SPREAD = 0.004  # of a pixel's value
_DOUBTFUL_COST = 0.03  # of each pair, above the least


class Estimate(NamedTuple):
    b: float
    doubt: float  # the truth lies within this


UNKNOWN = Estimate(0.0, math.inf)


def linearised(values: Floats, b: float) -> Floats:
    return values + np.float32(b) * np.maximum(values, 0) * values


def find_hardening(
    fit: Fit | None, peak: float, plane: Scanner, sinograms: Sequence[Floats]
) -> tuple[float, str]:
    """b to three digits, and the sign that decided: levels, views, or none if neither can tell."""
    by_views = _from_views(fit) if fit else UNKNOWN
    by_levels = _from_sinograms(plane, sinograms)
    agree = abs(by_levels.b - by_views.b) < max(by_levels.doubt, by_views.doubt)
    is_level = agree and by_levels.doubt < by_views.doubt
    b, doubt = by_levels if is_level else by_views
    if b * peak > _LEAST_BEND and b > doubt:
        return float(f"{b:.3g}"), "levels" if is_level else "views"
    return 0.0, "none" if (max(b, 0) + doubt) * peak > 5 * _LEAST_BEND else "views"


def _from_views(fit: Fit) -> Estimate:
    coarse = fit.coarse
    # The data's square shares their noise, so the prediction's square gives the direction.
    squares = (np.maximum(one, 0) * one for one in (coarse.data, coarse.predicted(fit.solution)))
    left, added, direction = (
        coarse.solve(fit.values, _ITERATIONS, one).residual for one in (coarse.data, *squares)
    )
    # What all views share may be the detector's own pattern.
    left, added, direction = (one - one.mean(1, keepdims=True) for one in (left, added, direction))
    if (slope := float(np.vdot(added, direction))) <= 0:
        return UNKNOWN
    bend = -float(np.vdot(left, direction)) / slope
    left = left + bend * added
    # Noise averages out. What neighbouring views share may lie along the direction.
    shared = max(shared_with_next(left), 0)
    misleading = 16 * energy(left) / coarse.independent_values + shared / 4
    doubt = math.sqrt(misleading * energy(direction)) / slope + abs(bend) / 10 + _LEAST_BEND / 2
    return Estimate(bend / coarse.peak, doubt / coarse.peak)


def _from_sinograms(plane: Scanner, sinograms: Sequence[Floats]) -> Estimate:
    half_width_mm, found = min(reach_mm(plane), largest_half_width_mm(plane)), []
    for sinogram in sinograms:
        peak, no_gap = float(sinogram.max()), np.zeros(sinogram.shape, bool)
        image = peak * image_with_few_edges(
            plane, sinogram / peak, no_gap, half_width_mm, _BINS, _LAST_TAU
        )
        found.append(from_levels(image * np.float32(2 * half_width_mm / len(image))))
    known = sorted(one for one in found if math.isfinite(one.doubt))
    return known[(len(known) - 1) // 2] if known else UNKNOWN


def from_levels(image: Floats) -> Estimate:
    """The b that makes most pairs of pixels alike. The image holds attenuation per pixel."""
    size = len(image)
    whole = Scanner(beam="parallel", views=size // 4 * 4 + 4, detector_cells=size)
    projector = Projector(whole, threads=1)
    rays = projector.forward(image)
    if not (peak := float(rays.max())) > 0 or size <= 2 * _STEPS_PX[0]:
        return UNKNOWN
    # Unlike an image of the data's square, this has neither their noise nor their streaks.
    added = projector.fbp(np.maximum(rays, 0) * (rays / peak), "hann")
    first, second = _pairs(image)
    if len(first) < _LEAST_PAIRS:
        return UNKNOWN
    level = (image.flat[first] + image.flat[second]) / 2
    own, gained = ((one.flat[first] - one.flat[second]) / level for one in (image, added))
    left = np.abs(own + _BENDS[:, None] * gained)
    spread = max(SIGMAS_PER_MEDIAN * float(ranked(left).min()), _LEAST_SPREAD)
    # Pairs of two materials differ at any bend, so a large difference counts no further.
    costs = -np.exp(-np.square(left / (2 * spread))).mean(1)
    best, near = int(costs.argmin()), _BENDS[costs < costs.min() + _DOUBTFUL_COST]
    if best == len(_BENDS) - 1:
        return UNKNOWN
    weights = gained * np.exp(-np.square(left[best] / (2 * spread)))
    bend = -float(weights @ own) / (float(weights @ gained) or math.inf)
    return Estimate(bend / peak, (float(np.ptp(near)) / 2 + _LEAST_BEND / 2) / peak)


def _pairs(image: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices of pixels in matter, some way apart and off any edge."""
    size, matter = len(image), np.maximum(image, 0, dtype=np.float64)
    padded = np.pad(image, 2)
    around = np.array([padded[y : y + size, x : x + size] for y in (0, 2, 4) for x in (0, 2, 4)])
    is_inner = np.ptp(around, axis=0) < 2 * _EDGE * image
    is_inner &= image > _FAINTEST * np.square((matter**1.5).sum() / matter.sum())
    rows, columns = np.nonzero(is_inner)
    is_inner, pairs = np.pad(is_inner, margin := _STEPS_PX[-1]), []
    for step in _STEPS_PX:
        for down, right in step * np.array([(0, 1), (1, 0), (1, 1), (1, -1)]):
            kept = is_inner[rows + down + margin, columns + right + margin]
            pairs.append((rows * size + columns)[kept] + np.array([[0], [down * size + right]]))
    both = np.concatenate(pairs, 1)
    first, second = both[:, :: both.shape[1] // _MOST_PAIRS + 1]
    return first, second
