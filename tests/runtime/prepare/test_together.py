"""Faults that one step of the preparation could take for the business of another."""

import numpy as np
import pytest

from tests.engine.reference import ellipse_sinogram
from tests.runtime.scans import FAN, PARALLEL, fan, opened, parallel, sinogram_of

FLAT = np.full(96, 2e4)
both_beams = pytest.mark.parametrize(
    ("scanner", "fields"),
    [(parallel(views=60), PARALLEL), (fan(views=60), FAN)],
    ids=["parallel", "fan"],
)


def counts_of(line_integrals):
    return np.random.default_rng(0).poisson(FLAT * np.exp(-line_integrals)).astype(np.float32)


def assert_restored(loaded, truth):
    assert loaded.scan.scanner.sinogram_shape == truth.shape
    error = loaded.sinograms[0] - truth
    assert error.std() < 0.02
    assert np.abs(error.mean(1)).max() < 0.015


@both_beams
@pytest.mark.parametrize(
    "offsets", [1, -1, np.linspace(0, 1, 60)[:, None]], ids=["dim", "bright", "fading"]
)
def test_flats_of_another_exposure_are_corrected_with_a_warning(scanner, fields, offsets):
    truth = sinogram_of(scanner)
    loaded = opened(counts_of(truth + offsets), fields, flat=FLAT)
    assert_restored(loaded, truth)
    assert "check their exposure" in loaded.messages


@both_beams
def test_a_beam_that_swings_once_in_the_scan_is_followed(scanner, fields):
    truth, swing = sinogram_of(scanner), 0.05 * np.sin(np.linspace(0, 2 * np.pi, 60))
    assert_restored(opened(counts_of(truth + swing[:, None]), fields, flat=FLAT), truth)


@both_beams
@pytest.mark.parametrize("where", [np.s_[20:, 50], np.s_[10:30, 40:42]], ids=["one", "two"])
def test_cells_that_stick_during_the_scan_are_repaired(scanner, fields, where):
    truth = sinogram_of(scanner)
    counts, logged = counts_of(truth), sinogram_of(scanner, noise=0.005)
    counts[where], logged[where] = 65535, 0
    assert_restored(opened(counts, fields, flat=FLAT), truth)
    assert_restored(opened(logged, fields), truth)


@both_beams
@pytest.mark.parametrize("cells", [np.s_[:5], np.s_[-5:]], ids=["first", "last"])
def test_saturated_cells_at_one_end_are_not_the_open_beam(scanner, fields, cells):
    truth = sinogram_of(scanner)
    counts = counts_of(truth)
    counts[:, cells] = 65535
    assert_restored(opened(counts, fields, intensity=True), truth)


def test_a_saturated_view_is_left_out():
    counts = counts_of(sinogram_of(fan()))
    counts[7] = 65535
    assert "left out 1 of 36 views" in opened(counts, FAN, flat=FLAT).messages


@pytest.mark.parametrize("wild", [1e6, -1e6])
def test_a_wild_reading_hides_no_dead_cells(wild):
    sinogram = sinogram_of(fan(), noise=0.005)
    sinogram[9, 60], sinogram[:, 30:36], sinogram[:, 50] = wild, 0, 0
    assert "repaired 7 dead cells" in opened(sinogram, FAN).messages


def test_a_stripe_at_the_detectors_end_is_no_truncation():
    stripes = np.random.default_rng(0).normal(0, 0.1, 96)
    stripes[-2:] = 0.22
    said = opened(sinogram_of(fan(), noise=0.01) + stripes, FAN).messages
    assert "--remove-rings" in said
    assert not any(word in said for word in ("corners", "truncated", "extrapolated"))


@both_beams
def test_noise_alone_draws_no_advice(scanner, fields):
    for seed in range(12):
        air = np.random.default_rng(seed).normal(0, 0.01, (30, 64))
        assert "warning" not in opened(air, fields, line_integrals=True).messages


@pytest.mark.filterwarnings("error")
def test_huge_values_overflow_nowhere():
    sinogram = 1e37 * sinogram_of(fan(), 60, noise=0.005)
    sinogram[:, 30:36] = np.nan
    assert np.isfinite(opened(sinogram, FAN, line_integrals=True).sinograms).all()


@pytest.mark.parametrize("distance_mm", [14, 17.3, 20.6, 25, 31.2])
def test_the_air_around_a_lone_wire_is_no_gap(distance_mm):
    rays = [parallel(views=60, center_offset_cells=shift) for shift in (-1 / 3, 0, 1 / 3)]
    wire = sum(ellipse_sinogram(one, (distance_mm, 5), (0.4, 0.4)) for one in rays)
    np.testing.assert_array_equal(opened(wire, PARALLEL).sinograms[0], np.float32(wire))
