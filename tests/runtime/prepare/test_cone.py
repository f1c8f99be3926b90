import numpy as np
import pytest

from ihqsp.runtime.estimate.noise import estimate_noise
from ihqsp.runtime.scan import preparer
from tests.runtime.cone_scans import BODY, CONE, TALL, cone, projections_of
from tests.runtime.scans import opened

NOISE = 0.005
HIGH = ((0.03, (5, 3, 14), (25, 18, 8)), (0.05, (-8, 0, 15), (4, 4, 3)))  # the plane is empty
DISCS = tuple((0.05, (3, 0, z), (30, 30, 3)) for z in (-12, -4, 4, 12))
BEADS = (*BODY, *((0.4, (9 * k, 5 * k - 4, 6 - 4 * k), (1, 1, 1)) for k in range(-2, 3)))
WIDE = ((0.02, (0, 0, -10), (54, 48, 25)), *BODY[1:])
CLEAN = projections_of(cone(), noise=NOISE)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("shapes", "noise"), [(BODY, 0), (TALL, 0.01), (HIGH, 0), (DISCS, 0.01), (BEADS, 0.002)]
)
def test_clean_data_pass_unchanged_and_in_silence(shapes, noise):
    projections = projections_of(cone(), shapes, noise)
    found = opened(projections, CONE)
    np.testing.assert_array_equal(found.sinograms, projections)
    assert found.scan.scanner == cone() and len(found.scan.messages) == 1


def test_slices_are_those_of_the_volume_and_items_are_rows():
    scan = opened(CLEAN, CONE | {"image_slices": 80, "slice_mm": 0.5}, slices="60:80:4").scan
    assert (len(scan), scan.slice_numbers, scan.slice_spacing_mm) == (56, [60, 64, 68, 72, 76], 2)


@pytest.mark.parametrize(("shapes", "roll_deg"), [(BODY, 0), (TALL, -1.5), (HIGH, 2)])
def test_the_axis_and_the_roll_are_found_and_the_noise_stays(shapes, roll_deg):
    scanner = cone(center_offset_cells=2.4)
    found = opened(projections_of(scanner, shapes, NOISE, roll_deg), CONE, center="auto")
    assert found.scan.scanner.center_offset_cells == pytest.approx(2.4, abs=0.1)
    assert found.scan.roll_deg == pytest.approx(roll_deg, abs=0.08)
    upright = projections_of(scanner, shapes)
    error = found.sinograms - upright
    assert rms(error) < 0.02 and error[..., -4:].std() == pytest.approx(NOISE, rel=0.15)
    assert "warning" not in found.messages


def test_a_stated_roll_is_only_questioned_and_a_flag_sets_it():
    rolled = projections_of(cone(), BODY, NOISE, 2)
    found = opened(rolled, cone(), roll=0)
    assert float(found.messages.split("looks rolled by ")[1][:4]) == pytest.approx(2, abs=0.05)
    assert np.array_equal(found.sinograms, rolled)
    found = opened(rolled, cone(), roll=2)
    assert rms(found.sinograms - CLEAN) < rms(rolled - CLEAN) / 2
    assert "rolled by 2 degrees (user)" in found.messages and "warning" not in found.messages


def test_outliers_are_replaced():
    rng, spoiled = np.random.default_rng(1), CLEAN.copy()
    places = tuple(rng.integers(2, length - 2, 40) for length in CLEAN.shape)
    spoiled[places] += rng.choice([-1, 1], 40) * rng.uniform(1, 2, 40)
    error = np.abs(opened(spoiled, CONE).sinograms - CLEAN)
    assert np.count_nonzero(error > 0.3) <= 2
    np.testing.assert_array_equal(opened(spoiled, CONE, no_repair=True).sinograms, spoiled)


@pytest.mark.parametrize("value", [0, np.nan, 5])
def test_dead_pixels_rows_and_columns_are_filled(value):
    spoiled = CLEAN.copy()
    spoiled[20, :, 30] = spoiled[33] = spoiled[..., 60] = value
    found = opened(spoiled, CONE)
    assert "1 dead row and 1 dead column and 1 dead pixel" in found.messages
    assert rms(found.sinograms - CLEAN) < NOISE


def test_dead_rows_at_an_end_and_lost_frames_are_left_out():
    whole = projections_of(cone(), TALL, NOISE)
    spoiled = whole.copy()
    spoiled[:3] = spoiled[:, 7] = 0
    found = opened(spoiled, CONE)
    np.testing.assert_array_equal(found.sinograms, np.delete(whole[3:], 7, 1))
    assert found.scan.scanner.center_offset_rows == -1.5


@pytest.mark.parametrize("has_flats", [False, True])
def test_each_frame_has_one_open_beam_though_rows_hold_only_object(has_flats):
    rng, exact = np.random.default_rng(0), projections_of(cone(), WIDE)
    flat = 3e4 * (rng.uniform(0.8, 1.2, (56, 1, 96)) if has_flats else 1)
    counts = rng.poisson(flat * rng.uniform(0.8, 1, (48, 1)) * np.exp(-exact))
    found = opened(counts, CONE, intensity=True, flat=flat[:, 0] if has_flats else None)
    added = found.scan.added_cells
    assert np.abs((found.sinograms[..., added:-added] - exact).mean((0, 2))).max() < 0.01
    assert "warning" not in found.messages


def test_truncated_rows_are_continued_smoothly_and_keep_their_noise():
    found = opened(measured := projections_of(cone(), WIDE, NOISE), CONE)
    wide, added = found.scan.scanner, found.scan.added_cells
    assert added and wide.image_size > 96 and wide.detector_rows == wide.image_slices == 56
    np.testing.assert_array_equal(found.sinograms[..., added:-added], measured)
    wings = found.sinograms[8:24, :, :added]
    assert rms(np.diff(wings.mean((1, 2)), 2)) < 0.02 * wings.mean()
    assert np.abs(found.sinograms[-4:, :, :added]).max() < 6 * NOISE  # above the object
    assert estimate_noise(found.sinograms[10:20]).sigma == pytest.approx([NOISE] * 10, rel=0.25)


def test_bands_leave_no_seam(monkeypatch):
    rolled = projections_of(cone(), BODY, NOISE, 2)
    whole = opened(rolled, CONE, roll=2).sinograms
    monkeypatch.setattr(preparer, "BAND_VALUES", 1)
    assert np.abs(opened(rolled, CONE, roll=2).sinograms - whole).max() < 4 * NOISE


def test_binning_and_every_keep_the_geometry():
    counts = 3e4 * np.exp(-projections_of(cone(center_offset_rows=3), noise=NOISE))
    counts[:, :, 70] = 0
    found = opened(counts, CONE | {"center_offset_rows": 3}, intensity=True, bin=2, every=2)
    coarse = cone(views=24, detector_cells=48, detector_rows=28, cell_mm=3, center_offset_rows=1.5)
    assert found.scan.scanner == coarse
    assert rms(found.sinograms - projections_of(coarse)) < 0.03


def test_strong_rings_are_named_and_removed():
    striped = CLEAN + np.random.default_rng(0).normal(0, 0.03, (56, 1, 96)).astype("f4")
    assert "strong rings" in opened(striped, CONE).messages
    assert rms(opened(striped, CONE, remove_rings=True).sinograms - CLEAN) < 0.015
