import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

from ihqsp import reconstruct
from ihqsp.engine.projector import Projector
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


def test_a_residual_far_above_the_noise_gets_a_warning_with_no_known_cause():
    sinogram = sinogram_of(parallel(views=90), noise=0.003)
    assert not warnings_for(parallel(views=90), sinogram, "net-lite")
    sinogram *= np.random.default_rng(0).normal(1, 0.04, (90, 1))
    options = {"layout": "views,cells", "center": "auto"}
    (warning,) = warnings_for(parallel(views=90), sinogram, "net-lite", **options)
    assert "far above the noise" in warning
    assert "--" not in warning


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
