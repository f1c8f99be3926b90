"""The fit on short, truncated and offset scans, and where the data cannot decide."""

import re

import numpy as np
import pytest
import tifffile

from ihqsp import Projector, Scanner, open_scan, reconstruct
from ihqsp.runtime.estimate import fit
from tests.engine.reference import ellipse_sinogram
from tests.runtime.cone_scans import BODY, CONE, cone, projections_of
from tests.runtime.scans import FAN, PARALLEL, fan, image_of, opened, parallel, sinogram_of


def said(loaded, code):
    return [one for one in loaded.scan.messages if one.code == code]


@pytest.mark.parametrize(("arc_deg", "radius_mm"), [(215, 36), (360, 62), (220, 58)])
def test_the_axis_of_a_short_or_truncated_scan_is_found(arc_deg, radius_mm):
    real = fan(views=60, arc_deg=arc_deg, center_offset_cells=-3.4)
    loaded = opened(sinogram_of(real, radius_mm, 0.004), FAN | {"arc_deg": arc_deg})
    assert loaded.scan.output_scanner.center_offset_cells == pytest.approx(-3.4, abs=0.2)


def test_the_direction_of_an_offset_fan_is_found_with_its_axis():
    real = fan(views=90, arc_deg=-360, center_offset_cells=33)
    used = opened(sinogram_of(real, 66, 0.01), FAN).scan.output_scanner
    assert (used.arc_deg, used.center_offset_cells) == pytest.approx((-360, 33), abs=0.2)


def picture_scan(scanner, half_sizes, noise):
    y, x = np.abs(
        np.indices(scanner.image_shape) - np.reshape(scanner.image_shape, (2, 1, 1)) / 2 + 0.5
    )
    sinogram = Projector(scanner, 1).forward((y < half_sizes[0]) & (x < half_sizes[1]))
    return np.random.default_rng(0).normal(2 * sinogram / sinogram.max(), noise)


def test_a_board_that_is_edge_on_at_the_ends_of_a_half_turn_gives_its_axis():
    real = parallel(views=120, detector_cells=160, center_offset_cells=7)
    used = opened(picture_scan(real, (2, 57), 0.01), PARALLEL).scan.output_scanner
    assert (used.arc_deg, used.center_offset_cells) == pytest.approx((180, 7), abs=0.3)


@pytest.mark.parametrize(("fields", "arc_deg"), [(FAN, 210), (PARALLEL, 180)])
def test_a_squares_symmetry_does_not_mislead(fields, arc_deg):
    real = Scanner(**fields, views=120, detector_cells=96, arc_deg=arc_deg)
    assert opened(picture_scan(real, (24, 24), 0.01), fields).scan.output_scanner == real


def test_a_block_in_a_half_turn_keeps_its_arc_when_its_axis_is_found():
    real, block = (
        parallel(views=120, detector_cells=128, center_offset_cells=3),
        np.zeros((128, 128)),
    )
    block[40:80, 50:90] = 0.02
    used = opened(Projector(real, 1).forward(block), PARALLEL).scan.output_scanner
    assert (used.arc_deg, used.center_offset_cells) == pytest.approx((180, 3), abs=0.1)


def test_a_noisy_short_scan_does_not_keep_a_wrong_axis_in_silence():
    real = fan(views=120, arc_deg=220, center_offset_cells=5)
    loaded = opened(sinogram_of(real, 28, 0.22), FAN | {"arc_deg": 220})
    assert loaded.scan.output_scanner.center_offset_cells == pytest.approx(5, abs=1.5)


def test_advice_on_the_arc_is_for_the_whole_file():
    loaded = opened(sinogram_of(fan(views=96, arc_deg=240)), FAN | {"arc_deg": 360}, views="0:84")
    assert "multiply arc_deg by 0.667" in said(loaded, "geometry-contradicted")[0]


def test_a_short_cone_beam_gives_its_roll():
    values = projections_of(cone(arc_deg=216), BODY, 0.005, -3)
    assert opened(values, CONE | {"arc_deg": 216}).scan.roll_deg == pytest.approx(-3, abs=0.2)


