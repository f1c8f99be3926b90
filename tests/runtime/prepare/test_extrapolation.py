import numpy as np
import pytest

from ihqsp import Scanner
from ihqsp.runtime.prepare.extrapolation import extrapolate


@pytest.mark.parametrize("extra_cells", [12, 60])
def test_the_added_cells_continue_the_measured_ones_smoothly(extra_cells):
    chords = 2 * np.sqrt(130**2 - (np.arange(128) - 63.5) ** 2) / 100
    sinogram = np.random.default_rng(1).normal(chords, 0.02, (60, 128)).astype(np.float32)
    wide = Scanner(beam="parallel", views=60, detector_cells=128 + 2 * extra_cells)
    extended = extrapolate(wide, sinogram)
    np.testing.assert_array_equal(extended[:, extra_cells:-extra_cells], sinogram)
    added = extended[:, : extra_cells - 1]
    assert np.median(np.abs(np.diff(added, 2))) < 0.004, "they hold no invented noise"
    assert np.abs(extended[:, extra_cells - 1] - chords[0]).max() < 0.1
