"""Files that state a cone beam, written from rays in each maker's own frame."""

import tomllib

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ihqsp
from ihqsp.engine.errors import InputError
from tests.commands import run
from tests.runtime.cone_scans import BODY, CONE, chords, cone, projections_of
from tests.runtime.read import instruments as lab
from tests.runtime.read.raw_scans import recorded, write_hdf5
from tests.runtime.scans import opened

SCANNER = cone(views=16, detector_cells=64, detector_rows=32, cell_mm=2.2, row_mm=2.0)
RADIANS = np.radians(SCANNER.view_angles_deg)
LEVEL = projections_of(SCANNER)
LENGTHS = {"sod": 150, "sdd": 225, "det_spacing": 2.2, "angles": SCANNER.view_angles_deg}


def vectors_of(roll_deg=0, row_sign=1, detector=(3, 75, -4)):
    """ASTRA's: the source, the detector's middle, and the steps of cells and rows."""
    cos, sin = np.cos(np.radians(roll_deg)), np.sin(np.radians(roll_deg))
    cell, row = 2.2 * np.array([cos, 0, sin]), 2.0 * row_sign * np.array([-sin, 0, cos])
    start = np.array([(0, -150, 0), detector, cell, row])
    level = (start[:, 0] + 1j * start[:, 1]) * np.exp(1j * RADIANS)[:, None]
    return np.stack([level.real, level.imag, start[:, 2] + 0 * level.real], -1)


def scanned(vectors):
    source, middle, cell, row = (vectors[:, k, None] for k in range(4))
    cells, rows = np.arange(64)[:, None] - 31.5, np.arange(32)[:, None, None, None] - 15.5
    return chords(BODY, source, middle + cells * cell + rows * row)


def assert_sees_the_body(path, roll_deg):
    """The recorded rows are those of the scanner and the roll that were read."""
    scan = recorded(path)
    assert scan.scanner.is_cone and scan.roll.degrees == pytest.approx(roll_deg, abs=1e-3)
    expected = projections_of(scan.scanner, roll_deg=scan.roll.degrees)
    np.testing.assert_allclose(scan.values, expected, atol=0.01)


def astra_file(folder, vectors):
    stated = {"DetectorColCount": 64, "DetectorRowCount": 32, "Vectors": vectors.reshape(-1, 12)}
    np.savez(folder / "a.npz", data=scanned(vectors), type="cone_vec", **stated)
    return folder / "a.npz"


@pytest.mark.parametrize("row_sign", [1, -1])
def test_astras_vectors(tmp_path, row_sign):
    assert_sees_the_body(astra_file(tmp_path, vectors_of(2, row_sign)), 2)


@pytest.mark.parametrize("origin", ["bottom-left", "top-left"])
def test_cils_positions(tmp_path, origin):
    (source, middle, cell, row), *_ = vectors = vectors_of(-1.5)
    frames = scanned(vectors)[:: -1 if "top" in origin else 1]
    data, config = "entry1/tomo_entry/data/data", "entry1/tomo_entry/config"
    items = {data: frames, f"{config}/angles": -SCANNER.view_angles_deg}
    items[f"{config}/angles@angle_unit"] = "degree"
    attributes = {"data_type": "AcquisitionData", "panel_origin": origin, "num_pixels_v": 32}
    attributes |= {"dim0": "vertical", "dim1": "angle", "dim2": "horizontal"}
    attributes |= {"pixel_size_h": 2.2, "pixel_size_v": 2.0}
    items |= {f"{data}@{name}": value for name, value in attributes.items()}
    places = {"source/position": source, "detector/position": middle}
    places |= {"detector/direction_x": cell / 2.2, "detector/direction_y": row / 2}
    places["rotation_axis/position"] = np.zeros(3)
    items |= {f"{config}/{name}": value for name, value in places.items()}
    assert_sees_the_body(write_hdf5(tmp_path / "a.nxs", items), -1.5)
    items[f"{config}/rotation_axis/direction"] = np.array([0, 0.3, 0.95])
    # The object turns about that axis, by each of the angles.
    upright = Rotation.align_vectors([0, 0, 1], [0, 0.3, 0.95])[0]
    at_zero = upright.apply([source, middle, cell, row])
    found = np.reshape(
        recorded(write_hdf5(tmp_path / "a.nxs", items)).scanner.view_vectors, (-1, 4, 3)
    )
    np.testing.assert_allclose(
        np.abs(found[0] @ found[0].T), np.abs(at_zero @ at_zero.T), atol=1e-6
    )
    np.testing.assert_allclose(
        np.abs(found[..., 2]), np.abs(at_zero[None, :, 2]).repeat(16, 0), atol=1e-9
    )


