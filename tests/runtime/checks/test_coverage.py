import numpy as np
import pytest

from ihqsp import reconstruct
from ihqsp.runtime.checks.coverage import coverage_warning
from tests.runtime.scans import fan, opened, parallel, sinogram_of

RANDOM_DEG = np.sort(np.random.default_rng(0).uniform(0, 180, 40))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("scanner", "words"),
    [
        (parallel(views=41, angles_deg=np.linspace(-60, 60, 41)), "wedge of 57 degrees"),
        (parallel(arc_deg=-160), "wedge of 20 degrees"),
        (parallel(views=50, angles_deg=np.r_[0:60:3, 90:180:3]), "wedge of 30 degrees"),
        (fan(arc_deg=120), "wedge of 60 degrees"),
        (fan(arc_deg=180), "half turn plus the fan"),
        (fan(views=90, arc_deg=190), "half turn plus the fan"),
        (fan(arc_deg=220, detector_cells=56, center_offset_cells=18, image_size=90), "full turn"),
        (parallel(detector_cells=56, center_offset_cells=-18, image_size=90), "offset detector"),
    ],
)
def test_missing_angles_are_named_with_no_other_advice(scanner, words):
    result = reconstruct(
        sinogram_of(scanner, noise=0.003), scanner=scanner, method="fbp", threads=1
    )
    (warning,) = (one for one in result.messages if one.is_warning)
    assert words in warning


@pytest.mark.parametrize(
    "scanner",
    [
        parallel(views=6),
        parallel(views=40, angles_deg=RANDOM_DEG),
        parallel(views=40, angles_deg=np.arange(40) * 111.246),
        parallel(center_offset_cells=8),
        fan(views=7),
        fan(arc_deg=205),
        fan(views=30, angles_deg=np.r_[0:100:10, 160:360:10]),  # opposite views fill the gap
        fan(detector_cells=56, center_offset_cells=18, image_size=90),
    ],
)
def test_a_complete_scan_gets_no_warning(scanner):
    assert "warning" not in opened(sinogram_of(scanner, noise=0.003), scanner).messages


def test_an_axis_a_few_cells_off_is_no_offset_detector():
    assert coverage_warning(fan(arc_deg=240, center_offset_cells=4), object_radius_mm=60) is None
