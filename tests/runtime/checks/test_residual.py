import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

from ihqsp import reconstruct
from ihqsp.engine.projector import Projector
from tests.engine.reference import ellipse_sinogram
from tests.runtime.cone_scans import cone, projections_of
from tests.runtime.scans import FAN, fan, load_array, parallel, sinogram_of, stack_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def warnings_for(scanner, sinogram, method="fbp", **options):
    result = reconstruct(sinogram, scanner=scanner, method=method, threads=1, **options)
    return [one for one in result.messages if one.is_warning and "limited-angle" not in one]


def test_the_residual_is_relative():
    scanner, sinogram = fan(), sinogram_of(fan())
    result = reconstruct(sinogram, scanner=scanner, method="fbp", threads=1)
    misfit = Projector(scanner, 1).forward(result.image) - sinogram
    assert result.residual == pytest.approx(np.linalg.norm(misfit) / np.linalg.norm(sinogram))
    assert reconstruct(0 * sinogram, scanner=scanner, method="fbp", threads=1).residual == 0


@given(
    make=st.sampled_from([fan, parallel]),
    views=st.integers(8, 100),
    arc_deg=st.sampled_from([360, -360, 240, 180, 120]),
    start_deg=st.floats(0, 360),
    offset=st.floats(-5, 5),
    noise=st.sampled_from([0, 0.003, 0.1]),
    radius_mm=st.sampled_from([20, 36, 60]),
)
def test_right_data_get_no_warning(make, views, arc_deg, start_deg, offset, noise, radius_mm):
    scanner = make(views=views, arc_deg=arc_deg, start_deg=start_deg, center_offset_cells=offset)
    assert not warnings_for(scanner, sinogram_of(scanner, radius_mm, noise))


@pytest.mark.parametrize(
    ("real", "believed", "named", "not_named"),
    [
        (fan(arc_deg=-360), fan(), "reversed", "off centre"),
        (fan(arc_deg=-180), fan(arc_deg=180), "reversed", "off centre"),
        (fan(center_offset_cells=2), fan(), "near cell 49.5", "reversed"),
        (parallel(center_offset_cells=-4), parallel(), "near cell 43.", "reversed"),
        (fan(arc_deg=-360, center_offset_cells=3), fan(), "--reverse. Also, the axis", "full"),
        (parallel(arc_deg=360), parallel(), "arc_deg = 360", "off centre"),
        (parallel(), parallel(arc_deg=360), "arc_deg = 180", "off centre"),
        (fan(), fan(cell_mm=0.15), "units mixed", "reversed"),
    ],
)
def test_a_wrong_geometry_is_named_with_its_fix(real, believed, named, not_named):
    (warning,) = warnings_for(believed, sinogram_of(real, noise=0.003))
    assert named in warning
    assert not_named not in warning


def test_shuffled_views_are_warned_of():
    shuffled = np.random.default_rng(0).permutation(sinogram_of(fan(), noise=0.003))
    assert "contradict each other" in warnings_for(fan(), shuffled)[0]


def test_a_flickering_gain_is_named_once():
    sinogram = sinogram_of(parallel(views=90), noise=0.003)
    assert not warnings_for(parallel(views=90), sinogram, "net-lite")
    sinogram *= np.random.default_rng(0).normal(1, 0.04, (90, 1))
    (warning,) = warnings_for(parallel(views=90), sinogram, "net-lite")
    assert "level of whole views" in warning
    assert "--" not in warning


def moved(scanner, shifts):
    each = [scanner.replace(center_offset_cells=shift) for shift in shifts]
    return np.stack([sinogram_of(one)[view] for view, one in enumerate(each)])


def test_a_wobble_is_named_though_it_inflates_the_noise():
    scanner, rng = fan(views=60), np.random.default_rng(0)
    sinogram = moved(scanner, rng.normal(0, 1, 60)) + rng.normal(0, 0.01, (60, 96))
    (warning,) = warnings_for(scanner, sinogram, "net-lite")
    assert "shifts from view to view" in warning and "try --align" in warning


def test_a_cone_beam_whose_views_are_shifted_is_named():
    values, rng = projections_of(cone(), noise=0.005), np.random.default_rng(0)
    for view in range(48):
        values[:, view] = np.roll(values[:, view], rng.integers(-1, 2), 1)
    (warning,) = warnings_for(cone(), values, slices="28")
    assert "shifts from view to view" in warning


def test_metal_is_named_and_gets_no_advice_on_the_geometry():
    scanner = fan(views=90)
    rods = sum(ellipse_sinogram(scanner, at, (4, 4)) for at in ((14, 3), (-12, -6)))
    depth = sinogram_of(scanner) / 2 + 0.3 * rods
    hardened = -np.log(0.4 * np.exp(-2 * depth) + 0.6 * np.exp(-depth / 3))
    result = reconstruct(hardened, scanner=scanner, method="fbp")
    (message,) = (one for one in result.messages if one.code != "geometry")
    assert "beam hardening or metal" in message


@pytest.mark.parametrize("scanner", [fan(), cone(views=24, detector_rows=12)])
def test_an_empty_scan_is_named(scanner):
    noise = np.random.default_rng(0).normal(0, 0.01, scanner.sinogram_shape)
    assert [one.code for one in warnings_for(scanner, noise)] == ["empty-scan"]


def test_many_faint_views_are_not_empty():
    scanner = parallel(views=720)
    grains = sum(ellipse_sinogram(scanner, at, (3, 3)) for at in ((25, 3), (-12, -26), (4, 30)))
    assert not warnings_for(scanner, np.random.default_rng(0).normal(0.012 * grains, 0.05))


def test_correlated_noise_is_not_taken_for_a_bad_fit():
    scanner = parallel(views=60, detector_cells=192, cell_mm=0.5)
    noise = gaussian_filter1d(np.random.default_rng(0).normal(size=scanner.sinogram_shape), 1.2)
    assert not warnings_for(scanner, sinogram_of(scanner) + 0.08 * noise, "net-lite")


def test_lengths_in_centimetres_are_refused(tmp_path):
    with pytest.raises(ValueError, match="mixed units"):
        load_array(tmp_path, sinogram_of(fan()), FAN | {"pixel_mm": 0.1})


def test_only_outer_rows_of_a_cone_beam_are_warned_of(tmp_path):
    stack = stack_of(fan(), 21)
    projections, fields = stack.transpose(1, 0, 2), FAN | {"views": 36}
    assert "cone-beam" in load_array(tmp_path, projections, fields, slices="0").messages
    assert "--slices" not in load_array(tmp_path, projections, fields, slices="0").messages
    assert "--slices 6:15" in load_array(tmp_path, projections, fields).messages
    assert "cone-beam" not in load_array(tmp_path, projections, fields, slices="6:15").messages
    assert load_array(tmp_path, stack, fields).messages.startswith("each slice is taken as")


@pytest.mark.parametrize("is_ring", [False, True])
def test_a_centred_square_or_ring_is_not_taken_for_a_full_turn(is_ring):
    scanner = parallel(views=30, detector_cells=64)
    y, x = np.indices(scanner.image_shape) - 31.5
    image = np.abs(np.hypot(x, y) - 27) < 1.5 if is_ring else np.ones_like(x)
    assert not warnings_for(scanner, Projector(scanner, 1).forward(image))
