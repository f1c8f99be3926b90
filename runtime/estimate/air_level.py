"""What the air beside the object reads, in each view.

Air is level along the detector, and nothing is brighter. A shadow slopes, if only faintly, which
shows when the views are pooled.
"""

from typing import NamedTuple

import numpy as np

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.filters import (
    MOST_CORRELATED,
    Mask,
    bend_sigma,
    moving_mean,
    ranked,
    robust_sigma,
)
from ihqsp.runtime.estimate.rays import edges

_STRIP_SHARE, _LEAST_STRIP = 0.03, 5  # of the cells, and in cells
_LEAST_VIEWS = 8
_LEAST_AIR_SHARE = 0.1  # of the views
_LONGEST_UNSEEN = 0.5  # of the views. A shadow that turns back at the edge is level for a while
_LEAST_SHARE = 0.002  # of the sinogram's range, which decides where there is no noise
_SAME_AIR = 0.003  # of the range too
LARGEST_OFFSET = 0.7  # a beam stays within a factor of 2; more is a medium, or another unit
_LARGEST_WITH_FLATS = 1.7  # they may have had another exposure
_LARGEST_UNPROVEN = 0.15
# Of the offset, over half the detector. A cylinder of three times its width slopes as much.
_STEEPEST = 0.1


class _Strips(NamedTuple):
    """The outer cells, on each side and in each view: [2, views]."""

    level: Doubles
    slope: Doubles  # inwards, over half the detector
    is_level: Mask
    level_error: float
    slope_error: float  # from noise, which falls when views are pooled
    stripe_error: float  # of the slope too, from the cells' own offsets, which does not
    sigma: float  # of one reading


