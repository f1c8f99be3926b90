import numpy as np
import pytest
from skimage.data import shepp_logan_phantom
from skimage.metrics import peak_signal_noise_ratio

from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands import options
from ihqsp.runtime.simulate import add_noise, psnr_db, scan_image
from ihqsp.runtime.simulate.phantoms import PHANTOMS, shepp_logan
from tests.small_scan import DISC_RADIUS_MM, DISC_X_MM, DISC_Y_MM, SCANNER, disc_sinogram


@pytest.mark.parametrize(
    ("kind", "depth", "peak", "sigma"),
    [
        ("none", 3, 1, 0),
        ("gaussian", 3, 1, 0.3),
        ("gaussian", 3, 0.04, 0.012),
        ("mixed", 200, 1, np.sqrt(200**2 * np.e / 5e5 + 0.3**2)),
        ("low-dose", 4, 1, np.sqrt(np.exp(4) / 1e5)),
    ],
)
def test_noise_has_the_spread_that_its_physics_predicts(kind, depth, peak, sigma):
    noisy = add_noise(np.full((200, 200), float(depth)), kind, np.random.default_rng(0), peak)
    assert noisy.dtype == np.float32
    assert noisy.std() == pytest.approx(sigma, rel=0.02)
    assert noisy.mean() == pytest.approx(depth, abs=sigma / 20)


def test_mixed_noise_follows_each_slices_own_depth():
    stack = np.stack([np.full((100, 100), depth) for depth in (0.0, 1000.0)])
    noisy = add_noise(stack, "mixed", np.random.default_rng(0))
    assert noisy.std(axis=(1, 2)) == pytest.approx([0.3, np.sqrt(2 * np.e + 0.09)], rel=0.03)


def test_an_unknown_noise_is_refused():
    with pytest.raises(InputError, match="low-dose"):
        add_noise(np.ones((2, 2)), "poisson", np.random.default_rng(0))


def test_an_image_of_another_size_fills_the_scanners_field():
    axis_mm = (np.arange(200) - 99.5) * 24 / 200
    disc = np.hypot(axis_mm - DISC_X_MM, -axis_mm[:, None] - DISC_Y_MM) < DISC_RADIUS_MM
    sinogram = scan_image(disc * np.float32(0.02), SCANNER, "none", np.random.default_rng(0))
    assert np.linalg.norm(sinogram - disc_sinogram()) < 0.02 * np.linalg.norm(sinogram)


def test_shepp_logan_matches_the_published_picture():
    ours, published = shepp_logan(400) / 0.04, shepp_logan_phantom()
    assert np.mean(np.abs(ours - published) > 0.05) < 0.03  # their edges are not smoothed


@pytest.mark.parametrize("name", options.PHANTOMS)
def test_a_phantom_is_one_object_at_every_size_and_fits_the_circle(name):
    coarse, fine = PHANTOMS[name](129), PHANTOMS[name](258)
    assert np.abs(coarse - fine.reshape(129, 2, 129, 2).mean((1, 3))).mean() < 0.02 * fine.mean()
    axis = np.linspace(-1, 1, 258)
    assert not fine[np.hypot(axis, axis[:, None]) > 1].any()
    assert 0.035 < fine.max() < 0.041


def test_psnr_agrees_with_scikit_image():
    truth = shepp_logan(32)
    expected = peak_signal_noise_ratio(truth, truth.T, data_range=truth.max())
    assert psnr_db(truth.T, truth) == pytest.approx(expected, abs=1e-3)
