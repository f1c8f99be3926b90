"""Estimates each slice's noise and scale from its own data.

`fit_noise` and `object_scale` are written for NumPy and PyTorch alike (`xp` is either module),
so the classical solvers and the exported graph share them. Arrays are [slices, 1, rows, columns].
Divisors are clipped and not offset, because the exporter drops the addition of a tiny number.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

_ROOT_3 = math.sqrt(3)
# The high-pass filter of Daubechies' db2 wavelet, which is blind to linear trends.
DETAIL_TAPS = tuple(
    tap / math.sqrt(32) for tap in (-1 - _ROOT_3, 3 + _ROOT_3, _ROOT_3 - 3, 1 - _ROOT_3)
)
_MEAN_LOG_MAGNITUDE = -(np.euler_gamma + math.log(2)) / 2  # of a standard normal variable
SLICE_AXES = (2, 3)
TINY = 1e-30
# Softens the weights: trusting clean rays without limit would slow conjugate gradients down.
_VARIANCE_FLOOR = 0.5


class Noise(NamedTuple):
    sigma: Any  # of a typical ray through the object, [slices, 1, 1, 1]
    typical_level: Any  # that ray's value
    slope: Any  # of log σ against a ray's value

    def ray_weights(self, sinograms: Any, xp: Any) -> Any:
        """1 for a typical ray, and less for noisier ones."""
        variance = xp.exp(2 * self.slope * (abs(sinograms) - self.typical_level))
        return (1 + _VARIANCE_FLOOR) / (variance + _VARIANCE_FLOOR)


def peak(sinograms: Any, xp: Any) -> Any:
    """Each slice's largest magnitude; never zero, so that it can divide."""
    return xp.clip(xp.amax(abs(sinograms), SLICE_AXES, keepdims=True), TINY, None)


def details(sinograms: Any) -> tuple[Any, Any]:
    """The db2 details along the detector, and the size of the mean of the cells under each."""
    shifted = [sinograms[..., start : start - 3 or None] for start in range(4)]
    a, b, c, d = (tap * values for tap, values in zip(DETAIL_TAPS, shifted, strict=True))
    return a + b + c + d, abs(shifted[0] + shifted[1] + shifted[2] + shifted[3]) / 4


def log_magnitude(values: Any, xp: Any) -> Any:
    """Its mean over Gaussian values is the log of their σ."""
    return xp.log(xp.clip(abs(values), 1e-6, None)) - _MEAN_LOG_MAGNITUDE


def object_share(level: Any, xp: Any) -> Any:
    """1 for a ray through the object, and 0 for one through air, where the peak is 1."""
    return xp.clip(level * 10 - 0.5, 0.0, 1.0)


def fit_noise(sinograms: Any, xp: Any) -> Noise:
    """Fit log σ as a line in the ray's value, for sinograms whose peak is 1.

    Photon noise grows so, and constant noise is the line of slope 0. Logarithms of the wavelet
    details let edges count for little, and need no median, which TensorRT cannot take.
    """
    detail, level = details(sinograms)
    log_detail = log_magnitude(detail, xp)
    inside = object_share(level, xp)  # air may have been masked, or clipped at 0
    inside = inside / xp.clip(inside.sum(SLICE_AXES, keepdims=True), 1e-6, None)

    def mean(values: Any) -> Any:
        return (inside * values).sum(SLICE_AXES, keepdims=True)

    typical_level, log_sigma = mean(level), mean(log_detail)
    spread = level - typical_level
    slope = xp.clip(mean(spread * log_detail) / (mean(spread * spread) + 1e-3), 0.0, 4.0)
    return Noise(xp.exp(log_sigma), typical_level, slope)


def object_scale(coarse_images: Any, xp: Any) -> Any:
    """The attenuation of the object's bulk, such as soft tissue, from a blurred reconstruction."""
    largest = peak(coarse_images, xp)
    magnitude = abs(coarse_images) / largest
    energy = magnitude * magnitude
    total = xp.clip(energy.sum(SLICE_AXES, keepdims=True), 1.0, None)  # below 1 only if all is 0
    bulk = (energy * magnitude).sum(SLICE_AXES, keepdims=True) / total
    return xp.clip(bulk * largest, TINY, None)


def estimate_noise(sinograms: ArrayLike) -> NDArray[np.float32]:
    """The noise of a typical ray in each of [slices, views, cells], in the sinograms' unit."""
    stack = np.asarray(sinograms, np.float32)[:, None]
    peaks = peak(stack, np)
    return np.ravel(peaks * fit_noise(stack / peaks, np).sigma).astype(np.float32)
