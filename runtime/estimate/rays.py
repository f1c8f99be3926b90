"""Where a scanner's rays run, and what its sinogram holds at the detector's edges."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import Mask, bend_sigma, ranked, robust_sigma

_OBJECT_SIGMAS, _POOLED_SIGMAS, _LEVEL_SIGMAS = 5, 2.5, 1.25  # of the noise
_POOLS = 16  # along the cells, and along the views
_ROUNDING_DEG = 2e-4  # single precision, at 360 degrees, with room to spare
_TRUNCATED_SHARE = 0.05  # of the peak; real air is within 1 or 2% of zero
_LEAST_STRIPED_CELLS = 32  # in fewer, stripes look like structure


def quantile(values: NDArray[np.floating], share: float = 0.5) -> float:
    return float(ranked(values.ravel(), share))


def is_empty(sinogram: NDArray[np.floating]) -> bool:
    """Whether nothing stands out from the noise and the stripes, either fine or broad."""
    sample = sinogram[:: -(-len(sinogram) // 64)].astype(np.float64)
    for values in (sample, bin_cells(sample, _POOLS)[0]):
        width = sample.shape[1] // values.shape[1]
        sigma = max(bend_sigma(sample) / width**0.5, robust_sigma(np.diff(values, axis=0)) / 2**0.5)
        if quantile(np.abs(values).max(1)) > _OBJECT_SIGMAS * sigma:
            return False
    # Many faint views add up. The beam may change each view's level, and each cell has its own.
    pooled = bin_cells(bin_cells(sinogram, _POOLS)[0].T, _POOLS)[0]
    pooled -= pooled.mean(0) + pooled.mean(1, keepdims=True) - pooled.mean()
    each = len(sinogram) // pooled.shape[1]
    if each > 1 and pooled.std() > _POOLED_SIGMAS * sigma / each**0.5:
        return False
    return bool(abs(sample.mean()) <= _LEVEL_SIGMAS * bend_sigma(sample))


def axis_cell(scanner: Scanner) -> float:
    return (scanner.detector_cells - 1) / 2 + scanner.center_offset_cells


def with_axis(scanner: Scanner, cell: float) -> Scanner:
    return scanner.replace(center_offset_cells=cell - (scanner.detector_cells - 1) / 2)


def turned_back(scanner: Scanner) -> Scanner:
    """The scan turns the other way. Each view keeps its height."""
    if scanner.view_vectors:
        raise InputError("view_vectors state the direction, so leave out --reverse")
    fields: dict[str, Any] = {"start_deg": -scanner.start_deg, "arc_deg": -scanner.arc_deg}
    if scanner.angles_deg is not None:
        fields = {"angles_deg": -scanner.view_angles_deg}
    return scanner.replace(**fields, feed_mm_per_turn=-scanner.feed_mm_per_turn or None)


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
