"""Where a scanner's rays run, and what its sinogram holds at the detector's edges."""

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Doubles
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import Mask, bend_sigma, ranked
from ihqsp.runtime.estimate.noise import SHARPEST, estimate_noise

_NOISE_SAMPLE = 40_000  # values
_COUNTED_STRUCTURE = 0.04  # of the broad structure; `UNMODELLED_SHARE` is of the finest
_ROUNDING_DEG = 2e-4  # single precision, at 360 degrees, with room to spare
_TRUNCATED_SHARE = 0.05  # of the peak; real air is within 1 or 2% of zero
_LEAST_STRIPED_CELLS = 32  # in fewer, stripes look like structure


def quantile(values: NDArray[np.floating], share: float = 0.5) -> float:
    return float(ranked(values.ravel(), share))


def white_sigma(sinogram: NDArray[np.floating]) -> float:
    """The noise in broad features, as that of white noise. From a sample of the views."""
    stride = max(1, sinogram.size // _NOISE_SAMPLE)
    pairs = sinogram[: len(sinogram) // 2 * 2].reshape(-1, 2, sinogram.shape[1])[::stride]
    sample = pairs.reshape(1, -1, sinogram.shape[1])
    noise = estimate_noise(sample)
    # The estimate counts some structure that pixels cannot show. Views agree on that, too.
    counted = _COUNTED_STRUCTURE * np.exp(min(noise.log_structure[0], SHARPEST))
    return float(noise.white_sigma[0] / np.hypot(1, counted))


def axis_cell(scanner: Scanner) -> float:
    return (scanner.detector_cells - 1) / 2 + scanner.center_offset_cells


def with_axis(scanner: Scanner, cell: float) -> Scanner:
    return scanner.replace(center_offset_cells=cell - (scanner.detector_cells - 1) / 2)


def with_angles(scanner: Scanner, angles_deg: Doubles) -> Scanner:
    """Uniform angles become a start and an arc again, free of a file's rounding."""
    views = len(angles_deg)
    arc_deg = (angles_deg[-1] - angles_deg[0]) * views / max(views - 1, 1)
    arc_deg = round(arc_deg) if abs(arc_deg - round(arc_deg)) < _ROUNDING_DEG else arc_deg
    uniform = angles_deg[0] + np.arange(views) * arc_deg / views
    if arc_deg and np.abs(angles_deg - uniform).max() < _ROUNDING_DEG:
        return scanner.replace(angles_deg=None, views=views, start_deg=uniform[0], arc_deg=arc_deg)
    return scanner.replace(angles_deg=angles_deg)


def largest_half_width_mm(scanner: Scanner) -> float:
    """Of an image whose corners stay clear of the source."""
    return np.inf if scanner.beam == "parallel" else 0.69 * (scanner.source_to_center_mm or 0)


def angle_gaps_deg(angles_deg: Doubles) -> Doubles:
    """From each angle to the next, in their order around the circle."""
    ordered = np.sort(angles_deg % 360)
    return np.diff(ordered, append=ordered[0] + 360)


def is_full_turn(angles_deg: Doubles) -> bool:
    gaps = np.sort(angle_gaps_deg(angles_deg))
    return len(gaps) > 2 and bool(gaps[-1] < max(2.5 * gaps[-2], 15) and gaps[-1] < 170)


def bin_cells(sinogram: NDArray[np.floating], most: int) -> tuple[Doubles, Doubles]:
    """Average neighbouring cells down to at most so many. Also returns where each bin lies."""
    views, cells = sinogram.shape
    width = -(-cells // most)
    count, skipped = cells // width, cells % width // 2
    kept = sinogram[:, skipped : skipped + count * width].reshape(views, count, width)
    binned = kept @ np.full(width, 1 / width)
    return binned, skipped + (width - 1) / 2 + width * np.arange(count, dtype=np.float64)


def edges(sinogram: NDArray[np.floating], share: float = 0.005) -> NDArray[np.floating]:
    """The outermost cells, as [side, views, cells], each side running inwards."""
    width = min(max(2, round(sinogram.shape[1] * share)), sinogram.shape[1])
    return np.stack([sinogram[:, :width], sinogram[:, : -width - 1 : -1]])


def truncated_sides(sinogram: NDArray[np.floating], stack_peak: float = 0) -> Mask:
    """Whether the object runs off the detector at its first cell, and at its last.

    A slice of a stack is judged by the stack's peak, since against its own, air looks like matter.
    """
    outer = edges(sinogram)
    levels = np.minimum(outer.mean(2), outer[..., 0])  # a shadow may end just short of the edge
    # Two views must agree, so that one stray value does not count.
    level = np.sort(levels, axis=1)[:, -min(2, len(sinogram))]
    least = _TRUNCATED_SHARE * max(sinogram.max(), stack_peak)
    if (level > least).any():
        scatter = quantile(np.abs(np.diff(outer, axis=2))) / np.sqrt(outer.shape[2])
        least = max(least, 4 * scatter)
        if sinogram.shape[1] >= _LEAST_STRIPED_CELLS:  # an outer cell may have its own offset
            stripes = bend_sigma(sinogram.mean(0, np.float64))
            level = level - np.clip(ranked(levels), 0, 3 * stripes)
    return np.asarray(level > least)
