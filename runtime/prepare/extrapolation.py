"""Extrapolate truncated projections beyond the detector."""

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate import preview
from ihqsp.runtime.estimate.rays import bin_cells, edges
from ihqsp.runtime.prepare.borrowed_noise import noise_like

_COARSE, _FINE = (preview.CELLS, 40), (128, 80)  # the pixels along a side, and the iterations
_AIR = 0.03  # of the peak


def extrapolate(wide_scanner: Scanner, sinogram: Floats) -> Floats:
    """Add the cells that the wide scanner has at both ends."""
    extra = (wide_scanner.detector_cells - sinogram.shape[1]) // 2
    result = continued(wide_scanner, sinogram, is_mostly_whole(sinogram))
    meet_edges(result, np.maximum(edges(sinogram).mean(2), 0), extra)
    result += noise_like(sinogram, result.shape)
    result[:, extra:-extra] = sinogram
    return result


def is_mostly_whole(sinogram: Floats) -> bool:
    """Where most views hold the whole object, the others need its outline in more detail."""
    return bool((edges(sinogram).mean(2) > _AIR * np.abs(sinogram).max()).mean() < 0.5)


def continued(wide_scanner: Scanner, sinogram: Floats, is_fine: bool) -> Floats:
    """A smooth sinogram for all the cells of the wide scanner.

    Views that are each continued on their own contradict one another, and an iterative method
    turns that into streaks. So they only start a coarse image, whose projections are used.
    """
    extra = (wide_scanner.detector_cells - sinogram.shape[1]) // 2
    scale = np.abs(sinogram).max() or 1
    levels = np.maximum(edges(sinogram).mean(2), 0) / scale
    extended = _tapered(sinogram / scale, levels, extra)
    radius_mm = reach_mm(wide_scanner)
    half_width_mm = min(radius_mm, wide_scanner.image_size * wide_scanner.pixel_mm / 2)
    size, iterations = _FINE if is_fine else _COARSE

    guess, places = bin_cells(extended, size)
    whole = Projector(preview.preview_scanner(wide_scanner, places, half_width_mm, size), threads=1)
    measured, places_seen = bin_cells(sinogram / scale, size)
    seen = preview.preview_scanner(wide_scanner, places_seen + extra, half_width_mm, size)
    projector = Projector(seen, threads=1)
    steps = np.linspace(-1, 1, size)
    support = (np.hypot(steps, steps[:, None]) < radius_mm / half_width_mm).astype(np.float32)
    start = np.maximum(whole.fbp(guess, "hann"), 0) * support
    image = preview.fit_image(projector, measured.astype(np.float32), start, support, iterations)

    cells = np.arange(wide_scanner.detector_cells)
    smooth = np.stack([np.interp(cells, places, view) for view in whole.forward(image)])
    return np.asarray(smooth * scale, np.float32)


def meet_edges(smooth: Floats, levels: NDArray[np.floating], extra: int) -> None:
    """In place: the added cells reach the measured levels [side, views] without a step."""
    fade = np.linspace(1, 0, extra) ** 4
    for side, level in zip((smooth[:, extra::-1], smooth[:, -extra - 1 :]), levels, strict=True):
        side[:, 1:] += (level - side[:, 0])[:, None] * fade


def _tapered(sinogram: Floats, levels: Doubles, extra: int) -> Floats:
    """Each view falls smoothly to zero, and sooner if it has little at its edge."""
    lengths = extra * np.sqrt(levels / (levels.max() or 1)) + 1e-3
    outwards = np.minimum((np.arange(extra) + 0.5) / lengths[..., None], 1)
    before, after = levels[..., None] * np.cos(np.pi / 2 * outwards)
    return np.concatenate([before[:, ::-1], sinogram, after], axis=1, dtype=np.float32)
