import numpy as np
import pytest
import torch

from ihqsp import Projector, Scanner
from ihqsp.training.losses import ERROR_FLOOR, Target, target_loss
from ihqsp.training.simulation import troubles
from ihqsp.training.simulation.objects import thin_things
from ihqsp.training.simulation.samples import Sample, block_means, line_integrals
from tests.engine.reference import relative_error

FAN = Scanner(
    source_to_center_mm=300,
    source_to_detector_mm=300,
    views=16,
    detector_cells=72,
    cell_mm=1,
    image_size=72,
    pixel_mm=1,
)
CONE = FAN.replace(beam="cone-flat", detector_rows=12, image_slices=6)


def cylinder(scanner):
    x = np.arange(scanner.image_size) - (scanner.image_size - 1) / 2
    truth = np.broadcast_to(np.hypot(x, x[:, None]) < 30, scanner.image_shape).astype(np.float32)
    return Sample(scanner, *[line_integrals(truth, scanner)] * 2, truth)


@pytest.mark.parametrize("scanner", [FAN, CONE], ids=["fan", "cone"])
@pytest.mark.parametrize("trouble", [troubles.with_signals, troubles.with_metal])
def test_what_is_added_to_the_truth_is_added_to_the_scan(trouble, scanner):
    before = cylinder(scanner)
    for seed in range(4):
        after = trouble(before, np.random.default_rng(seed))
        rays = Projector(scanner, 1).forward(after.truth - before.truth)
        assert rays.any() and relative_error(rays, after.noise_free - before.noise_free) < 0.25


def test_metal_starves_its_rays_and_no_others():
    before = cylinder(FAN)
    scans = [troubles.with_metal(before, np.random.default_rng(seed)) for seed in range(12)]
    for scan in scans:
        is_clear = scan.noise_free == before.noise_free
        np.testing.assert_array_equal(scan.sinogram[is_clear], before.sinogram[is_clear])
        assert np.broadcast_to(scan.weights, is_clear.shape)[is_clear].all()
    assert max((scan.noise_free - scan.sinogram).max() for scan in scans) > 10
    assert 0 < sum(np.min(scan.weights) == 0 for scan in scans) < len(scans)


@pytest.mark.parametrize("scanner", [FAN, CONE], ids=["fan", "cone"])
def test_a_truncated_scan_loses_its_outer_cells(scanner):
    before = cylinder(scanner)
    for seed in range(5):
        after = troubles.truncated(before, np.random.default_rng(seed))
        is_lost = np.broadcast_to(after.weights == 0, before.sinogram.shape)
        assert is_lost[..., :6].mean() > 0.9 and not is_lost[..., 24:48].any()
        assert after.care[36, 36] == 1 > after.care[36, 6]


@pytest.mark.parametrize("shape", [(128, 128), (12, 128, 128)])
def test_thin_things_lie_in_air(shape):
    images = [block_means(thin_things(shape, np.random.default_rng(seed))) for seed in range(8)]
    assert all(image.max() > 0.1 for image in images)
    assert np.median([np.mean(image > 0.2) for image in images]) < 0.1


@pytest.mark.parametrize("is_volume", [False, True])
def test_a_lost_signal_counts_more_than_an_error_of_another_shape(is_volume):
    signals, labels = torch.zeros(2, 1, 8, 8), torch.zeros(2, 1, 8, 8, dtype=torch.uint8)
    signals[:, :, 2:4, 2:4], labels[:, :, 2:4, 2:4] = 0.5, 3
    target = Target(signals, None, signals, labels)
    elsewhere = target_loss(signals + signals.roll(4, 3), target, 4, is_volume).exp() - ERROR_FLOOR
    lost = target_loss(signals * 0, target, 4, is_volume).exp() - ERROR_FLOOR
    assert (elsewhere.item(), lost.item()) == pytest.approx((1 / 64, 5 / 64))
    uncared = target._replace(care=signals * 0)
    assert target_loss(signals * 0, uncared, 4, is_volume).exp() == pytest.approx(ERROR_FLOOR)
