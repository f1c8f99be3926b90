import astra
import numpy as np
import pytest
from scipy.io import savemat

from ihqsp.engine.errors import InputError
from tests.runtime.read.raw_scans import line_integrals, recorded, write_hdf5
from tests.runtime.scans import FAN, PARALLEL, fan, sinogram_of

SINOGRAM, DEGREES = sinogram_of(fan()), fan().view_angles_deg
TURN, ALONG = np.exp(1j * np.radians(DEGREES))[:, None], np.arange(96) - 47.5


def saved(folder, suffix=".npz", **arrays):
    path = folder / f"a{suffix}"
    if suffix == ".mat":
        savemat(path, arrays)
    elif suffix == ".h5":
        write_hdf5(path, arrays)
    else:
        np.savez(path, **arrays)
    return path


def assert_explains(scan, sinogram):
    np.testing.assert_allclose(scan.values[0], sinogram, atol=1e-6)
    assert (
        np.abs(sinogram_of(scan.scanner.in_plane) - sinogram).mean() < 0.004
    )  # half a cell gives 0.02


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize(
    "stated",
    [
        {"tilt_angles": DEGREES, "sod": 200, "sdd": 300, "detPixelSize": 1.5},
        {"phi": np.radians(DEGREES), "DSO": 200, "DSD": 300, "det_spacing": [1.5, 1.5]},
        {"view_angles": DEGREES, "source_origin": 200, "origin_det": 100, "det_width": 1.5},
        {"angles": DEGREES, "sad_cm": 20, "sid_m": 0.3, "pixel_pitch_um": 1500},
        {"theta": 0 * DEGREES, "phi": DEGREES, "sid": 200, "sdd": 300, "pixel_size": 1.5},
        {"arc_deg": 360, **FAN},
        {"acquisition_angles": DEGREES, "FOD": 200, "FDD": 300, "det_pixel_mm": 1.5},
        {"rot_deg": DEGREES, "sod": 200, "magnification": 1.5, "dDetector": 1.5},
        {"th": DEGREES, "sod": "20 cm", "sdd": "300mm", "det_pitch": "1500 um"},
    ],
)
def test_the_usual_names_give_the_scanner(tmp_path, suffix, stated):
    scan = recorded(saved(tmp_path, suffix, scan=SINOGRAM, **stated))
    assert_explains(scan, SINOGRAM)
    assert {scan.origins[name] for name in (*FAN, "arc_deg", "beam")} == {"file"}
    assert "not used" not in scan.said


def test_structs_and_attributes_are_searched_but_not_those_of_another_scan(tmp_path):
    geometry = {"source": {"to_axis": 200}, "SDD": 300, "detector": {"pitch": 1.5}}
    first = {"sino": SINOGRAM, "theta": DEGREES + 5}
    path = saved(tmp_path, ".mat", a=first, b={"sino": SINOGRAM}, setup={"geometry": geometry})
    assert recorded(path, key="a").scanner == fan(angles_deg=DEGREES + 5)
    assert recorded(path, key="b").scanner == fan()
    items = {"scan/data": SINOGRAM, "scan@sod": 200, "scan/data@sdd": "300", "/@cell_mm": 1.5}
    assert recorded(write_hdf5(tmp_path / "a.h5", items)).scanner == fan()


