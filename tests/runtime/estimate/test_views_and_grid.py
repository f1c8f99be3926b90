import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ihqsp import reconstruct
from ihqsp.engine.errors import InputError
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.reconstructor import Reconstructor
from tests.engine.reference import ellipse_sinogram
from tests.runtime.scans import FAN, PARALLEL, fan, image_of, load_array, parallel, sinogram_of


@given(
    fields=st.sampled_from(
        [
            PARALLEL,
            PARALLEL | {"arc_deg": 360},
            FAN,
            FAN | {"arc_deg": -360, "beam": "fan-curved"},
            FAN | {"arc_deg": 230},
        ]
    ),
    views=st.integers(30, 120),
    start_deg=st.floats(-180, 180),
    offset=st.floats(-15, 15),
    air=st.sampled_from([0, 0.03]),
)
def test_the_axis_is_found_to_half_a_cell(tmp_path_factory, fields, views, start_deg, offset, air):
    fields = fields | {"views": views, "detector_cells": 128, "start_deg": start_deg}
    sinogram = sinogram_of(Scanner(**fields, center_offset_cells=offset), noise=0.01) + air
    scan = load_array(tmp_path_factory.mktemp("axis"), sinogram, fields, center="auto").scan
    assert scan.output_scanner.center_offset_cells == pytest.approx(offset, abs=0.5)


@pytest.mark.parametrize(("arc_deg", "offset"), [(180, 6.3), (360, -9.4), (360, 30.2)])
def test_the_axis_is_found_when_the_object_is_cut_off(tmp_path, arc_deg, offset):
    sinogram = sinogram_of(
        parallel(views=180, arc_deg=arc_deg, center_offset_cells=offset), 70, 0.003
    )
    scan = load_array(tmp_path, sinogram, PARALLEL | {"arc_deg": arc_deg}, center="auto").scan
    assert scan.output_scanner.center_offset_cells == pytest.approx(offset, abs=0.5)


@pytest.mark.parametrize(
    "sinogram", [np.zeros((36, 96)), np.random.default_rng(0).normal(size=(36, 96))]
)
def test_no_axis_is_made_up(tmp_path, sinogram):
    with pytest.raises(InputError, match="cannot find the axis"):
        load_array(tmp_path, sinogram, center="auto")


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize(("fields", "arc_deg"), [(FAN, 360), (PARALLEL, 180)])
def test_a_repeated_last_view_is_left_out_before_every(tmp_path, fields, arc_deg, is_listed):
    angles = np.linspace(0, arc_deg, 37).tolist()
    sinogram = sinogram_of(Scanner(**fields, detector_cells=96, angles_deg=angles), noise=0.003)
    loaded = load_array(
        tmp_path, sinogram, fields | ({"angles_deg": angles} if is_listed else {}), every=3
    )
    assert loaded.scan.scanner == Scanner(**fields, detector_cells=96, views=12)
    np.testing.assert_array_equal(loaded.sinograms[0], sinogram[:36:3])


def test_options_change_the_geometry(tmp_path):
    scanner = load_array(
        tmp_path, sinogram_of(fan()), every=5, reverse=True, center=50.0
    ).scan.scanner
    np.testing.assert_allclose(scanner.view_angles_deg, -50 * np.arange(8))
    assert scanner.center_offset_cells == 2.5


@pytest.mark.parametrize(("cells", "size", "most_error"), [(96, 40, 0.06), (48, 48, 0.15)])
def test_a_wide_object_does_not_wreck_the_image(tmp_path, cells, size, most_error):
    scanner = fan(views=60, detector_cells=cells, image_size=size)
    loaded = load_array(tmp_path, sinogram_of(scanner, noise=0.003), image_size=size)
    scan, sinogram = loaded.scan, loaded.sinograms[0]
    image = Reconstructor(scan.scanner, "ihqsp-cg", threads=1)(sinogram)
    y, x = np.indices(scanner.image_shape) - (size - 1) / 2
    truth = image_of(scanner)
    error = (scan.crop(image) - truth)[np.hypot(x, y) < 0.45 * size]
    assert np.abs(error).mean() < most_error * truth.mean()
    assert scan.output_scanner == scanner
    assert ("truncated" if cells == size else "wider than the image") in loaded.messages
    whole = reconstruct(sinogram_of(scanner, noise=0.003), scanner=scanner, method="ihqsp-cg")
    assert "residual" not in [message.code for message in whole.messages]


