import numpy as np
import pytest

from ihqsp import Projector, Scanner
from ihqsp.runtime.phantoms import body
from ihqsp.training.simulation.samples import draw_sample
from ihqsp.training.simulation.textures import TEXTURES
from tests.engine.reference import relative_error

HU = np.rint(body(320) / 0.02 * 1000 - 1000).astype(np.int16)


def draw(seed):
    return draw_sample([HU], Scanner.paper(), True, 0.6, np.random.default_rng(seed), 1, 0.5)


@pytest.mark.parametrize("seed", range(24))
def test_the_truth_explains_the_scan(seed):
    """Beam hardening, scatter and blur change the truth as they change the data."""
    scanner, sinogram, noise_free, truth = draw(seed)
    assert relative_error(Projector(scanner, 1).forward(truth), noise_free) < 0.06
    assert sinogram.shape == scanner.sinogram_shape
    assert relative_error(sinogram, noise_free) < 0.7


def test_a_seed_gives_one_scan():
    np.testing.assert_array_equal(draw(3).sinogram, draw(3).sinogram)


@pytest.mark.parametrize("texture", TEXTURES)
def test_a_texture_has_structure(texture):
    image = texture(256, np.random.default_rng(1))
    assert image.shape == (256, 256)
    assert image.min() >= 0 and image.std() > 0.01
