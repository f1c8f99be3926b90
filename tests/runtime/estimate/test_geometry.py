"""What nothing states is taken from the data. What is stated is only questioned."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from tests.engine.reference import ellipse_sinogram
from tests.runtime.scans import FAN, PARALLEL, fan, opened, parallel, sinogram_of

OFFSET = "center_offset_cells"


def scanner_of(fields):
    return Scanner(**{"views": 48, "detector_cells": 96} | fields)


@pytest.mark.parametrize(
    ("stated", "unstated"),
    [
        (PARALLEL, {"arc_deg": 360}),
        (PARALLEL, {"arc_deg": 360, OFFSET: -4}),
        (PARALLEL, {OFFSET: 6}),
        (PARALLEL | {OFFSET: 3}, {"arc_deg": 360}),
        (FAN, {OFFSET: 0.5}),
        (FAN, {"arc_deg": -360}),
        (FAN | {"start_deg": 30}, {"arc_deg": -360, OFFSET: 7}),
        (FAN, {"arc_deg": 250}),
    ],
)
def test_what_nothing_states_is_taken_from_the_data(stated, unstated):
    real = scanner_of(stated | unstated)
    loaded = opened(sinogram_of(real, noise=0.005), stated)
    used = loaded.scan.scanner
    np.testing.assert_allclose(used.view_angles_deg, real.view_angles_deg, atol=1e-9)
    assert used.center_offset_cells == pytest.approx(real.center_offset_cells, abs=0.15)
    assert "warning" not in loaded.messages
    from_data = {name for name, origin in loaded.scan.origins.items() if origin == "data"}
    is_reversed = unstated.get("arc_deg") == -360
    assert from_data == ({*unstated} - {"arc_deg"} | {"direction"} if is_reversed else {*unstated})


@pytest.mark.parametrize("fields", [FAN, PARALLEL])
def test_an_offset_detector_is_recognised(fields):
    real = scanner_of(fields | {"views": 90, "arc_deg": 360, OFFSET: 35})
    used = opened(sinogram_of(real, 70, 0.003), fields).scan.output_scanner
    assert (used.arc_deg, used.center_offset_cells) == pytest.approx((360, 35), abs=0.2)


@given(
    fields=st.sampled_from([FAN, PARALLEL]),
    views=st.integers(8, 120),
    radius_mm=st.sampled_from([15, 36, 44, 60]),
    noise=st.sampled_from([0, 0.003, 0.03, 0.2]),
    hardening=st.sampled_from([0, 0.05]),
    is_disc=st.booleans(),
)
def test_right_defaults_stay(fields, views, radius_mm, noise, hardening, is_disc):
    scanner = scanner_of(fields | {"views": views})
    exact = sinogram_of(scanner, radius_mm)
    if is_disc:
        exact = ellipse_sinogram(scanner, (0, 0), (radius_mm, radius_mm)) / radius_mm
    noisy = (
        exact - hardening * exact**2 + np.random.default_rng(views).normal(0, noise, exact.shape)
    )
    loaded = opened(noisy, fields, line_integrals=True)
    assert loaded.scan.output_scanner == scanner
    assert "warning" not in loaded.messages


def follow(warning, fields, options):
    """Do what a warning says."""
    settings = {name: float(x) for name, x in re.findall(r"set (\w+) = (-?[\d.]*\d)", warning)}
    if "pass --reverse" in warning or "without reversing" in warning:
        options = options | {"reverse": "pass --reverse" in warning}
    if "--center auto" in warning or "give auto" in warning:
        options = options | {"center": "auto"}
    return fields | settings, options


@pytest.mark.parametrize(
    ("real", "mistakes", "options"),
    [
        (FAN | {"arc_deg": -360}, {"arc_deg": 360}, {}),
        (FAN, {}, {"reverse": True}),
        (FAN | {OFFSET: 3}, {OFFSET: 0}, {}),
        (FAN | {OFFSET: 3}, {OFFSET: None}, {"center": 45}),
        (FAN | {"arc_deg": -360, OFFSET: -5}, {"arc_deg": 360, OFFSET: 0}, {}),
        (FAN | {"arc_deg": -360, OFFSET: -5}, {"arc_deg": 360}, {"center": "auto"}),
        (FAN | {"arc_deg": 250}, {"arc_deg": 360}, {}),
        (FAN, {"cell_mm": 1}, {}),
        (FAN, {"cell_mm": 0.15}, {}),
        (FAN, {"cell_mm": 0.5}, {"every": 2}),
        (FAN, {"cell_mm": 1}, {"bin": 2}),
        (FAN | {"source_to_detector_mm": 500, "cell_mm": 2.5}, {"source_to_detector_mm": 300}, {}),
        (PARALLEL | {"arc_deg": -360}, {"arc_deg": -180}, {}),
        (PARALLEL | {"arc_deg": -360}, {"arc_deg": 180}, {"reverse": True}),
        (PARALLEL, {"arc_deg": 360}, {}),
    ],
)
def test_a_stated_value_is_kept_and_its_advice_works(real, mistakes, options):
    truth, fields = scanner_of(real), real | mistakes
    sinogram = sinogram_of(truth, noise=0.003)
    first = opened(sinogram, fields, **options)
    if not options:
        assert first.scan.output_scanner == scanner_of(fields)
    (warning,) = (one for one in first.scan.messages if one.is_warning)
    assert not any(f"--{flag}" in warning for flag in options)

    fields, options = follow(warning, fields, options)
    second = opened(sinogram, fields, **options)
    used = second.scan.output_scanner
    assert "warning" not in second.messages
    angles = truth.view_angles_deg[second.scan.kept_views]
    np.testing.assert_allclose(used.view_angles_deg, angles, atol=1e-9)
    assert used.center_offset_cells == pytest.approx(truth.center_offset_cells, abs=0.15)
    assert used.pixel_mm == pytest.approx(truth.pixel_mm * options.get("bin", 1), rel=0.03)


def test_a_full_turn_of_a_parallel_beam_needs_no_scanner():
    real = parallel(views=60, arc_deg=360, center_offset_cells=-3)
    scan = opened(sinogram_of(real, noise=0.003).T).scan
    assert scan.scanner.replace(center_offset_cells=-3) == real
    assert scan.scanner.center_offset_cells == pytest.approx(-3, abs=0.1)
    assert scan.origins["beam"] == scan.origins["layout"] == "data"


@pytest.mark.parametrize(
    "sinogram",
    [
        sinogram_of(fan(source_to_center_mm=1000, source_to_detector_mm=1500), noise=0.003),
        sinogram_of(parallel()),  # a half turn cannot rule a fan out
        ellipse_sinogram(fan(), (0, 0), (30, 30)),
    ],
)
def test_no_beam_is_made_up(sinogram):
    with pytest.raises(InputError, match="does not say what scanner"):
        opened(sinogram)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("fields", "arc_deg", "offset"), [(FAN, 360, 0), (PARALLEL, 180, 0), (PARALLEL, 360, 3)]
)
def test_a_repeated_last_view_is_found_in_noise(fields, arc_deg, offset, seed):
    real = fields | {"detector_cells": 384, "cell_mm": fields.get("cell_mm", 1) / 4}
    for has_end in (True, False):
        angles = np.linspace(0, arc_deg, 61, endpoint=has_end)
        scanner = Scanner(**real, angles_deg=angles, center_offset_cells=offset)
        sinogram = sinogram_of(scanner, noise=0.08 if arc_deg == 360 else 0.02, seed=seed)
        used = opened(sinogram, fields | {"cell_mm": real["cell_mm"]}).scan.scanner
        np.testing.assert_allclose(used.view_angles_deg, angles[: 61 - has_end])