def open_beam_from_air(signal: Floats) -> tuple[Floats, bool]:
    """The open beam of each view, [views, 1], so that a source that drifts does no harm."""
    views = np.flatnonzero(np.isfinite(signal).any(1))
    cells = np.flatnonzero(np.isfinite(signal).any(0))
    if len(cells) < 4:
        return np.full((len(signal), 1), np.nan, np.float32), True
    strips = edges(signal[np.ix_(views, cells)], max(0.02, 4 / len(cells)))
    strips = np.where(np.isnan(strips), np.fmax.reduce(strips, axis=2, keepdims=True), strips)
    strips = np.nan_to_num(strips)
    width = strips.shape[2]
    level = np.median(strips, axis=2)
    # The standard error of a level, from second differences, which a sloping shadow leaves alone.
    error = 1.5 * np.median(np.abs(np.diff(strips, axis=2, n=2))) / np.sqrt(3 * width)
    outer, inner = (np.median(half, axis=2) for half in np.split(strips, [width // 2], axis=2))
    # Air is level, and as bright as the other side; an object's shadow slopes or is darker.
    brightest = np.percentile(level.max(0), 90)
    is_air = np.abs(outer - inner) <= 0.003 * level + 8 * error
    is_air &= (level >= 0.98 * level.max(0) - 6 * error) & (level > 0.6 * brightest)
    seen = is_air.any(0)
    if seen.mean() < 0.2:  # a shadow is level in a few views by chance
        return np.full((len(signal), 1), brightest, np.float32), False
    air = (level * is_air).sum(0)[seen] / is_air.sum(0)[seen]
    if np.std(air) < 2 * error:  # a steady source: one level is less noisy than many
        air = np.full_like(air, air.mean())
    return np.interp(np.arange(len(signal)), views[seen], air).astype(np.float32)[:, None], True


def mean_of_clearest_rows(sinograms: Floats, span: float) -> Floats:
    """A row of a cone beam may hold nothing but the object, so those with the lowest edges speak
    for all. An outlier in one of them does not count.
    """
    levels = ranked(edges(sinograms.reshape(-1, sinograms.shape[2]), 0.02)).mean(0)
    levels = levels.reshape(len(sinograms), -1)
    # The cells' own offsets do not average out over the views.
    stripes = bend_sigma(sinograms.mean(1))
    means = levels.mean(1)
    rows = sinograms[means <= means.min() + _SAME_AIR * span + 2 * stripes]
    return np.asarray((np.sort(rows, axis=0)[1:-1] if len(rows) > 2 else rows).mean(0))


def air_offsets(
    sinogram: Floats, angles_deg: Doubles, has_flats: bool, contrast: float
) -> Floats | None:
    """The line integral of air in each view, or None if it shows nothing beyond the noise."""
    views, cells = sinogram.shape
    width = max(_LEAST_STRIP, round(_STRIP_SHARE * cells))
    if views < _LEAST_VIEWS or cells < 6 * width:
        return None
    bends = np.diff(sinogram.mean(0), 2) / 6**0.5  # the cells' own offsets, and some structure
    stripes = min(robust_sigma(bends), 1.3 * robust_sigma(bends[np.r_[-width:width]]))
    finest = bend_sigma(sinogram[:: max(1, views // 16)])
    strips = _measure(sinogram, width, stripes, finest)
    # Air that other software clipped at zero says nothing of the beam.
    if strips.sigma and np.mean(sinogram[:, [0, 1, -2, -1]] == 0) > 0.1:
        return None
    span = max(float(np.ptp(sinogram)), contrast)
    least = max(1.2 * strips.sigma, _LEAST_SHARE * span)
    lowest = strips.level.min(0)
    margin = 6 * strips.level_error + 2 * _STEEPEST * _credited(lowest) + 4 * stripes / width**0.5
    is_air = strips.is_level & (strips.level <= lowest + margin)
    if not np.any(is_air & (np.abs(strips.level) > least)):
        return None
    widths = [k * width // 2 for k in (3, 4, 6, 9, 14) if k * width < 0.7 * cells]
    wider = (_measure(sinogram, one, stripes, finest) for one in widths)
    is_air &= ~_sides_in_shadow(sinogram, is_air, [strips, *wider], has_flats, contrast)[:, None]
    seen = np.flatnonzero(is_air.any(0))
    if len(seen) < max(4, _LEAST_AIR_SHARE * views):
        return None
    levels = (strips.level * is_air).sum(0)[seen] / is_air.sum(0)[seen]

    if np.abs(levels).max() > LARGEST_OFFSET and (
        np.abs(levels).max() > _LARGEST_WITH_FLATS if has_flats else levels.mean() > sinogram.mean()
    ):
        return None  # these may be counts, or have the wrong flats, which the guards will say

    scatter = max(least, 3 * strips.level_error)
    changes = levels - ranked(levels)
    if changes.std() > scatter or np.abs(changes).max() > 6 * scatter:
        if _is_slab(angles_deg[seen], levels):
            return None
        is_throughout = np.diff(seen, prepend=-1, append=views).max() < _LONGEST_UNSEEN * views
        if is_throughout and _moves_whole_views(sinogram[seen], angles_deg[seen], levels):
            slow = np.r_[levels[:2], moving_mean(levels, 2)[2:-2], levels[-2:]]  # or a trend bends
            levels = slow if np.std(levels - slow) < 1.5 * strips.level_error else levels
            return np.interp(np.arange(views), seen, levels).astype(np.float32)
        levels = levels[levels < levels.min() + 3 * scatter]
        if len(levels) < 3 * _LEAST_AIR_SHARE * views:
            return None
    steady = float(ranked(levels))
    least = max(least, 4 * stripes / width**0.5)
    return np.full(views, steady, np.float32) if abs(steady) > least else None


def _measure(sinogram: Floats, width: int, stripes: float, finest: float) -> _Strips:
    """Judges `width` cells, and measures the outer ones, which a shadow's soft edge spares."""
    whole = edges(sinogram, width / sinogram.shape[1]).astype(np.float64)
    outer = whole[..., : width - width // 4]
    count, half_detector = outer.shape[2], sinogram.shape[1] / 2
    level, slope, whole_slope = outer.mean(2), _slope(outer), _slope(whole)
    # Changes between views hold the noise, correlated or not, and none of the stripes.
    sigma = min(map(robust_sigma, np.diff(outer[..., 0] - outer[..., -1]))) / 2
    sigma = min(sigma, MOST_CORRELATED * finest)
    per_slope = (12 / (count**3 - count)) ** 0.5  # a slope's error for readings of σ = 1
    most = sigma * per_slope * min(count**0.5, 2.5)
    error = min(*(robust_sigma(one) / 2**0.5 for one in np.diff(slope)), most)

    allowed = 3 * stripes * per_slope + _STEEPEST * _credited(level) / half_detector + 1e-9
    is_level = np.abs(whole_slope) <= 4 * error + allowed
    is_level &= np.abs(moving_mean(whole_slope * is_level, 2)) <= 2 * error + allowed
    is_level &= whole.std(2) <= 2.5 * np.hypot(sigma, stripes) + 0.01 * np.abs(level) + 1e-9
    level_error = max(error / per_slope, sigma) / count**0.5
    slope, error, stripe_error = (half_detector * x for x in (slope, error, stripes * per_slope))
    return _Strips(level, slope, is_level, level_error, error, stripe_error, sigma)


def _credited(levels: Doubles) -> Doubles:
    """The size of an offset, as far as it excuses a slope. A larger one must be no less level."""
    return np.minimum(np.abs(levels), LARGEST_OFFSET)


def _slope(strips: Doubles) -> Doubles:
    places = np.arange(strips.shape[-1]) - (strips.shape[-1] - 1) / 2
    return np.asarray(strips @ places / (places @ places))


def _sides_in_shadow(
    sinogram: Floats,
    is_air: Mask,
    measures: list[_Strips],
    has_flats: bool,
    contrast: float,
) -> Mask:
    """Whether what looks like air on each side slopes, once its views are pooled."""
    in_shadow = np.zeros(2, bool)
    darkest = max(float(ranked(sinogram.mean(0), 0.9)), contrast / 2)
    for side in np.flatnonzero(is_air.any(1)):
        levels = measures[0].level[side, is_air[side]]
        offset, steepest = float(_credited(levels).mean()), np.inf
        for strips in measures:
            slopes = strips.slope[side, is_air[side] & strips.is_level[side]]
            if len(slopes) > 0.3 * len(levels):
                doubt = 3 * max(strips.slope_error / len(slopes) ** 0.5, strips.stripe_error)
                steepest = min(steepest, abs(slopes.mean()) + doubt)
                in_shadow[side] |= abs(slopes.mean()) > doubt + _STEEPEST * offset
        # If noise could hide a slope, the offset must be a likely one, and the object stand out.
        if steepest > 2.5 * _STEEPEST * offset:
            likely = min(darkest / 2, _LARGEST_UNPROVEN) * (has_flats and steepest < 2 * offset)
            in_shadow[side] |= ranked(levels, 0.1) > max(likely, measures[0].sigma)
    return in_shadow


def _moves_whole_views(sinogram: Floats, angles_deg: Doubles, levels: Doubles) -> bool:
    """A beam raises a view's mean with its edges. An object that covers the edges does not."""
    both = np.stack([levels, sinogram.mean(1)])
    edge, mean = both - both.mean(1, keepdims=True)
    if np.linalg.norm(mean - edge) < 0.4 * np.linalg.norm(edge):
        return True
    # In a fan beam, the mean also follows the object's distance from the source.
    angles = np.radians(angles_deg)
    basis = np.linalg.qr(np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1))[0]
    edge, mean = both - both @ basis @ basis.T
    size = max(float(np.linalg.norm(edge)), 1e-30)
    gain = float(edge @ mean) / size**2
    error = float(np.linalg.norm(mean - gain * edge)) / size / 3  # the rest is slow too
    return gain + 2 * error > 0.6


def _is_slab(angles_deg: Doubles, levels: Doubles) -> bool:
    """A tilted plate that covers the detector adds its thickness over a cosine to every ray."""
    if np.ptp(angles_deg) > 160 or levels.min() <= 0:
        return False
    angles = np.radians(angles_deg)
    basis = np.stack([np.cos(angles), np.sin(angles)], 1) * levels[:, None]
    fitted = basis @ np.linalg.lstsq(basis, np.ones_like(levels))[0]
    return bool(np.std(levels * (1 - fitted)) < 0.15 * levels.std())
