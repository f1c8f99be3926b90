"""The attenuation of an object's bulk, such as soft tissue. NumPy and PyTorch both run this."""

from typing import Any

from ihqsp.runtime.estimate.arrays import TINY, mean_over, peak

COARSE_PIXELS = 8  # along a side of the blocks whose means are given
_DENSEST_BULK = 2.5  # times the most common density; bone is below it
_CLEAR = 4  # times the clutter


def object_scale(coarse_images: Any, xp: Any) -> Any:
    """What is far denser than the most common matter hardly counts, nor does noise in the air."""
    largest = peak(coarse_images, xp)
    relative = coarse_images / largest
    density, below = xp.clip(abs(relative), 1e-6, None), xp.clip(relative, None, 0.0)
    # Noise and streaks have both signs, so the negative values show how strong they are.
    (clutter,) = mean_over(density * 0 + 1, below * below, prior_count=1e-6)
    is_matter = (1 + _CLEAR**2 * clutter / (density * density)) ** -2
    logs, weights = xp.log(density), density
    for _ in range(5):  # a mean of logs, which moves to the most common density
        common = xp.exp(mean_over(weights * is_matter, logs, prior_count=1e-6)[0])
        weights = xp.clip(density / common, None, 1.0) ** 2
    ratio = density / common
    capped = xp.clip(ratio, None, _DENSEST_BULK)
    (bulk,) = mean_over(capped * capped * (capped / ratio) ** 4, capped, prior_count=1e-6)
    return xp.clip(bulk * common * largest, TINY, None)
