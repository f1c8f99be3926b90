"""Stand-ins for the rays beyond the detector, for a method that cannot leave them out."""

from functools import cache

import numpy as np

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate import preview
from ihqsp.runtime.estimate.rays import bin_cells, edges
from ihqsp.runtime.prepare import scope

_COARSE, _FINE = (preview.CELLS, 40), (128, 80)  # the pixels along a side, and the iterations
_AIR, _AIR_IN_ROWS = 0.03, 0.01  # of the peak
KEY_STEP = 8  # rows
MARGIN_ROWS = KEY_STEP // 2 + 1
_MOST_GAIN = 2


@scope("sinogram")
def extrapolate(wide_scanner: Scanner, sinogram: Floats) -> Floats:
    """Add the cells that the wide scanner has at both ends."""
    return _joined(_continued(wide_scanner, sinogram, is_mostly_whole(sinogram)), sinogram)


@scope("sinogram")
def extrapolate_rows(
    wide: Scanner, values: Floats, rows: range, wanted: range, peak: float, is_fine: bool
) -> Floats:
    """The wanted ones of these rows of a cone beam.

    Rows that were each continued on their own would differ by chance, and draw bands. So only the
    means around every few rows are continued, and the rows between them take a blend.
    """
    extra, air = (wide.detector_cells - values.shape[2]) // 2, _AIR_IN_ROWS * peak

    @cache
    def key(row: int) -> tuple[Floats, Floats]:
        middle = min(row, rows[-1]) - rows.start
        mean = values[max(middle - KEY_STEP // 2, 0) : middle + KEY_STEP // 2 + 1].mean(0)
        if (levels := _levels(mean)).max() > air:
            return _continued(wide, mean, is_fine), levels
        return np.zeros(wide.sinogram_shape, np.float32), levels

    result = np.empty((len(wanted), *wide.sinogram_shape), np.float32)
    for extended, row in zip(result, wanted, strict=True):
        sinogram, past = values[row - rows.start], row % KEY_STEP
        pairs = zip(key(row - past), key(row - past + KEY_STEP), strict=True)
        smooth, blended = (a + (b - a) * (past / KEY_STEP) for a, b in pairs)
        # Where the object ends along the axis, so does what continues it.
        gains = np.minimum((_levels(sinogram) + air) / (blended + air), _MOST_GAIN)
        smooth[:, : extra + 1] *= gains[0, :, None]
        smooth[:, -extra - 1 :] *= gains[1, :, None]
        extended[:] = _joined(smooth, sinogram)
    return result


def is_mostly_whole(sinogram: Floats) -> bool:
    """Where most views hold the whole object, the others need its outline in more detail."""
    return bool((edges(sinogram).mean(2) > _AIR * np.abs(sinogram).max()).mean() < 0.5)


def _continued(wide_scanner: Scanner, sinogram: Floats, is_fine: bool) -> Floats:
    """A smooth sinogram for all the cells of the wide scanner.

    Views that are each continued on their own contradict one another, and an iterative method
    turns that into streaks. So they only start a coarse image, whose projections are used.
    """
    extra = (wide_scanner.detector_cells - sinogram.shape[1]) // 2
    scale = np.abs(sinogram).max() or 1
    extended = _tapered(sinogram / scale, _levels(sinogram) / scale, extra)
    radius_mm = reach_mm(wide_scanner)
    half_width_mm = min(radius_mm, wide_scanner.image_size * wide_scanner.pixel_mm / 2)
    size, iterations = _FINE if is_fine else _COARSE

    guess, places = bin_cells(extended, size)
    whole = preview.preview_projector(wide_scanner, places, half_width_mm, size)
    measured, places_seen = bin_cells(sinogram / scale, size)
    seen = preview.preview_projector(wide_scanner, places_seen + extra, half_width_mm, size)
    steps = np.linspace(-1, 1, size)
    support = (np.hypot(steps, steps[:, None]) < radius_mm / half_width_mm).astype(np.float32)
    start = np.maximum(whole.fbp(guess, "hann"), 0) * support
    image = preview.fit_image(seen, measured.astype(np.float32), start, support, iterations)

    cells = np.arange(wide_scanner.detector_cells)
    smooth = np.stack([np.interp(cells, places, view) for view in whole.forward(image)])
    return np.asarray(smooth * scale, np.float32)


def _joined(smooth: Floats, sinogram: Floats) -> Floats:
    """In place: the added cells meet the measured ones without a step."""
    extra = (smooth.shape[1] - sinogram.shape[1]) // 2
    sides, fade = (smooth[:, extra::-1], smooth[:, -extra - 1 :]), np.linspace(1, 0, extra) ** 4
    for side, level in zip(sides, _levels(sinogram), strict=True):
        side[:, 1:] += (level - side[:, 0])[:, None] * fade
    smooth[:, extra:-extra] = sinogram
    return smooth


def _levels(sinogram: Floats) -> Floats:
    """At the detector's edges: [side, views]."""
    return np.asarray(np.maximum(edges(sinogram).mean(2), 0), np.float32)


def _tapered(sinogram: Floats, levels: Floats, extra: int) -> Floats:
    """Each view falls smoothly to zero, and sooner if it has little at its edge."""
    lengths = extra * np.sqrt(levels / (levels.max() or 1)) + 1e-3
    outwards = np.minimum((np.arange(extra) + 0.5) / lengths[..., None], 1)
    before, after = levels[..., None] * np.cos(np.pi / 2 * outwards)
    return np.concatenate([before[:, ::-1], sinogram, after], axis=1, dtype=np.float32)