def test_a_nikon_scan_keeps_its_handedness_and_its_roll(tmp_path):
    """Its rows run down and its cells leftwards, so the body is turned over, and not mirrored."""
    vectors = vectors_of(2, detector=(0, 75, 0)) * np.array([1, 1, -1, -1])[:, None]
    lab.write_frames(tmp_path, "a_{:04}.tif", 6e4 * np.exp(-scanned(vectors)).swapaxes(0, 1), 1)
    stated = {"Name": "a", "SrcToObject": 150, "SrcToDetector": 225, "Projections": 16}
    stated |= {"DetectorPixelsX": 64, "DetectorPixelsY": 32, "AngularStep": 22.5}
    stated |= {"DetectorPixelSizeX": 2.2, "DetectorPixelSizeY": 2.0, "ObjectRoll": 2}
    scan = recorded(lab.write_settings(tmp_path / "a.xtekct", {"XTekCT": stated}))
    over = tuple((value, (-x, y, -z), radii) for value, (x, y, z), radii in BODY)
    expected = projections_of(scan.scanner, over, roll_deg=scan.roll.degrees)
    np.testing.assert_allclose(-np.log(scan.values / 6e4), expected, atol=0.01)


def test_several_rows_make_a_cone_unless_the_user_says_fan(tmp_path):
    np.savez(path := tmp_path / "a.npz", data=LEVEL, geometry="cone", row_mm=2.0, **LENGTHS)
    assert "cone-flat beam (file)" in opened(path).messages
    found = opened(path, {"beam": "fan-flat"})
    assert not found.scan.scanner.is_cone and 'set beam = "cone-flat"' in found.messages
    np.savez(path, data=LEVEL[16], geometry="cone", **LENGTHS)
    assert recorded(path).scanner.beam == "fan-flat"
    assert recorded(path, scanner={"beam": "cone-flat"}).scanner.detector_rows == 1


@pytest.mark.parametrize(
    ("stated", "named"),
    [
        ({"geometry": "helical cone"}, "helical"),
        ({"table_feed": 12.0}, "helical"),
        ({"geometry": "laminography"}, "give tilt_deg"),
    ],
)
def test_an_orbit_that_a_file_names_without_its_numbers_is_refused(tmp_path, stated, named):
    np.savez(tmp_path / "a.npz", data=LEVEL, **LENGTHS, **stated)
    with pytest.raises(InputError, match=named):
        recorded(tmp_path / "a.npz", scanner=CONE)
    given = CONE | {"feed_mm_per_turn": 3, "tilt_deg": 4}
    assert recorded(tmp_path / "a.npz", scanner=given).scanner.feed_mm_per_turn == 3


def test_a_scanner_that_names_its_orbit_is_told_the_fields():
    with pytest.raises(InputError, match="give feed_mm_per_turn"):
        ihqsp.open_scan(LEVEL, scanner=CONE | {"beam": "helical"})


def test_inspect_writes_the_unbinned_rows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    astra_file(tmp_path, vectors_of())
    assert run("ihqsp inspect a.npz --bin 2 -o s.toml") == 0
    fields = tomllib.loads((tmp_path / "s.toml").read_text())
    assert (fields["format_version"], fields["beam"]) == (2, "cone-flat")
    assert [fields[name] for name in ("detector_rows", "row_mm")] == [32, 2]
    assert fields["center_offset_rows"] == pytest.approx(2)
    assert "image_slices" in capsys.readouterr().out and "image_slices" not in fields
