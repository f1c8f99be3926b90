import numpy as np
import pytest

from ihqsp.runtime.prepare.rings import has_strong_rings
from tests.engine.reference import ellipse_sinogram
from tests.runtime.scans import PARALLEL, load_array, parallel, sinogram_of

SCANNER = parallel(views=60)
NOISY = sinogram_of(SCANNER, noise=0.005)
GAINS = np.random.default_rng(0).normal(0, 1, 96)


def test_one_strong_stripe_is_repaired(tmp_path):
    loaded = load_array(tmp_path, NOISY + 0.2 * (np.arange(96) == 60), PARALLEL)
    assert loaded.messages == "repaired 1 dead cell (number 60)"
    assert np.abs(loaded.sinograms[0] - NOISY).mean(0).max() < 0.03


def test_strong_rings_name_the_option_unless_it_was_given(tmp_path):
    stripes = 0.03 * GAINS
    assert "try --remove-rings" in load_array(tmp_path, NOISY + stripes, PARALLEL).messages
    assert not load_array(tmp_path, NOISY + stripes, PARALLEL, remove_rings=True).messages


def test_faint_rings_are_not_mentioned():
    assert not has_strong_rings(np.float32(NOISY + 0.001 * GAINS), 47.5)


@pytest.mark.parametrize("offset_cells", [0, 2.7])
@pytest.mark.parametrize("sigma", [0, 0.005])
@pytest.mark.parametrize("radii_mm", [[40], [30, 29], [0.6], [35, 34.7], range(40, 4, -2)])
def test_centred_cylinders_and_tubes_are_no_rings(radii_mm, sigma, offset_cells):
    scanner = SCANNER.replace(center_offset_cells=offset_cells)
    sinogram = sum(
        (-1) ** k * ellipse_sinogram(scanner, (0, 0), (r, r)) for k, r in enumerate(radii_mm)
    )
    sinogram = sinogram / sinogram.max() + np.random.default_rng(0).normal(0, sigma, (60, 96))
    assert not has_strong_rings(np.float32(sinogram), 47.5)
