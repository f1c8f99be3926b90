"""Truncated projections, and objects wider than the image.

An iterative method must explain every ray with the pixels that it has, so matter outside the grid
piles up on its border and streaks across it. The fix is a larger grid, cropped afterwards.
"""

import math
from collections.abc import Sequence

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.coverage import reach_mm, trace
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import MAX_CELLS, MAX_IMAGE_SIZE, Scanner
from ihqsp.runtime.estimate.preview import least_misfit
from ihqsp.runtime.estimate.rays import (
    axis_cell,
    bin_cells,
    edges,
    is_full_turn,
    largest_half_width_mm,
    quantile,
    truncated_sides,
)

_MATTER_SHARE = 0.02  # of the peak
_BINS = 100
_WIDENINGS = (1.15, 2.0)  # the least and the most, in widths of the field of view
_MOST_UNSEEN = 1.2  # an image this much wider than the field of view has more than corners outside
_FIT_ITERATIONS = 60


def _rays_with_matter(
    scanner: Scanner, sinogram: Floats, stack_peak: float
) -> tuple[Doubles, Doubles]:
    """Their headings in radians, and their distances from the axis in mm."""
    stride = max(1, scanner.views // 90)
    binned, places = bin_cells(sinogram[::stride], _BINS)
    steps = np.abs(np.diff(sinogram[:: max(1, scanner.views // 8)], axis=1))
    noise = quantile(steps) / math.sqrt(places[1] - places[0])
    peak = max(binned.max(), stack_peak)
    air = min(max(float(edges(sinogram).mean(dtype=np.float64)), 0), 0.05 * peak)
    views, bins = np.nonzero(binned > air + max(_MATTER_SHARE * peak, 6 * noise))
    # The inner edge of each bin, so that an object which just fills the image still fits.
    from_axis = places - axis_cell(scanner)
    inner = np.sign(from_axis) * np.maximum(np.abs(from_axis) - (places[1] - places[0]) / 2, 0)
    fan_rad, distance_mm = trace(scanner, inner)
    headings = np.radians(scanner.view_angles_deg[::stride])[views] - fan_rad[bins]
    return headings, np.abs(distance_mm[bins])


def _third_largest(values: Doubles) -> float:
    """Not the largest, since one ray may be a fault."""
    return float(np.partition(values, -3)[-3]) if len(values) >= 3 else 0.0


def object_radius_mm(scanner: Scanner, sinogram: Floats, stack_peak: float) -> float:
    return _third_largest(_rays_with_matter(scanner, sinogram, stack_peak)[1])


def needed_half_width_mm(scanner: Scanner, sinogram: Floats, stack_peak: float) -> float:
    """Half the side of the smallest square about the axis that every ray with matter touches."""
    headings, distances_mm = _rays_with_matter(scanner, sinogram, stack_peak)
    return _third_largest(distances_mm / (np.abs(np.cos(headings)) + np.abs(np.sin(headings))))


def exceeds_image(scanner: Scanner, sinogram: Floats, stack_peak: float = 0) -> bool:
    half_width_mm = (scanner.image_size + 1) / 2 * scanner.pixel_mm
    return needed_half_width_mm(scanner, sinogram, stack_peak) > half_width_mm


def is_truncated(scanner: Scanner, sinogram: Floats, stack_peak: float) -> bool:
    first, last = truncated_sides(sinogram, stack_peak)
    offset_share = scanner.center_offset_cells / scanner.detector_cells
    if (first or last) and abs(offset_share) > 0.05 and is_full_turn(scanner.view_angles_deg):
        return bool(first if offset_share > 0 else last)  # the long side sees what the short misses
    return bool(first or last)


def is_slightly_truncated(scanner: Scanner, sinogram: Floats, stack_peak: float) -> bool:
    """Whether a part of the object leaves the detector in a few views only.

    A simulated picture that fills its square does so at all four corners. The grid then holds it
    exactly, and guessing at its corners would spoil it.
    """
    outermost = np.array([0, scanner.detector_cells - 1]) - axis_cell(scanner)
    turns_deg = np.array([180, 0]) - np.degrees(trace(scanner, outermost)[0])
    normals_deg = np.add.outer(turns_deg, scanner.view_angles_deg)
    is_cut = edges(sinogram).mean(2) > _MATTER_SHARE * max(sinogram.max(), stack_peak)
    return bool(is_cut.mean(1).max() < 0.5 and len(set(normals_deg[is_cut] % 360 // 90)) < 4)


def needs_wider_image(scanner: Scanner, sinogram: Floats, stack_peak: float) -> bool:
    """Whether the views are truncated by matter that lies outside the image, too."""
    if not is_truncated(scanner, sinogram, stack_peak):
        return False
    half_width_mm = scanner.image_size * scanner.pixel_mm / 2
    is_short = np.ptp(scanner.view_angles_deg) < 150  # then nearly any grid explains the data
    if is_short or half_width_mm > _MOST_UNSEEN * reach_mm(scanner):
        return True
    wider_mm = reach_mm(scanner) * max(_widening([sinogram]), _MOST_UNSEEN)
    own, wider = (
        least_misfit(scanner, sinogram, size_mm, _FIT_ITERATIONS)
        for size_mm in (half_width_mm, wider_mm)
    )
    return own > wider


def is_too_wide(scanner: Scanner, sinogram: Floats, stack_peak: float) -> bool:
    return any(test(scanner, sinogram, stack_peak) for test in (exceeds_image, needs_wider_image))


def widen_image(scanner: Scanner, sinograms: Sequence[Floats], stack_peak: float) -> Scanner:
    """A grid that holds the whole object, with the same pixels and the same centre."""
    needed_mm = max(needed_half_width_mm(scanner, one, stack_peak) for one in sinograms)
    # That is a lower bound: between sparse views, the object may reach further.
    half_width_mm = min(1.1 * needed_mm + 0.04 * reach_mm(scanner), reach_mm(scanner))
    return _with_half_width(scanner, half_width_mm)


def widen_detector(scanner: Scanner, sinograms: Sequence[Floats]) -> Scanner:
    """More cells at both ends, for these truncated sinograms."""
    reach_cells = scanner.detector_cells / 2 + abs(scanner.center_offset_cells)
    room = (MAX_CELLS - scanner.detector_cells) // 2
    extra = min(math.ceil((_widening(sinograms) - 1) * reach_cells), room)
    if scanner.beam != "parallel":  # the grid's corners must stay clear of the source
        ratio = math.radians(42) if scanner.beam == "fan-curved" else math.tan(math.radians(42))
        most_cells = ratio * (scanner.source_to_detector_mm or 0) / scanner.cell_mm
        extra = max(0, min(extra, int(most_cells - reach_cells)))
    return scanner.replace(detector_cells=scanner.detector_cells + 2 * extra)


def cover_detector(scanner: Scanner) -> Scanner:
    """A grid that holds the whole field of view."""
    return _with_half_width(scanner, reach_mm(scanner))


def _widening(sinograms: Sequence[Floats]) -> float:
    """How far a uniform disc would reach, in radii of the field of view."""
    wide = (one.astype(np.float64) for one in sinograms)
    share = max(float(edges(one).mean(2).max() / one.mean(0).max()) for one in wide)
    return float(np.clip(1 / math.sqrt(max(1 - share**2, 0.01)), *_WIDENINGS))


def _with_half_width(scanner: Scanner, half_width_mm: float) -> Scanner:
    half_width_mm = min(half_width_mm, largest_half_width_mm(scanner))
    border = max(0, math.ceil(half_width_mm / scanner.pixel_mm - scanner.image_size / 2))
    size = scanner.image_size + 2 * border
    if size > MAX_IMAGE_SIZE:
        raise InputError(
            f"the object is wider than the image, and a grid that holds it needs {size} pixels a "
            f"side, past the limit of {MAX_IMAGE_SIZE}; raise pixel_mm"
        )
    return scanner.replace(image_size=size)
