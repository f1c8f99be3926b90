"""The cone beam against RTK, which the extra `benchmark` installs."""

import numpy as np
import pytest

from ihqsp import Projector, open_scan
from tests.engine.reference import relative_error

pytest.importorskip("itk", reason="RTK is large, so only the extra `benchmark` installs it")
case = pytest.importorskip("benchmarks.cone.case")
rtk = pytest.importorskip("benchmarks.cone.rtk")

# Loading RTK warns about SWIG's types.
pytestmark = pytest.mark.filterwarnings(
    "ignore:builtin type:DeprecationWarning", "ignore::UserWarning"
)
OFFSETS = {"center_offset_cells": 5.3, "center_offset_rows": -3.6, "center_offset_slices": 2.5}


@pytest.mark.parametrize("fields", [{}, OFFSETS | {"slice_mm": 4.5, "row_mm": 4}])
def test_projections_are_within_one_percent_of_rtks(fields):
    scanner = case.zoomed(case.SCANNER, 0.5).replace(views=7, start_deg=11, **fields)
    volume = case.load_truth(None, scanner)
    expected = rtk.project(volume, scanner)
    assert relative_error(Projector(scanner).forward(volume), expected) < 0.01
    assert relative_error(Projector(scanner).forward(np.flip(volume, 0)), expected) > 0.03


@pytest.mark.parametrize("seed", range(3))
def test_a_random_orbit_from_rtks_own_files_is_within_one_percent(tmp_path, seed):
    rng, circle = np.random.default_rng(seed), case.zoomed(case.SCANNER, 0.5).replace(views=9)
    peer = rtk.Rtk(
        circle.replace(image_size=circle.image_size + 2, image_slices=circle.image_slices + 2)
    )
    peer.geometry = rtk.RTK.ThreeDCircularProjectionGeometry.New()
    for _ in range(circle.views):
        distances_mm, angle_deg = rng.uniform((550, 850), (650, 950)), rng.uniform(0, 360)
        # The detector's offsets, the angles out of and in the plane, and the source's offsets.
        peer.geometry.AddProjection(*distances_mm, angle_deg, *rng.normal(0, 15, 6))
    volume = case.load_truth(None, circle)
    projections = peer.forward(peer.volume(np.pad(volume, 1)))
    rtk.itk.imwrite(projections, tmp_path / "projections.mha")
    rtk.RTK.write_geometry(peer.geometry, str(tmp_path / "geometry.xml"))
    grid = circle.model_dump(include={"image_size", "pixel_mm", "image_slices", "slice_mm"})
    with open_scan(tmp_path / "projections.mha", scanner=grid, skip="truncation") as scan:
        found = Projector(scan.recorded_scanner).forward(volume)
    assert relative_error(found, rtk.to_array(projections)) < 0.01
