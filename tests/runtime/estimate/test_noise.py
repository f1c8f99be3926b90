import numpy as np
import pytest
import pywt
from scipy.ndimage import gaussian_filter1d

from ihqsp import Projector, Scanner
from ihqsp.runtime.estimate.noise import (
    UNMODELLED_SHARE,
    estimate_noise,
    fit_noise,
    shipped_layers,
)
from ihqsp.runtime.estimate.noise_signs import DETAIL_TAPS, log_magnitude, octaves
from ihqsp.runtime.estimate.unmeasured import filled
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


def test_the_detail_filter_is_that_of_pywavelets():
    np.testing.assert_allclose(DETAIL_TAPS, pywt.Wavelet("db2").dec_hi)


def test_the_noise_is_found_and_weighted():
    rng = np.random.default_rng(0)
    clean = reference.ellipse_sinogram(Scanner.paper(90), (0, 0), (170, 110)) * 0.02
    assert estimate_noise([clean + rng.normal(0, 0.05, clean.shape)]).sigma == pytest.approx(
        0.05, rel=0.05
    )

    counted = -np.log(rng.poisson(1e5 * np.exp(-clean)) / 1e5)
    constant = clean + rng.normal(0, 0.05, clean.shape)
    stack = np.stack([counted, constant])[:, None] / clean.max()
    photon_weights, constant_weights = fit_noise(stack, shipped_layers(), np).ray_weights(
        stack, np
    )[:, 0]
    assert photon_weights[clean > 6.5].max() < 0.3 < 2 < photon_weights[clean < 2].min()
    np.testing.assert_allclose(constant_weights, 1, atol=0.15)


@pytest.mark.parametrize("sigma", [0.002, 0.005, 0.015, 0.05])
@pytest.mark.parametrize("spread_cells", [0.01, 0.6, 1.2])
def test_correlated_noise_is_found(sigma, spread_cells):
    noisy, white_sigma = noisy_disc(sigma, spread_cells)
    noise = estimate_noise([noisy])
    assert noise.sigma == pytest.approx(sigma, rel=0.2)
    assert noise.white_sigma == pytest.approx(white_sigma, rel=0.25)
    assert (noise.log_correlation > 0.3) == (spread_cells > 0.5)


def size_of_finest_details(sinogram):
    detail, _, inside, _ = next(octaves(sinogram / sinogram.max(), np))
    return sinogram.max() * np.exp(np.average(log_magnitude(detail, np), weights=inside))


def test_fine_structure_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    rows, columns = np.indices(SCANNER.image_shape) - 191.5
    sand = (rng.random((128, 128)) < 0.5).repeat(3, 0).repeat(3, 1) / 140
    clean = Projector(SCANNER).forward(sand * (np.hypot(rows, columns) < 140))
    noisy = clean + rng.normal(0, 0.01, clean.shape)
    assert size_of_finest_details(noisy) > 0.025, "they alone are fooled"
    # A share of the finest structure counts as noise, because no grid of pixels can explain it.
    expected = np.hypot(0.01, UNMODELLED_SHARE * size_of_finest_details(clean))
    assert estimate_noise([noisy]).sigma == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize(("count", "radius_mm"), [(1, 1.5), (4, 0.7), (12, 1.2), (25, 2.5)])
@pytest.mark.parametrize("sigma", [0.003, 0.02])
def test_thin_objects_in_air_are_not_taken_for_noise(count, radius_mm, sigma):
    rng = np.random.default_rng(count)
    places = rng.uniform(-120, 120, (count, 2))
    clean = sum(reference.ellipse_sinogram(SCANNER, one, (radius_mm,) * 2) for one in places)
    noisy = clean / (2 * radius_mm) + rng.normal(0, sigma, clean.shape)
    assert size_of_finest_details(noisy) > 4 * sigma
    # The shadows of a crowd merge, and a share of their structure then counts, as in sand.
    assert 0.6 < estimate_noise([noisy]).sigma / sigma < (5 if count > 10 else 1.7)


def test_stand_ins_for_unmeasured_rays_do_not_lower_the_noise():
    noisy = noisy_disc(0.02, 0.01)[0].astype(np.float32)[None, None]
    measured = np.ones_like(noisy) * (np.arange(384) % 48 >= 24)
    data = filled(noisy, measured, np) / noisy.max()
    told, untold = (fit_noise(data, shipped_layers(), np, one).sigma for one in (measured, None))
    assert told * noisy.max() == pytest.approx(0.02, rel=0.15)
    assert untold < 0.5 * told


@pytest.mark.parametrize("shape", [(1, 2), (2, 5), (3, 40)])
@pytest.mark.parametrize("gain", [0, 1e-20, 1e20])
def test_any_sinogram_has_a_finite_estimate(shape, gain):
    values = gain * np.random.default_rng(0).normal(size=shape)
    assert np.isfinite(estimate_noise([values])[:5]).all()