@pytest.mark.parametrize(
    ("degrees", "is_in_radians"),
    [
        (np.arange(36) * 11.0, True),
        (np.arange(36) * 50.0, True),
        (np.arange(36) * 180 * (5**0.5 - 1) / 2, True),
        (np.linspace(0, 355, 36), False),  # 113 pi, very nearly
        (np.linspace(-7.5, 7.5, 36), False),
        (np.arange(36) * 180 * (5**0.5 - 1) / 2, False),
    ],
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_radians_past_a_turn_are_told_from_degrees(tmp_path, degrees, is_in_radians, dtype):
    stored = (np.radians(degrees) if is_in_radians else degrees).astype(dtype)
    scan = recorded(saved(tmp_path, scan=SINOGRAM, theta=stored), scanner=FAN)
    np.testing.assert_allclose(scan.scanner.view_angles_deg, degrees, atol=1e-3)


def test_what_looks_relevant_and_is_not_used_is_named(tmp_path):
    extras = {"stage": DEGREES, "detector_tilt": 0.3, "pixel_size": 2, "phantom": np.ones((9, 9))}
    path = saved(tmp_path, sinogram=SINOGRAM, timestamps=DEGREES, kv=80, **extras)
    scan = recorded(path, scanner=PARALLEL)
    warning, note = scan.said.split("\n")
    assert warning.startswith("warning: the file states no angles") and "in stage." in warning
    assert note == "not used from the file: detector_tilt; pixel_size; the array phantom"
    said = recorded(path, scanner=PARALLEL | {"arc_deg": 360}).said
    assert "stage (one value for each view)" in said and "warning" not in said


@pytest.mark.parametrize("is_vectors", [False, True])
@pytest.mark.parametrize("is_cone", [False, True])
def test_astra(tmp_path, is_cone, is_vectors):
    size = ("cone", 1.5, 2.0, 3, 96) if is_cone else ("fanflat", 1.5, 96)
    geometry = astra.create_proj_geom(*size, np.radians(DEGREES), 200, 100)
    if is_vectors:
        geometry = astra.geom_postalignment(geometry, (2.5, 0) if is_cone else 2.5)
    sinogram = line_integrals(-200j * TURN, (100j + 1.5 * (ALONG + 2.5 * is_vectors)) * TURN)
    stored = np.stack([sinogram.T] * 3, 2) if is_cone else sinogram
    scan = recorded(path := saved(tmp_path, ".mat", data=stored, proj_geom=geometry))
    assert_explains(scan, sinogram)
    assert scan.row_mm == pytest.approx(2.0 if is_cone else 1.5) and "not used" not in scan.said
    savemat(path, {"data": stored[:, 1:][1:, :], "proj_geom": geometry})
    with pytest.raises(InputError, match="states 96 cells, but its data have no such axis"):
        recorded(path)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_tigre(tmp_path, suffix):
    # Its source starts on +x, its cells run along +y, and COR moves the source and the detector.
    turn = -1j * TURN
    sinogram = line_integrals((200 + 0.4j) * turn, (-100 + 1j * (1.5 * ALONG + 3.4)) * turn)
    pairs = {"nDetector": [96, 4], "dDetector": [1.5, 2], "offDetector": [3, 1]}
    stored = np.stack([sinogram.T] * 4)
    if suffix == ".npz":
        stored, pairs = stored.transpose(2, 0, 1), {k: v[::-1] for k, v in pairs.items()}
    angles = np.stack([np.radians(DEGREES), 0 * DEGREES, 0 * DEGREES])
    scan = recorded(
        saved(tmp_path, suffix, g=stored, angles=angles, DSO=200, DSD=300, COR=0.4, **pairs)
    )
    assert_explains(scan, sinogram)
    assert (scan.row_mm, scan.orbit_row) == (2, 1)


def test_leap(tmp_path):
    sinogram = line_integrals((-0.3 - 200j) * TURN, (100j - 0.3 + 1.5 * (ALONG - 2.5)) * TURN)
    stated = {"phis": DEGREES, "sod": 200, "sdd": 300, "tau": 0.3, "centerCol": 50, "numCols": 96}
    stated |= {"g": sinogram[:, None], "pixelWidth": 1.5, "pixelHeight": 1, "numRows": 1}
    assert_explains(recorded(saved(tmp_path, **stated)), sinogram)
    helix = recorded(saved(tmp_path, helicalPitch=0.1, **stated)).scanner
    assert helix.feed_mm_per_turn == pytest.approx(0.2 * np.pi)


@pytest.mark.parametrize("dtype", ["u2", "i4", "f4", "f8"])
@pytest.mark.parametrize("noise", [0, 1])
def test_raw_data_in_the_other_byte_order_are_named_as_that(tmp_path, dtype, noise):
    counts = 3000 * np.exp(-SINOGRAM)
    counts += noise * np.random.default_rng(0).normal(0, np.sqrt(counts))
    counts.astype(f">{dtype}").tofile(path := tmp_path / "a.raw")
    with pytest.raises(InputError, match=f"byte order.*'>{dtype}'"):
        recorded(path, scanner=FAN, shape=(36, 96), dtype=f"<{dtype}")
    scan = recorded(path, scanner=FAN, shape=(36, 96), dtype=f">{dtype}")
    np.testing.assert_allclose(scan.values[0], counts, atol=1)


@pytest.mark.parametrize("place", [0, 40, 96])
@pytest.mark.parametrize("cell_name", ["c{}", "{}"])
def test_an_angle_column_may_stand_anywhere(tmp_path, place, cell_name):
    heading = [*np.insert([cell_name.format(k).ljust(5) for k in range(96)], place, "angle"), "mA"]
    table = np.c_[np.insert(SINOGRAM, place, DEGREES + 5, 1), np.cos(DEGREES)]
    np.savetxt(tmp_path / "a.csv", table, "%.7g", ",", header=",".join(heading), comments="")
    scan = recorded(tmp_path / "a.csv", scanner=FAN)
    np.testing.assert_allclose(scan.values[0], SINOGRAM, atol=1e-6)
    assert scan.scanner.angles_deg == tuple(DEGREES + 5) and "the column 'mA'" in scan.said


def test_a_row_of_units_and_columns_in_alphabetical_order(tmp_path):
    names = sorted(f"c{k}" for k in range(96))
    table = np.c_[SINOGRAM[:, [int(name[1:]) for name in names]], np.radians(DEGREES) * 1000]
    heading = ",".join([*names, "stage"]) + "\n" + "1/mm," * 96 + "mrad"
    np.savetxt(tmp_path / "a.csv", table, "%.7g", ",", header=heading, comments="")
    assert_explains(recorded(tmp_path / "a.csv", scanner=FAN), SINOGRAM)


def test_flats_and_darks_may_have_groups_of_their_own(tmp_path):
    items = {"scan/projections/data": SINOGRAM, "scan/dark_field/data": np.full((2, 96), 3)}
    assert recorded(write_hdf5(tmp_path / "a.h5", items), scanner=FAN).dark is None
    items["scan/bright_field/data"] = np.full((2, 96), 9)
    scan = recorded(write_hdf5(tmp_path / "a.h5", items), scanner=FAN)
    assert (scan.flat.mean(), scan.dark.mean()) == (9, 3)


def test_headings_may_be_the_angles(tmp_path):
    heading = ",".join(f"{angle - 20.5:g} deg" for angle in DEGREES)
    np.savetxt(tmp_path / "a.csv", SINOGRAM.T, "%.7g", ",", header=heading, comments="")
    scan = recorded(tmp_path / "a.csv", scanner=FAN)
    np.testing.assert_allclose(scan.values[0], SINOGRAM, atol=1e-6)
    assert scan.scanner.angles_deg == tuple(DEGREES - 20.5)


def test_longer_names_of_the_scan_its_flats_and_its_darks(tmp_path):
    frames = {"flat_images": np.full((3, 96), 1100), "dark_current": np.full((3, 96), 100)}
    others = {"phantom": np.ones((64, 64)), "fan_angles": ALONG}
    scan = recorded(saved(tmp_path, sino_noisy=SINOGRAM, **frames, **others), scanner=FAN)
    assert (scan.flat.mean(), scan.dark.mean(), scan.scanner) == (1100, 100, fan())
    assert scan.said == "not used from the file: the array phantom"


def test_lengths_in_metres_with_no_unit_get_a_warning(tmp_path):
    path = saved(tmp_path, scan=SINOGRAM, sod=0.2, sdd=0.3, det_pitch=0.0015)
    assert "in metres" in recorded(path).said
    assert "in metres" not in recorded(path, scanner=FAN).said


def test_angles_beside_an_image_key_and_exchange_files_of_sinograms(tmp_path):
    frames = np.stack([SINOGRAM] * 4, 1)
    keyed = {"e/data/data": frames, "e/data/image_key": 0 * DEGREES, "e/data/theta": DEGREES + 5}
    exchange = {"exchange/data": frames.transpose(1, 0, 2), "exchange/theta": DEGREES + 5}
    for items in (keyed, exchange):
        scan = recorded(write_hdf5(tmp_path / "a.h5", items))
        np.testing.assert_allclose(scan.values[1], SINOGRAM)
        np.testing.assert_allclose(scan.scanner.view_angles_deg, DEGREES + 5)


def test_a_commented_heading_names_the_angles_and_a_bare_ramp_is_questioned(tmp_path):
    path, table = tmp_path / "a.csv", np.c_[SINOGRAM, DEGREES + 5]
    np.savetxt(
        path, table, delimiter=",", header=",".join([*(f"c{k}" for k in range(96)), "angle"])
    )
    assert recorded(path, scanner=FAN).scanner == fan(angles_deg=DEGREES + 5)
    np.savetxt(path, table, delimiter=",")
    scan = recorded(path, scanner=FAN)
    assert scan.scanner == fan()
    assert "one value for each view in its last column" in scan.said


def test_the_angles_of_a_fans_cells_are_not_taken_for_those_of_its_views(tmp_path):
    path = saved(tmp_path, scan=SINOGRAM, alpha=np.arctan(ALONG / 200))
    assert recorded(path, scanner=FAN).scanner == fan()
    path = saved(tmp_path, scan=SINOGRAM.T, alpha=DEGREES + 5)
    assert recorded(path, scanner=FAN).scanner == fan(angles_deg=DEGREES + 5)


def test_what_only_sounds_like_flats_or_a_unit_does_not_stop_a_scan(tmp_path):
    path = saved(tmp_path, scan=SINOGRAM, flat_image=np.ones(96 * 96), distance_unit="px", sod=9)
    scan = recorded(path, scanner=FAN)
    assert (scan.flat, scan.scanner) == (None, fan())
    assert scan.said == "not used from the file: flat_image; sod"
