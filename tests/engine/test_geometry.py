import pickle

import numpy as np
import pytest

from ihqsp import InputError, Scanner
from ihqsp.engine.geometry.extent import with_rows, with_slices
from ihqsp.engine.geometry.table import geometry_of

FAN = {"source_to_center_mm": 100, "source_to_detector_mm": 200, "views": 8, "cell_mm": 2}
CONE = Scanner(beam="cone-flat", detector_cells=40, detector_rows=30, center_offset_rows=2.5, **FAN)


def test_defaults_fill_the_beam_at_the_axis():
    assert (CONE.row_mm, CONE.slice_mm) == (2, 1)
    assert (CONE.sinogram_shape, CONE.image_shape) == ((30, 8, 40), (30, 40, 40))
    assert CONE.in_plane == Scanner(detector_cells=40, **FAN)


def test_a_cone_survives_a_file_and_a_pickle(tmp_path):
    CONE.save(tmp_path / "cone.toml")
    assert Scanner.load(tmp_path / "cone.toml") == CONE == pickle.loads(pickle.dumps(CONE))


def test_other_beams_show_no_cone_field():
    fan = CONE.in_plane
    assert "row" not in repr(fan) + fan.model_dump_json() + str(dict(fan))
    with pytest.raises(InputError, match="cone-flat"):
        fan.replace(row_mm=1)


def test_similar_triangles():
    # Slices 20 to 24 span 5 to 10 mm: 5 / 120 x 200 = 8.3 to 10 / 80 x 200 = 25 mm on the panel.
    assert geometry_of(CONE).region_for(range(20, 25), 20).rows == range(21, 30)
    # Rows 0 to 9 span -35 to -15 mm: -35 x 120 / 200 = -21 to -15 x 80 / 200 = -6 mm.
    assert geometry_of(CONE).slices_met(range(10), 20) == range(-6, 9)


def test_a_part_keeps_its_place():
    part = with_slices(with_rows(CONE, range(4, 14)), range(-6, 9))
    whole = geometry_of(CONE).slices_met(range(4, 14), 20)
    shifted = geometry_of(part).slices_met(range(10), 20)
    np.testing.assert_array_equal(np.array(shifted) - 6, whole)


def test_a_stacks_slices_each_need_only_their_own_row():
    geometry = geometry_of(CONE.in_plane)
    assert geometry.region_for(range(70, 73)) == (range(70, 73), range(8))
    assert geometry.slices_met(range(70, 73)) == range(70, 73)
    assert geometry_of(CONE).couples_slices and not geometry.couples_slices


@pytest.mark.parametrize("slices", [range(0, 3), range(40, 45), range(95, 99), range(200, 201)])
@pytest.mark.parametrize("tilt_deg", [0, 1e-6], ids=["heights", "matrices"])
def test_a_table_that_rises_from_view_to_view_agrees_with_traced_rays(slices, tilt_deg):
    heights_mm = 3.3 * np.arange(30)
    helix = CONE.replace(views=30, heights_mm=heights_mm, tilt_deg=tilt_deg)
    region = geometry_of(helix).region_for(slices, 20)
    # [views, rows, depths]: where the lower and upper edge of each row are, in mm or slices.
    on_panel_mm = 2 * (np.arange(31) - 0.5 - 17)[:, None]
    edges = 14.5 + heights_mm[:, None, None] + on_panel_mm * np.linspace(80, 120, 99) / 200
    meets = ((edges[:, 1:] > slices.start - 0.5) & (edges[:, :-1] < slices.stop - 0.5)).any(2)
    assert list(region.views) == np.flatnonzero(meets.any(1)).tolist()
    assert list(region.rows) == np.flatnonzero(meets.any(0)).tolist()