def test_the_orbits_row_is_found_and_the_grid_stays_on_the_rows():
    raised = tuple((mu, (x, y, z + 15), radii) for mu, (x, y, z), radii in BODY)
    values = projections_of(cone(center_offset_rows=-15), raised, 0.003)
    used = opened(values, CONE).scan.output_scanner
    assert used.center_offset_rows == pytest.approx(-15, abs=1.5)
    assert used.center_offset_slices == pytest.approx(used.center_offset_rows)


def test_a_horizontal_axis_is_found():
    values = projections_of(cone(), noise=0.003)
    loaded = opened(values.transpose(1, 2, 0), CONE)
    assert loaded.sinograms.shape == values.shape and said(loaded, "layout-found")


def test_a_warning_gives_the_value_that_fits_and_both_misfits():
    loaded = opened(sinogram_of(fan(center_offset_cells=3), noise=0.003), fan())
    (warning,) = said(loaded, "geometry-contradicted")
    before, after = map(float, re.search(r"from ([\d.]+)% to ([\d.]+)%", warning).groups())
    assert "near cell 50.5" in warning and after < before / 5


def test_a_default_that_the_data_cannot_decide_is_called_a_guess():
    assert not said(opened(sinogram_of(fan()), FAN), "geometry-guessed")
    (guess,) = said(opened(sinogram_of(fan(views=8)), FAN), "geometry-guessed")
    assert "the axis or the arc or the direction" in guess


def test_a_narrow_overlap_makes_the_axis_rough():
    real = parallel(views=90, arc_deg=360, center_offset_cells=45.5)
    loaded = opened(sinogram_of(real, 80, 0.003), PARALLEL | {"arc_deg": 360}, center="auto")
    assert "overlap by only" in said(loaded, "axis-rough")[0]


@pytest.mark.parametrize(
    ("values", "fields"),
    [(sinogram_of(fan(views=90), noise=0.01), FAN), (projections_of(cone(), noise=0.01), CONE)],
)
def test_a_scan_that_fits_is_solved_once(spy, values, fields):
    fits = spy(fit.Fitter, "_cheapest", lambda *_: None)
    opened(values, fields)
    assert len(fits) == 1


def test_every_names_the_step_that_keeps_all_directions():
    real = parallel(views=360, arc_deg=360)
    (warning,) = said(opened(sinogram_of(real), real, every=6), "directions-halved")
    assert "only 30 directions" in warning and "--every 7 keeps 52" in warning
    assert not said(opened(sinogram_of(real), real, every=7), "directions-halved")


@pytest.mark.filterwarnings("ignore:.*rings")
def test_a_folder_with_no_geometry_and_strong_rings_needs_no_options(tmp_path):
    real = parallel(views=376, detector_cells=835, arc_deg=360, center_offset_cells=17)
    rng = np.random.default_rng(0)
    exact = sinogram_of(real, 330) + 2 * ellipse_sinogram(real, (90, -60), (6, 6)) / 100
    counts = rng.poisson(2e4 * rng.normal(1, 0.03, (3, 1, 835)) * np.exp(-exact))
    for view in range(376):
        tifffile.imwrite(tmp_path / f"p_{view:03}.tif", counts[:, view].astype("u2"))
    tifffile.imwrite(tmp_path / "flat_0.tif", np.full((3, 835), 2e4, "u2"))
    with open_scan(tmp_path) as scan:
        used = scan.output_scanner
    assert (used.beam, used.arc_deg, used.views) == ("parallel", 360, 376)
    assert used.center_offset_cells == pytest.approx(17, abs=0.3)


def test_a_weak_cell_does_not_hide_that_a_scan_is_truncated():
    real = fan(views=90, arc_deg=210, detector_cells=56)
    sinogram = sinogram_of(real, 50, 0.003)
    clean = opened(sinogram, real).scan.scanner
    sinogram[:, 3:5] += 0.9
    found = reconstruct(sinogram, scanner=real, method="fbp")
    assert opened(sinogram, real).scan.scanner.image_size == pytest.approx(clean.image_size, abs=4)
    assert np.abs(found.image - image_of(real, 50))[8:-8, 8:-8].mean() < 0.006
