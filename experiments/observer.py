"""A channelised Hotelling observer, for a known disc at a known place in unknown anatomy."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import eval_laguerre

Array = NDArray[np.float64]
CHANNELS = 6
REACH_PIXELS = 26  # the channels of a 10 mm disc end about here
RESAMPLINGS = 2000


def channels(width_pixels: float) -> Array:
    """Laguerre-Gauss channels [channel, row, column], which suit a round signal of this width."""
    offsets = np.arange(-REACH_PIXELS, REACH_PIXELS + 1)
    x = 2 * np.pi * (offsets[:, None] ** 2 + offsets**2) / width_pixels**2
    return np.stack([np.exp(-x / 2) * eval_laguerre(order, x) for order in range(CHANNELS)])


def responses(image: NDArray[np.floating], sites: NDArray[np.intp], profiles: Array) -> Array:
    """[site, channel]."""
    side = profiles.shape[-1]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, side // 2), (side, side))
    return np.tensordot(windows[sites[:, 0], sites[:, 1]], profiles, ((1, 2), (1, 2)))


def hotelling_template(pairs: Array) -> Array:
    """From responses [(absent, present), site, channel]."""
    absent, present = pairs
    covariance = (np.cov(absent.T) + np.cov(present.T)) / 2
    return np.linalg.solve(covariance, present.mean(0) - absent.mean(0))


def moments(ratings: Array) -> list[float]:
    """Of one slice's ratings [(absent, present), site]: their count, sums, and sums of squares."""
    return [ratings.shape[1], *ratings.sum(1), *np.square(ratings).sum(1)]


def detectability(slice_moments: Array) -> Array:
    """d′ from [..., slice, moment]."""
    count, *sums = np.moveaxis(slice_moments.sum(-2), -1, 0)
    absent, present, absent_squared, present_squared = (one / count for one in sums)
    variance = (absent_squared - absent**2 + present_squared - present**2) / 2
    return (present - absent) / np.sqrt(variance * count / (count - 1))


def resampled(slice_moments: Array) -> Array:
    """d′ in bootstrap samples of whole slices. Every method gets the same samples."""
    count = len(slice_moments)
    picks = np.random.default_rng(0).integers(count, size=(RESAMPLINGS, count))
    return detectability(slice_moments[picks])
