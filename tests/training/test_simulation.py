import numpy as np
import pytest

from ihqsp import Projector, Scanner
from ihqsp.runtime.simulate.phantoms import body
from ihqsp.training.simulation.detector import with_halo
from ihqsp.training.simulation.samples import Hazards, draw_sample
from ihqsp.training.simulation.textures import TEXTURES
from tests.engine.reference import relative_error

HU = np.rint(body(320) / 0.02 * 1000 - 1000).astype(np.int16)


def draw(seed):
    rng, hazards = np.random.default_rng(seed), Hazards(*[0.5] * 4) if seed >= 24 else Hazards()
    return draw_sample([HU], Scanner.paper(), True, 0.6, rng, 1, 0.5, hazards)


@pytest.mark.parametrize("seed", range(40))
def test_the_truth_explains_the_scan(seed):
    """Beam hardening, scatter and blur change the truth as they change the data."""
    scanner, sinogram, noise_free, truth, *_ = draw(seed)
    assert relative_error(Projector(scanner, 1).forward(truth), noise_free) < 0.06
    assert sinogram.shape == scanner.sinogram_shape
    assert relative_error(sinogram, noise_free) < 0.7


def test_a_halo_adds_coarse_noise_and_little_fine_noise():
    white = np.random.default_rng(0).normal(size=(200, 512))
    gains = [
        (abs(np.fft.rfft(with_halo(white, np.random.default_rng(seed)))) ** 2).mean(0) / 512
        for seed in range(8)
    ]
    assert np.mean(gains, 0)[:10].mean() > 1.5
    assert np.mean(gains, 0)[-50:].mean() == pytest.approx(1, abs=0.05)


def test_a_seed_gives_one_scan():
    np.testing.assert_array_equal(draw(3).sinogram, draw(3).sinogram)


@pytest.mark.parametrize("texture", TEXTURES)
def test_a_texture_has_structure(texture):
    image = texture(256, np.random.default_rng(1))
    assert image.shape == (256, 256)
    assert image.min() >= 0 and image.std() > 0.01
