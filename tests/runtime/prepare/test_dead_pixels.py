import numpy as np
import pytest

from ihqsp.engine.projector import Projector
from tests.engine.reference import ellipse_sinogram
from tests.runtime.scans import PARALLEL, fan, load_array, parallel, sinogram_of

TRUTH = sinogram_of(fan())


def test_dead_cells_and_scattered_faults_are_repaired_and_counted(tmp_path):
    damaged = TRUTH.copy()
    damaged[:, 30], damaged[:, 47:49], damaged[:, 60], damaged[:, 0] = np.nan, 0, 9, 9
    damaged[3, 40], damaged[9, 52], damaged[20, 95] = np.nan, np.inf, -np.inf
    loaded = load_array(tmp_path, damaged)
    assert np.abs(loaded.sinograms[0] - TRUTH).max() < 0.25
    assert "5 dead cells (number 0, 30, 47, 48, 60)" in loaded.messages
    assert "repaired 3 NaN" in loaded.messages


@pytest.mark.parametrize("fault", [np.nan, 0])
def test_a_lost_view_is_left_out_with_its_angle(tmp_path, fault):
    damaged = TRUTH.copy()
    damaged[5] = fault
    loaded = load_array(tmp_path, damaged)
    np.testing.assert_array_equal(loaded.sinograms[0], np.delete(TRUTH, 5, axis=0))
    assert loaded.scan.scanner.angles_deg[4:6] == (40, 60)


@pytest.mark.parametrize(
    "discs",
    [
        [((0, 0), 30)],
        [((0, 0), 30), ((0, 0), 1)],
        [((25, 0), 4)],
        [((0, 20), 3), ((0, -20), 3)],
        [],
    ],
)
def test_noise_free_objects_pass_untouched(tmp_path, discs):
    scanner = parallel()
    sinogram = sum((ellipse_sinogram(scanner, at, (r, r)) for at, r in discs), np.zeros((36, 96)))
    loaded = load_array(tmp_path, sinogram, PARALLEL)
    np.testing.assert_array_equal(loaded.sinograms[0], sinogram.astype(np.float32))
    assert not loaded.messages


def test_ring_removal_takes_stripes_and_keeps_a_centred_pipe(tmp_path):
    scanner = parallel(views=90, detector_cells=256, cell_mm=0.4)
    pipe = ellipse_sinogram(scanner, (0, 0), (44, 44)) - ellipse_sinogram(scanner, (0, 0), (42, 42))
    truth = sinogram_of(scanner) + 0.03 * pipe
    stripes = np.random.default_rng(0).normal(0, 0.01, 256)
    stripes[[90, 150]] = 0.15, -0.1
    fields = PARALLEL | {"cell_mm": 0.4}
    errors = [
        load_array(tmp_path, values, fields, remove_rings=True).sinograms[0] - truth
        for values in (truth + stripes, truth)
    ]
    left, harm = Projector(scanner, 1).fbp(np.stack(errors))
    rings = Projector(scanner, 1).fbp(np.broadcast_to(stripes, truth.shape))
    assert left.std() < 0.3 * rings.std()
    assert np.abs(harm).max() < 0.05 * 0.03


@pytest.mark.parametrize("radius_mm", [36, 5])
@pytest.mark.parametrize("fault", [np.nan, 0])
def test_a_filled_in_sparse_scan_keeps_only_its_measured_views(tmp_path, radius_mm, fault):
    truth = sinogram_of(fan(), radius_mm)
    filled = np.full_like(truth, fault)
    filled[::2] = truth[::2]
    loaded = load_array(tmp_path, filled)
    np.testing.assert_array_equal(loaded.sinograms[0], truth[::2])
    assert loaded.scan.scanner == fan(views=18)
    assert "warning: left out 18 of 36 views" in loaded.messages


def test_a_slice_that_alone_lacks_many_views_is_unusable(tmp_path):
    stack = np.stack([TRUTH] * 3)
    stack[1, 18:] = 0
    sinograms = load_array(tmp_path, stack).sinograms
    assert np.isnan(sinograms[1]).all()
    np.testing.assert_array_equal(sinograms[2], TRUTH)