def assert_untouched(loaded, sinograms, scanner):
    np.testing.assert_array_equal(loaded.sinograms, np.float32(sinograms))
    assert loaded.scan.scanner == scanner


@pytest.mark.parametrize(
    ("start_deg", "at"), [(2.5, (0, 0)), (20, 25 * np.array([np.cos(0.3054), np.sin(0.3054)]))]
)
def test_symmetry_about_the_seam_is_no_repeated_view(tmp_path, start_deg, at):
    scanner = parallel(start_deg=start_deg)
    sinogram = ellipse_sinogram(scanner, at, (12, 12) if any(at) else (40, 20))
    if any(at):  # two discs on the seam's line, at 17.5 degrees
        sinogram += ellipse_sinogram(scanner, -1.2 * at, (12, 12))
    loaded = load_array(tmp_path, sinogram, PARALLEL | {"start_deg": start_deg})
    assert_untouched(loaded, [sinogram], scanner)


@pytest.mark.parametrize(("make", "fields"), [(parallel, PARALLEL), (fan, FAN)])
def test_a_picture_that_fills_its_square_is_not_extended(tmp_path, make, fields):
    scanner = make(detector_cells=70, image_size=64)
    sinogram = Projector(scanner, 1).forward(0.02 + image_of(scanner, 24))
    loaded = load_array(tmp_path, sinogram, fields, image_size=64)
    assert_untouched(loaded, [sinogram], scanner)
    assert "corners" in loaded.messages


def test_a_shadow_that_ends_in_the_last_cell_but_one_is_not_cut_off(tmp_path):
    scanner = parallel(detector_cells=32)
    sinogram = ellipse_sinogram(scanner, (0, 0), (15.2, 10))
    assert not load_array(tmp_path, sinogram, PARALLEL).messages


@pytest.mark.parametrize("count", [3, 40])
def test_slices_of_air_with_an_offset_do_not_widen_a_stack(tmp_path, count):
    scanner = parallel()
    stack = np.random.default_rng(0).normal(0.03, 0.004, (count, 36, 96))
    stack[count // 2 - 1 : count // 2 + 1] += sinogram_of(scanner)
    loaded = load_array(tmp_path, stack, PARALLEL | {"views": 36})
    assert_untouched(loaded, stack, scanner)
    assert loaded.messages.startswith("the air is above zero")
    assert "\n" not in loaded.messages


def test_the_axis_is_found_from_the_views_that_were_taken(tmp_path):
    sinogram = sinogram_of(parallel(views=60, arc_deg=360, center_offset_cells=3), noise=0.003)
    sinogram[36:] = 0
    scan = load_array(tmp_path, sinogram, PARALLEL | {"arc_deg": 360}, center="auto").scan
    assert scan.scanner.center_offset_cells == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize(("make", "fields"), [(parallel, PARALLEL), (fan, FAN)])
def test_a_part_that_leaves_the_detector_in_a_few_views_is_extrapolated(tmp_path, make, fields):
    def projected(scanner):
        discs = ((0, 0), (28, 28)), ((-24, -24), (18, 18))
        return sum(ellipse_sinogram(scanner, *disc) for disc in discs) / 48

    loaded = load_array(tmp_path, projected(make(views=60)), fields)
    assert "in a few views" in loaded.messages
    assert loaded.scan.scanner.image_size == 96
    whole, added = projected(loaded.scan.scanner), loaded.scan.added_cells
    outside = np.r_[:added, -added:0]
    error = (loaded.sinograms[0] - whole)[:, outside]
    assert np.linalg.norm(error) < 0.4 * np.linalg.norm(whole[:, outside])
