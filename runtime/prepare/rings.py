"""Remove the stripes that non-uniform detector cells leave in a sinogram, and so the rings."""

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.filters import MEDIAN_REACH, ranked, robust_sigma, running_median
from ihqsp.runtime.prepare import scope

_WAVELET = "haar"  # the shortest, so that a strong stripe does not ring into its neighbours
_LEVELS = 2  # stripes up to about 4 cells wide
NEAR_AXIS_CELLS = 2
_MOST_VIEWS = 64  # that are searched for stripes
# Strong stripes exceed both a multiple of the noise and a share of the sinogram's range.
_MANY_SIGMAS, _MANY_SHARE = 0.8, 0.003
_SINGLE_SIGMAS, _SINGLE_SHARE = 5, 0.03


def has_strong_rings(sinogram: Floats, axis_cell: float) -> bool:
    """Whether stripes stand out, that have no mirror image as a circle about the axis has."""
    views, cells = sinogram.shape
    if views < 12 or cells < 32:
        return False
    sample = sinogram[:: -(-views // _MOST_VIEWS)]
    detail = (sample - running_median(sample, "edge"))[:, MEDIAN_REACH:-MEDIAN_REACH]
    # A stripe is in every part of the scan. A grain lingers on one cell only where it turns.
    parts = np.stack([ranked(part.T) for part in np.array_split(detail, 3)])
    stripes = np.clip(0, parts.min(0), parts.max(0))
    bends = np.diff(sample, 2) / 6**0.5
    common = ranked(bends.T)
    sigma, span = robust_sigma(bends[::4] - common), float(np.ptp(sample))
    singles = np.flatnonzero(np.abs(stripes) > max(_SINGLE_SIGMAS * sigma, _SINGLE_SHARE * span))
    around = np.abs(stripes).take(singles[:, None] + np.r_[-3:4], mode="clip")
    singles = singles[np.abs(stripes[singles]) == around.max(1)]
    profile = np.maximum(sample.mean(0, dtype=np.float64), 0)
    # A thin tube's wall may fall between the rays on one side. It has air outside it.
    low, high = np.sort(profile[singles + MEDIAN_REACH + np.c_[[-2, 2]]], axis=0)
    singles = singles[(low > 0.2 * high) | (high < 0.03 * np.abs(stripes[singles]))]
    has_many = robust_sigma(common) > max(_MANY_SIGMAS * sigma, _MANY_SHARE * span)

    def stands_out(axis: float) -> bool:
        opposite = np.rint(2 * (axis - MEDIAN_REACH) - singles).astype(int)[:, None] + np.r_[-3:4]
        twins = np.sign(stripes[singles, None]) * detail[:, opposite % len(stripes)]
        is_alone = ranked(twins.max(2).T) < 0.1 * np.abs(stripes[singles]) + 2.5 * sigma
        is_alone &= (opposite.min(1) >= 0) & (opposite.max(1) < len(stripes))
        return bool(is_alone.any() or (has_many and not _is_symmetric(common, axis - 1)))

    # The axis may be wrong, but a centred object's shadow then shows where it is.
    return stands_out(axis_cell) and stands_out(profile @ np.arange(cells) / (profile.sum() or 1))


def _is_symmetric(values: Floats, middle: float) -> bool:
    """As the many circles of a wound or layered cylinder are."""
    places = np.arange(len(values))
    blurred = np.convolve(values, [1, 2, 1], "same")  # the finest detail depends on the sampling
    mirrored = np.interp(2 * middle - places, places, blurred, 0, 0)
    return bool(blurred @ mirrored > 0.5 * (mirrored @ mirrored))


@scope("sinogram")
def remove_rings(sinogram: Floats, axis_cell: float) -> Floats:
    """Subtract the fine detail that all views share.

    A real circle about the axis is such detail too, but it shows on both sides of the axis,
    where a faulty cell shows on one. So detail that is strong on both sides is kept.
    """
    import pywt  # slow to import

    cells, block = sinogram.shape[1], 2**_LEVELS
    padded = np.pad(sinogram, ((0, 0), (block, block + -cells % block)), "reflect")
    # The undecimated transform treats a feature and its mirror image alike.
    coarse = pywt.mra(padded, _WAVELET, _LEVELS, axis=1, transform="swt")[0]
    stripes = np.median(sinogram - coarse[:, block : block + cells], axis=0)

    places = np.arange(cells)
    opposite = np.rint(2 * axis_cell - places).astype(int)[:, None] + np.arange(-1, 2)
    mirrored = np.where((opposite >= 0) & (opposite < cells), stripes[opposite % cells], 0)
    twin = mirrored[places, np.abs(mirrored - stripes[:, None]).argmin(1)]
    is_circle = (np.sign(twin) == np.sign(stripes)) & (
        np.abs(twin) > 4 * np.median(np.abs(stripes))
    )
    is_circle &= np.abs(places - axis_cell) > NEAR_AXIS_CELLS  # there a stripe is its own mirror
    circles = is_circle * np.sign(stripes) * np.minimum(np.abs(stripes), np.abs(twin))
    return np.asarray(sinogram - (stripes - circles), np.float32)
