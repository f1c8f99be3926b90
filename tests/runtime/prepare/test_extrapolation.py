import numpy as np
import pytest

from ihqsp import Scanner
from ihqsp.runtime.estimate.noise import estimate_noise
from ihqsp.runtime.prepare.extrapolation import extrapolate


@pytest.mark.parametrize("extra_cells", [12, 60])
def test_extrapolated_cells_leave_the_noise_estimate_alone(extra_cells):
    chords = 2 * np.sqrt(130**2 - (np.arange(128) - 63.5) ** 2) / 100
    sinogram = np.random.default_rng(1).normal(chords, 0.02, (60, 128)).astype(np.float32)
    wide = Scanner(beam="parallel", views=60, detector_cells=128 + 2 * extra_cells)
    extended = extrapolate(wide, sinogram)[None]
    assert estimate_noise(extended).sigma[0] == pytest.approx(0.02, rel=0.15)
