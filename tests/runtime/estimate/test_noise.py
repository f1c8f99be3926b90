import numpy as np
import pytest
import pywt

from ihqsp import Scanner
from ihqsp.runtime.estimate.noise import DETAIL_TAPS, estimate_noise, fit_noise
from tests.engine import reference


def test_the_detail_filter_is_that_of_pywavelets():
    np.testing.assert_allclose(DETAIL_TAPS, pywt.Wavelet("db2").dec_hi)


def test_the_noise_is_found_and_weighted():
    rng = np.random.default_rng(0)
    clean = reference.ellipse_sinogram(Scanner.paper(90), (0, 0), (170, 110)) * 0.02
    assert estimate_noise([clean + rng.normal(0, 0.05, clean.shape)]) == pytest.approx(
        0.05, rel=0.05
    )

    counted = -np.log(rng.poisson(1e5 * np.exp(-clean)) / 1e5)
    constant = clean + rng.normal(0, 0.05, clean.shape)
    stack = np.stack([counted, constant])[:, None] / clean.max()
    photon_weights, constant_weights = fit_noise(stack, np).ray_weights(stack, np)[:, 0]
    assert photon_weights[clean > 6.5].max() < 0.3 < 2 < photon_weights[clean < 2].min()
    np.testing.assert_allclose(constant_weights, 1, atol=0.15)
