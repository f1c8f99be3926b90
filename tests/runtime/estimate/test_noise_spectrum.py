import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from ihqsp import Projector, Scanner
from ihqsp.runtime.estimate.noise import estimate_noise
from ihqsp.runtime.estimate.noise_spectrum import estimate_spectrum, fit_spectrum, shipped_layers
from ihqsp.training.conditions import NOISE_LAYERS
from ihqsp.training.fit_noise import UNMODELLED_SHARE
from tests.engine import reference

SCANNER = Scanner(beam="parallel", views=90, detector_cells=384)
DISC = reference.ellipse_sinogram(SCANNER, (10, -5), (140, 120)) / 140


def noisy_disc(sigma, spread_cells):
    """Also the σ of white noise that is as strong at periods of 4 to 16 cells."""
    kernel = gaussian_filter1d(np.eye(256)[128], spread_cells)
    kernel /= np.linalg.norm(kernel)
    white = np.random.default_rng(0).normal(0, sigma, DISC.shape)
    noisy = DISC + np.array([np.convolve(view, kernel, "same") for view in white])
    return noisy, sigma * abs(np.fft.rfft(kernel))[16:65].mean()


def told_to_the_networks(sinogram):
    peak = abs(sinogram).max()
    spectrum = fit_spectrum((sinogram / peak)[None, None], shipped_layers(NOISE_LAYERS[3]), np)
    return spectrum.white_sigma.item() * peak, spectrum.log_correlation.item()


@pytest.mark.parametrize("sigma", [0.015, 0.05])  # in much less noise, it reads low
@pytest.mark.parametrize("spread_cells", [0.01, 0.6, 1.2])
def test_correlated_noise_is_found(sigma, spread_cells):
    noisy, white_sigma = noisy_disc(sigma, spread_cells)
    spectrum = estimate_spectrum([noisy])
    assert spectrum.sigma == pytest.approx(sigma, rel=0.2)
    assert spectrum.white_sigma == pytest.approx(white_sigma, rel=0.25)
    assert (spectrum.log_correlation > 0.3) == (spread_cells > 0.5)


@pytest.mark.parametrize("sigma", [0.002, 0.005, 0.015, 0.05])
@pytest.mark.parametrize("spread_cells", [0.01, 0.6, 1.2])
def test_the_networks_are_told_of_correlation_in_low_noise_too(sigma, spread_cells):
    noisy, white_sigma = noisy_disc(sigma, spread_cells)
    level, log_correlation = told_to_the_networks(noisy)
    assert level == pytest.approx(white_sigma, rel=0.25)
    assert (log_correlation > 0.3) == (spread_cells > 0.5)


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
    relative = (values / (gain or 1))[None, None]
    assert np.isfinite(fit_spectrum(relative, shipped_layers(NOISE_LAYERS[3]), np)).all()
