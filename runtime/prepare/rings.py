"""Remove the stripes that non-uniform detector cells leave in a sinogram, and so the rings."""

import numpy as np
import pywt

from ihqsp.engine.kernels import Floats

_WAVELET = "haar"  # the shortest, so that a strong stripe does not ring into its neighbours
_LEVELS = 2  # stripes up to about 4 cells wide
_NEAR_AXIS_CELLS = 2


def remove_rings(sinogram: Floats, axis_cell: float) -> Floats:
    """Subtract the fine detail that all views share.

    A real circle about the axis is such detail too, but it shows on both sides of the axis,
    where a faulty cell shows on one. So detail that is strong on both sides is kept.
    """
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
    is_circle &= np.abs(places - axis_cell) > _NEAR_AXIS_CELLS  # there a stripe is its own mirror
    circles = is_circle * np.sign(stripes) * np.minimum(np.abs(stripes), np.abs(twin))
    return np.asarray(sinogram - (stripes - circles), np.float32)
