"""The signs that tell a sinogram's noise from its fine structure. NumPy and PyTorch both run this.

Wavelet details hold both. Noise is also in the air, is Gaussian, differs from view to view, and
stops growing at coarse scales; structure does none of that, and leaves smooth regions where only
noise shows. Logarithms of the details let edges count for little, and need no median, which
TensorRT cannot take. Every sinogram here has the peak 1.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ihqsp.runtime.estimate import arrays
from ihqsp.runtime.estimate.arrays import SLICE_AXES

OCTAVES = 4
_ROOT_3 = math.sqrt(3)
# The high-pass filter of Daubechies' db2 wavelet, which is blind to linear trends.
DETAIL_TAPS = tuple(
    tap / math.sqrt(32) for tap in (-1 - _ROOT_3, 3 + _ROOT_3, _ROOT_3 - 3, 1 - _ROOT_3)
)
_MEAN_LOG_MAGNITUDE = -(np.euler_gamma + math.log(2)) / 2  # of a standard normal variable
mean_over = partial(arrays.mean_over, prior_count=20)


class Octave(NamedTuple):
    detail: Any  # white noise has one size in every octave's
    level: Any  # the size of the mean of the cells under each detail
    inside: Any  # 1 where those are measured rays through the object
    air: Any  # and through air, which other software may have masked, or clipped at 0


class Line(NamedTuple):
    """Of the log of some details against the ray's value, in the object."""

    log_size: Any  # at the typical value
    typical_level: Any
    level_variance: Any
    slope: Any


def _under_details(values: Any) -> list[Any]:
    return [values[..., start : start - 3 or None] for start in range(4)]


def log_magnitude(values: Any, xp: Any) -> Any:
    """Its mean over Gaussian values is the log of their σ."""
    return xp.log(xp.clip(abs(values), 1e-6, None)) - _MEAN_LOG_MAGNITUDE


def object_share(level: Any, xp: Any) -> Any:
    """1 for a ray through the object, and 0 for one through air."""
    return xp.clip(level * 10 - 0.5, 0.0, 1.0)


def octaves(sinograms: Any, xp: Any, measured: Any = None) -> Iterator[Octave]:
    """The db2 details along the detector, of ever wider cells."""
    for octave in range(OCTAVES):
        if octave:
            sinograms = (sinograms[..., 0:-1:2] + sinograms[..., 1::2]) / 2
        shifted = _under_details(sinograms)
        a, b, c, d = (tap * values for tap, values in zip(DETAIL_TAPS, shifted, strict=True))
        level = abs(shifted[0] + shifted[1] + shifted[2] + shifted[3]) / 4
        inside, whole = object_share(level, xp), 1
        if measured is not None:
            if octave:
                measured = (measured[..., 0:-1:2] + measured[..., 1::2]) / 2
            whole = (measured[..., 1:-2] * measured[..., 2:-1]) ** 2  # the larger two taps
            inside = inside * whole
        yield Octave((a + b + c + d) * 2 ** (octave / 2), level, inside, whole - inside)


def fit_line(logs: Any, level: Any, inside: Any, xp: Any) -> Line:
    inside = inside / xp.clip(inside.sum(SLICE_AXES, keepdims=True), 1e-6, None)

    def mean(values: Any) -> Any:
        return (inside * values).sum(SLICE_AXES, keepdims=True)

    typical_level = mean(level)
    spread = level - typical_level
    variance = mean(spread * spread)
    return Line(mean(logs), typical_level, variance, mean(spread * logs) / (variance + 1e-3))


def all_signs(sinograms: Any, xp: Any, measured: Any = None) -> tuple[Any, Any, Any]:
    """The log of the finest details' size, a typical ray's value, and [slices, 1, 1, signs]."""
    found = list(octaves(sinograms, xp, measured))
    finest, signs = signs_of_size(found, xp)
    detail, level, inside, _ = found[0]
    line = fit_line(log_magnitude(detail, xp), level, inside, xp)
    of_slope = [line.slope / 2, line.typical_level * 4 - 2, line.level_variance * 20 - 1]
    return finest, line.typical_level, xp.clip(xp.concatenate(signs + of_slope, 3), -5.0, 5.0)


def signs_of_size(found: list[Octave], xp: Any, has_smooth: bool = True) -> tuple[Any, list[Any]]:
    """The first `OCTAVES` signs are the logs of each octave's size, relative to the finest."""
    sizes, others, smooth, finest = [], [], [], None
    for octave, (detail, level, inside, air) in enumerate(found):
        logs = log_magnitude(detail, xp)
        if finest is None:
            (finest,) = mean_over(inside, logs, prior_count=1e-3)
            others += [finest / 4 + 1, *mean_over(inside * 0 + 1, inside)]
        logs = logs - finest
        size, typical_level = mean_over(inside, logs, level)
        sizes.append(size)
        spread = level - typical_level
        trend, tails = mean_over(inside, spread * logs, xp.clip(logs - size, 1.2, 4.0))
        others += [trend * 10, tails * 10 - 12.5, *mean_over(air, xp.clip(logs, -6.0, None))]
        if has_smooth or octave % 2 == 0:
            changes = log_magnitude(detail[:, :, 1:] - detail[:, :, :-1], xp) - finest
        if octave % 2 == 0:
            others += mean_over(inside[:, :, 1:], changes)
        if has_smooth:
            smooth += _smooth_signs(abs(detail) / xp.exp(finest), (inside, air), logs, changes, xp)
    return finest, [*sizes, *others, *smooth]


def _smooth_signs(magnitudes: Any, places: Any, logs: Any, changes: Any, xp: Any) -> list[Any]:
    """One octave's details where their neighbours are small, in the object and in the air.

    The neighbours share no cell with a detail, so its own noise does not decide its weight.
    """
    beside = magnitudes[:, :, 1:-1, :-8] + magnitudes[:, :, 1:-1, 8:]
    activity = (beside + magnitudes[:, :, :-2, 4:-4] + magnitudes[:, :, 2:, 4:-4]) / 4
    smooth = 1 / (1 + activity * activity)
    smooth = smooth * smooth
    values = [xp.clip(one, -6.0, None) for one in (logs[:, :, 1:-1, 4:-4], changes[:, :, 1:, 4:-4])]
    signs = []
    for place in places:
        weights = smooth * place[:, :, 1:-1, 4:-4]
        signs += mean_over(weights, *values, prior_count=1)
        signs.append(xp.log(weights.sum(SLICE_AXES, keepdims=True) + 1) / 3 - 2)
    return signs
