"""Puts back what the data hold and an image lacks:  u + detail · FBP(filtered(f − Au)).

NumPy and PyTorch both run `filtered_residual`, so it is part of the exported graph.
"""

import math
from typing import Any

from ihqsp.runtime.estimate.arrays import TINY, mean_over, sum_beside
from ihqsp.runtime.estimate.noise import TYPICAL_NOISE, Noise

BLUR_PIXELS = 2.0  # σ of a Gaussian
_BLUR_LEVELS = 4  # reach a σ of 6.5 cells
_LARGEST_RESIDUAL = 3.5  # times the mean size, which is 2.8 σ of noise


def default_gain(noise: Noise, bulk: Any, constants: dict[str, Any], xp: Any) -> Any:
    """The share of the filtered residual that `--detail 1` puts back."""
    level = xp.log(noise.white_sigma / bulk * constants["noise_gain"] / TYPICAL_NOISE)
    return xp.exp(level * 0 + math.log(0.75))


def filtered_residual(residual: Any, data: Any, trust: Any, cells_per_pixel: Any, xp: Any) -> Any:
    """Without rings and outliers, and blurred. `trust` is 1 for a typical ray, and 0 for none."""
    counted = xp.clip(trust, None, 1.0)
    views = xp.clip(counted.sum(2, keepdims=True), TINY, None)
    residual = residual - (residual * counted).sum(2, keepdims=True) / views  # what all views share

    size = abs(residual) * xp.sqrt(trust)
    (typical,) = mean_over(abs(data) * counted, size, prior_count=1e-6)
    limit = xp.clip(typical * _LARGEST_RESIDUAL, TINY, None)
    residual = residual * counted / xp.clip(size / limit, 1.0, None)

    variance = (cells_per_pixel * BLUR_PIXELS) ** 2
    for level in range(_BLUR_LEVELS):  # each adds what variance is still lacking, up to reach² / 2
        reach = 2**level
        share = xp.clip((variance - (reach**2 - 1) / 6) / (2 * reach**2), 0.0, 0.25)
        residual = residual * (1 - 2 * share) + sum_beside(residual, reach, xp) * share
    return residual
