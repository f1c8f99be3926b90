"""A fault that all views share is repaired. An object that they all share is not."""

import numpy as np
import pytest

from tests.engine.reference import ellipse_sinogram
from tests.runtime.cone_scans import BODY, CONE, cone, projections_of
from tests.runtime.scans import FAN, fan, opened, sinogram_of

NOISE = 0.004
CLEAN = {
    "fan": (sinogram_of(fan(views=60), noise=NOISE)[None], FAN),
    "cone": (projections_of(cone(), noise=NOISE), CONE),
}
ACROSS = np.linspace(-1, 1, 96, dtype=np.float32)


def codes(loaded):
    return {one.code for one in loaded.scan.messages} - {"geometry", "raw-counts"}


@pytest.mark.parametrize("offset", [0, 0.3, 30, -36.4])
@pytest.mark.parametrize("radii_mm", [[0.7], [1.5], [41, 39.5], [9, 8], [44, 38], [41, 40, 0.8]])
def test_pins_and_tubes_about_the_axis_survive(radii_mm, offset):
    scanner = fan(views=60, center_offset_cells=offset)
    rays = [scanner.replace(center_offset_cells=offset + shift) for shift in (-1 / 3, 0, 1 / 3)]
    sinogram = sinogram_of(scanner, 30, NOISE) + sum(
        (-1) ** k * ellipse_sinogram(one, (0, 0), (r, r)) / (6 + r)
        for k, r in enumerate(radii_mm)
        for one in rays
    )
    np.testing.assert_array_equal(opened(sinogram, scanner).sinograms[0], np.float32(sinogram))


def test_a_pin_that_stops_the_beam_is_no_dead_column():
    pin = (*BODY, (4, (0, 0, 0), (1.6, 1.6, 300)))
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-projections_of(cone(), pin)))
    loaded = opened(counts, CONE, flat=1e4)
    assert "dead-pixels" not in codes(loaded) and loaded.sinograms[..., 47:49].min() > 7


@pytest.mark.parametrize("beam", CLEAN)
@pytest.mark.parametrize(
    ("added", "code"),
    [
        (0.5 * np.isin(np.arange(96), [30, 61, 62]), "dead-pixels"),
        (-0.26 * (np.arange(96) == 70), "dead-pixels"),
        (0.6 * (np.arange(96) < 4) + 0.3 * (np.arange(96) > 92), "dim-edges"),
        (0.08 * ACROSS, "beam-slope"),
    ],
)
def test_weak_pixels_dim_edges_and_a_sloping_beam_are_found(beam, added, code):
    clean, fields = CLEAN[beam]
    loaded = opened(clean + np.float32(added), fields)
    assert codes(loaded) - {"beam-drift", "gaps-filled"} == {code}
    assert np.abs((loaded.sinograms - clean).mean((0, 1))).max() < 0.02


@pytest.mark.parametrize("beam", CLEAN)
def test_a_beam_that_bends_is_evened_out_only_without_flats(beam):
    clean, fields = CLEAN[beam]
    counts = 1e4 * np.exp(-clean - 0.15 * ACROSS**2)
    loaded = opened(counts, fields, intensity=True)
    assert "uneven-beam" in codes(loaded)
    assert np.abs((loaded.sinograms - clean).mean((0, 1))).max() < 0.03
    assert "uneven-beam" not in codes(opened(counts, fields, flat=1e4))


def test_a_beam_that_no_parabola_fits_is_still_named():
    clean, fields = CLEAN["fan"]
    counts = 1e4 * np.exp(-clean - 0.3 * ACROSS**6)
    assert codes(opened(counts, fields, intensity=True)) & {"uneven-beam", "dim-edges"}


def test_an_outlier_beside_weak_cells_is_still_found():
    clean, fields = CLEAN["fan"]
    spoiled = clean + np.float32(0.5 * np.isin(np.arange(96), [58, 59, 60, 63]))
    spoiled[0, 20, 61] -= 1.2
    assert np.abs(opened(spoiled, fields).sinograms - clean)[0, 20].max() < 0.15
