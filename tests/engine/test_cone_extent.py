import pickle

import numpy as np
import pytest

from ihqsp import InputError, Scanner
from ihqsp.engine.geometry.extent import rows_meeting, slices_met, with_rows, with_slices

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
    assert rows_meeting(CONE, range(20, 25), 20) == range(21, 30)
    # Rows 0 to 9 span -35 to -15 mm: -35 x 120 / 200 = -21 to -15 x 80 / 200 = -6 mm.
    assert slices_met(CONE, range(10), 20) == range(-6, 9)


def test_a_part_keeps_its_place():
    part = with_slices(with_rows(CONE, range(4, 14)), range(-6, 9))
    whole = slices_met(CONE, range(4, 14), 20)
    shifted = slices_met(part, range(10), 20)
    np.testing.assert_array_equal(np.array(shifted) - 6, whole)
