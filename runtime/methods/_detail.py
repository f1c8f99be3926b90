"""Puts back what the data hold and an image lacks:  u + detail · share(u) · FBP(filtered(f − Au)).

NumPy and PyTorch both run this, so it is part of the exported graph.
"""

import math
from typing import Any

from ihqsp.runtime.estimate.arrays import TINY, mean_over, sum_beside
from ihqsp.runtime.estimate.noise import TYPICAL_NOISE, Noise

TYPICAL_VIEWS_PER_PIXEL = 100 / 512
_TYPICAL_LOG_STRUCTURE = 1.3  # of a patient's scan
BLUR_PIXELS = 1.7  # σ of a Gaussian
_BLUR_LEVELS = 4  # reach a σ of 6.5 cells
_LARGEST_RESIDUAL = 3.5  # times the mean size, which is 2.8 σ of noise
_FAINTEST_MATTER, _SHARE_IN_AIR = 0.12, 0.25  # a lung is denser


def default_gain(noise: Noise, bulk: Any, constants: dict[str, Any], xp: Any) -> Any:
    """The share of the filtered residual that `--detail 1` puts back.

    With few views the residual gives streaks, and with strong or coarse noise it gives blotches.
    A scan with little fine structure has little to lose, so its residual is nearly all noise.
    """
    views = constants["log_views_per_pixel"] - math.log(TYPICAL_VIEWS_PER_PIXEL)
    level = noise.white_sigma / bulk * constants["noise_gain"] / TYPICAL_NOISE
    excess = xp.log(xp.clip(level, 1.0, None)) + xp.clip(noise.log_correlation, 0.0, None)
    plainness = xp.clip(_TYPICAL_LOG_STRUCTURE - noise.log_structure, 0.0, 1.3)
    return xp.clip(0.93 * xp.exp(0.75 * views), None, 1.1) * xp.exp(-0.3 * excess - 0.5 * plainness)


def filtered_residual(residual: Any, data: Any, trust: Any, cells_per_pixel: Any, xp: Any) -> Any:
    """Without rings and outliers, and blurred. `trust` is 1 for a typical ray, and 0 for none."""
    counted = xp.clip(trust, None, 1.0)
    views = xp.clip(counted.sum(2, keepdims=True), TINY, None)

    def without_rings(values: Any) -> Any:
        return values - counted * (values.sum(2, keepdims=True) / views)

    residual = without_rings(residual * counted)
    (typical,) = mean_over(abs(data) * counted, abs(residual), prior_count=1e-6)
    limit = xp.clip(typical * _LARGEST_RESIDUAL, TINY, None)
    # Once more, as each outlier has shifted its cell in all the other views.
    residual = without_rings(residual / xp.clip(abs(residual) / limit, 1.0, None))

    variance = (cells_per_pixel * BLUR_PIXELS) ** 2
    for level in range(_BLUR_LEVELS):  # each adds what variance is still lacking, up to reach² / 2
        reach = 2**level
        share = xp.clip((variance - (reach**2 - 1) / 6) / (2 * reach**2), 0.0, 0.25)
        residual = residual * (1 - 2 * share) + sum_beside(residual, reach, xp) * share
    return residual


def share_by_place(image: Any, xp: Any) -> Any:
    """Air seldom hides anything, so it gets little grain. The image's bulk has the value 1."""
    return xp.clip(abs(image) / _FAINTEST_MATTER, _SHARE_IN_AIR, 1.0)
