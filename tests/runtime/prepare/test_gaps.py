import numpy as np
import pytest

from ihqsp import Reconstructor, open_scan, reconstruct
from ihqsp.engine.projector import Projector
from ihqsp.runtime.prepare.dead_pixels import mark_stuck
from tests.engine.reference import ellipse_sinogram
from tests.runtime.cone_scans import TALL, cone, projections_of, volume_of
from tests.runtime.scans import FAN, PARALLEL, fan, load_array, parallel, sinogram_of

SCANNER = fan(views=60)
TRUTH, NOISY = sinogram_of(SCANNER), sinogram_of(SCANNER, noise=0.005)
FLAT = np.full(96, 2e4)


def error_of(sinogram, where, truth=TRUTH):
    return np.sqrt(np.mean(np.square(sinogram - truth)[where]))


@pytest.mark.parametrize(
    ("start", "stop", "value"),
    [(30, 42, 0), (30, 42, np.nan), (55, 90, 0), (30, 36, 1.2), (0, 28, 0), (60, 64, -1)],
)
def test_a_gap_is_filled_with_what_other_rays_imply(tmp_path, start, stop, value):
    damaged = NOISY.copy()
    damaged[:, start:stop] = value
    loaded = load_array(tmp_path, damaged)
    assert error_of(loaded.sinograms[0], np.s_[:, start:stop]) < 0.03
    np.testing.assert_array_equal(loaded.sinograms[0, :, stop:], NOISY[:, stop:])
    assert f"dead cells (number {start} to {stop - 1})" in loaded.messages
    assert "warning" not in loaded.messages


@pytest.mark.parametrize("value", [0, 65535, np.random.default_rng(0).normal(0, 3, (60, 10))])
@pytest.mark.parametrize("options", [{"flat": FLAT}, {"intensity": True}])
def test_dead_and_saturated_runs_in_counts(tmp_path, value, options):
    counts = FLAT * np.exp(-NOISY)
    counts[:, 28:38] = value
    loaded = load_array(tmp_path, counts, **options)
    assert error_of(loaded.sinograms[0], np.s_[:, 28:38]) < 0.03


def test_runs_that_fail_in_some_views_only(tmp_path):
    counts = FLAT * np.exp(-NOISY)
    counts[10:14, 30:50], counts[40, 45:60] = 65535, 0
    loaded = load_array(tmp_path, counts, flat=FLAT)
    assert error_of(loaded.sinograms[0], (counts == 0) | (counts == 65535)) < 0.04
    assert "95 readings in wide gaps get no weight" in loaded.messages


def test_a_masked_gap_gets_no_weight():
    masked = np.ma.masked_array(sinogram_of(SCANNER, noise=0.04))
    masked[:, 25:45] = np.ma.masked
    with open_scan(masked, scanner=FAN) as scan:
        np.testing.assert_array_equal(scan.weights(0), ~masked.mask)
    image = Reconstructor(SCANNER, "net-lite")(masked.filled(7), weights=~masked.mask)
    found = reconstruct(masked, scanner=FAN, method="net-lite").image
    np.testing.assert_allclose(found, image, atol=1e-6)


def test_rays_that_no_view_measures_get_a_warning(tmp_path):
    damaged = sinogram_of(parallel(views=60), noise=0.005)
    damaged[:, 30:40] = 0
    assert "warning: in 1 slice a wide gap" in load_array(tmp_path, damaged, PARALLEL).messages


@pytest.mark.parametrize("center", ["auto", None])
def test_a_gap_does_not_move_the_axis(tmp_path, center):
    damaged = sinogram_of(parallel(views=60, center_offset_cells=3), noise=0.005)
    damaged[:, 20:36] = 0
    scan = load_array(tmp_path, damaged, PARALLEL, center=center).scan
    assert scan.scanner.center_offset_cells == pytest.approx(3, abs=0.2)


def test_interpolation_alone_bridges_a_narrow_gap(tmp_path):
    damaged = NOISY.copy()
    damaged[:, 40:42] = 0
    assert load_array(tmp_path, damaged).messages == "repaired 2 dead cells (number 40, 41)"


def test_the_slices_of_dead_rows_are_not_left_black():
    scanner = cone(views=24, detector_rows=20)
    values = projections_of(scanner, TALL, 0.005)
    values[8:13] = np.nan
    with pytest.warns(UserWarning, match="rows lie in a wide gap"):
        image = reconstruct(values, scanner=scanner, method="net-lite", slices="10").image
    assert image.mean() == pytest.approx(volume_of(scanner, TALL)[10].mean(), rel=0.05)


def test_masked_air_is_no_gap():
    scanner, boxes = parallel(views=60), np.zeros((96, 96), np.float32)
    boxes[30:66, 15:40] = boxes[30:66, 55:80] = 0.02
    tube = ellipse_sinogram(scanner, (0, 0), (30, 30)) - 0.8 * ellipse_sinogram(
        scanner, (0, 0), (28, 28)
    )
    noise = np.random.default_rng(0).normal(0, 0.005, TRUTH.shape)
    for clean in (TRUTH, Projector(scanner, 1).forward(boxes), 0.05 * tube):
        for sinogram in (clean, (clean + noise) * (clean > 0), (clean + noise) * (clean > 0.1)):
            marked = sinogram.astype(np.float32)
            mark_stuck(marked, is_counts=False)
            assert np.isfinite(marked).all()
