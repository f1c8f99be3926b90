import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from ihqsp import Projector, Scanner
from ihqsp.runtime.noise import estimate_noise
from ihqsp.runtime.noise_spectrum import estimate_spectrum
from ihqsp.training.fit_noise import UNMODELLED_SHARE
from tests.engine import reference

SCANNER = Scanner(beam="parallel", views=90, detector_cells=384)
DISC = reference.ellipse_sinogram(SCANNER, (10, -5), (140, 120)) / 140


@pytest.mark.parametrize("sigma", [0.015, 0.05])  # in much less noise, it reads low
@pytest.mark.parametrize("spread_cells", [0.01, 0.6, 1.2])
def test_correlated_noise_is_found(sigma, spread_cells):
    kernel = gaussian_filter1d(np.eye(256)[128], spread_cells)
    kernel /= np.linalg.norm(kernel)
    white = np.random.default_rng(0).normal(0, sigma, DISC.shape)
    noisy = DISC + np.array([np.convolve(view, kernel, "same") for view in white])
    spectrum = estimate_spectrum([noisy])
    assert spectrum.sigma == pytest.approx(sigma, rel=0.2)
    periods_4_to_16 = abs(np.fft.rfft(kernel))[16:65]
    assert spectrum.white_sigma == pytest.approx(sigma * periods_4_to_16.mean(), rel=0.25)
    assert (spectrum.log_correlation > 0.3) == (spread_cells > 0.5)


def test_fine_structure_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    rows, columns = np.indices(SCANNER.image_shape) - 191.5
    sand = (rng.random((128, 128)) < 0.5).repeat(3, 0).repeat(3, 1) / 140
    clean = Projector(SCANNER).forward(sand * (np.hypot(rows, columns) < 140))
    noisy = [clean + rng.normal(0, 0.01, clean.shape)]
    assert estimate_noise(noisy) > 0.025, "the finest details alone are fooled"
    # A share of the finest structure counts as noise, because no grid of pixels can explain it.
    expected = np.hypot(0.01, UNMODELLED_SHARE * estimate_noise([clean]))
    assert estimate_spectrum(noisy).sigma == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("shape", [(1, 2), (2, 5), (3, 40)])
@pytest.mark.parametrize("gain", [0, 1e-20, 1e20])
def test_any_sinogram_has_a_finite_estimate(shape, gain):
    values = gain * np.random.default_rng(0).normal(size=shape)
    assert np.isfinite(estimate_spectrum([values])).all()
