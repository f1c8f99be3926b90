"""Extrapolate the truncated rows of a cone beam, smoothly from row to row.

Rows that were each continued on their own would differ by chance, and draw bands. So only the means
around every few rows are continued, and the rows between them take a blend.
"""

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.rays import edges
from ihqsp.runtime.prepare.borrowed_noise import noise_like
from ihqsp.runtime.prepare.extrapolation import continued, meet_edges

KEY_STEP = 8  # rows
MARGIN_ROWS = KEY_STEP // 2 + 1
_AIR = 0.01  # of the peak
_MOST_GAIN = 2


def extrapolate_rows(
    wide: Scanner, values: Floats, rows: range, wanted: range, peak: float, is_fine: bool
) -> Floats:
    """The wanted rows of these, with the cells that the wide 2D scanner has at both ends."""
    extra = (wide.detector_cells - values.shape[2]) // 2
    keys: dict[int, tuple[Floats, Floats]] = {}

    def key(row: int) -> tuple[Floats, Floats]:
        if row not in keys:
            middle = min(row, rows[-1]) - rows.start
            mean = values[max(middle - KEY_STEP // 2, 0) : middle + KEY_STEP // 2 + 1].mean(0)
            smooth, levels = np.zeros(wide.sinogram_shape, np.float32), _levels(mean)
            if levels.max() > _AIR * peak:
                smooth = continued(wide, mean, is_fine)
            keys[row] = smooth, levels
        return keys[row]

    result = np.empty((len(wanted), *wide.sinogram_shape), np.float32)
    for extended, row in zip(result, wanted, strict=True):
        sinogram, past = values[row - rows.start], row % KEY_STEP
        pairs = zip(key(row - past), key(row - past + KEY_STEP), strict=True)
        smooth, blended = (a + (b - a) * (past / KEY_STEP) for a, b in pairs)
        # Where the object ends along the axis, so does what continues it.
        levels = _levels(sinogram)
        gains = np.minimum((levels + _AIR * peak) / (blended + _AIR * peak), _MOST_GAIN)
        smooth[:, : extra + 1] *= gains[0, :, None]
        smooth[:, -extra - 1 :] *= gains[1, :, None]
        meet_edges(smooth, levels, extra)
        extended[:] = smooth + noise_like(sinogram, smooth.shape, seed=row)
        extended[:, extra:-extra] = sinogram
    return result


def _levels(sinogram: Floats) -> Floats:
    return np.asarray(np.maximum(edges(sinogram).mean(2), 0), np.float32)
