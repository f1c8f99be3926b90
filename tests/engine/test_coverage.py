import math

import numpy as np
import pytest

from ihqsp import Projector, Scanner
from ihqsp.engine.geometry.coverage import direction_gaps_deg, edge_distances_mm, log_gap_ratio

PARALLEL = {"beam": "parallel", "views": 60, "detector_cells": 100}
FAN = {
    "source_to_center_mm": 100,
    "source_to_detector_mm": 200,
    "detector_cells": 200,
    "cell_mm": 1,
}


@pytest.mark.parametrize(
    ("fields", "ratio"),
    [
        ({}, 1),
        ({"arc_deg": 360}, 2),  # each line twice
        ({"arc_deg": 360, "views": 61}, 1),
        ({"arc_deg": 120}, (59 * 2**2 + 62**2) / 180 / 3),
    ],
)
def test_the_gap_ratio_of_a_parallel_beam(fields, ratio):
    assert log_gap_ratio(Scanner(**PARALLEL | fields)) == pytest.approx(math.log(ratio), abs=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_short_scan_needs_a_half_turn_and_the_fan(sign):
    fan_deg = 2 * math.degrees(math.asin(0.3))
    for spare_deg, gap_deg in ((0.5, 0.5), (-10, 10.5)):
        angles_deg = sign * np.arange(0, 180 + fan_deg + spare_deg, 0.5)
        gaps_deg = direction_gaps_deg(Scanner(**FAN, angles_deg=angles_deg), 30)
        assert gaps_deg.max() == pytest.approx(gap_deg, abs=0.5)


@pytest.mark.parametrize("beam", ["fan-flat", "fan-curved"])
def test_the_reach_is_where_the_projector_loses_a_point(beam):
    scanner = Scanner(**FAN, beam=beam, views=90, center_offset_cells=40, image_size=130)
    rows, columns = np.indices(scanner.image_shape)
    radius_mm = np.hypot(rows - 64.5, columns - 64.5) * scanner.pixel_mm
    near_mm = edge_distances_mm(scanner)[1]
    for margin_mm, is_cut in ((-1.5, False), (1.5, True)):
        sinogram = Projector(scanner).forward(radius_mm < near_mm + margin_mm)
        assert (sinogram[:, -1].min() > 0) == is_cut
