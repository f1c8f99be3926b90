"""Settings as other programs' sources define them, and those that the data must settle."""

import numpy as np
import pytest

import ihqsp
from ihqsp.engine.errors import InputError
from tests.runtime.cone_scans import TALL, cone, projections_of
from tests.runtime.read import instruments as lab
from tests.runtime.read.raw_scans import recorded, write_hdf5
from tests.runtime.read.test_cone_files import astra_file, vectors_of
from tests.runtime.scans import parallel, sinogram_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def opened(path, **options):
    with ihqsp.open_scan(path, **options) as scan:
        return scan, {message.code for message in scan.messages}


@pytest.mark.parametrize(("offset", "arc_deg"), [(30, 360), (-30, 360), (4, 180)])
@pytest.mark.parametrize("first_cell", [0, 47.5])
def test_the_data_say_where_nxtomo_counts_its_axis_from(tmp_path, offset, arc_deg, first_cell):
    scanner = parallel(views=60, arc_deg=arc_deg, center_offset_cells=offset)
    detector = {"data": sinogram_of(scanner, noise=0.01)[:, None], "image_key": np.zeros(60)}
    detector["x_rotation_axis_pixel_position"] = first_cell + offset
    items = {f"entry/instrument/detector/{name}": value for name, value in detector.items()}
    items["entry/sample/rotation_angle"] = scanner.view_angles_deg
    scan, _ = opened(write_hdf5(tmp_path / "a.nx", items))
    assert scan.output_scanner.center_offset_cells == offset
    assert scan.origins["center_offset_cells"] == "file"


def test_the_current_layout_of_data_exchange(tmp_path):
    settings = {"rotation/start": 10, "rotation/step": 15, "dark_fields/value": 100}
    settings |= {"flat_fields/value": 600, "flat_fields/flat_exposure_time": 0.05}
    settings |= {"flat_fields/different_flat_exposure": "Different", "scan_type": "Single"}
    items = {f"process/acquisition/{name}": value for name, value in settings.items()}
    items |= {"exchange/data": np.full((12, 4, 8), 100 + 0.25 * 2000)}
    items["measurement/instrument/detector/exposure_time"] = 0.2
    scan = recorded(write_hdf5(tmp_path / "a.h5", items))
    np.testing.assert_allclose((scan.values - scan.dark[:, None]) / (600 - 100), 0.25)
    assert (scan.scanner.start_deg, scan.scanner.arc_deg, scan.flat[0, 0]) == (10, 180, 600)
    with pytest.raises(InputError, match="Helical"):
        recorded(
            write_hdf5(tmp_path / "a.h5", items | {"process/acquisition/scan_type": "Helical"})
        )


def test_a_zeiss_reference_of_its_own_is_scaled_by_its_exposure(tmp_path):
    streams = {n: one for n, one in lab.zeiss_streams(12).items() if "Alignment" not in n}
    path = lab.write_compound_file(tmp_path / "a.txrm", streams)
    single = {name: one for name, one in streams.items() if name.startswith("ImageInfo")}
    single |= {f"ImageInfo/{name}": np.int32(1).tobytes() for name in ("NoOfImages", "ImagesTaken")}
    single["ImageInfo/DataType"] = streams["ReferenceData/DataType"]
    single["ImageInfo/ExpTimes"] = streams["ReferenceData/ExpTime"]
    single["ImageData1/Image1"] = streams["ReferenceData/Image"]
    scan = recorded(path, flat=lab.write_compound_file(tmp_path / "ref.xrm", single))
    assert np.median(scan.values[..., 0] / scan.flat[:, None, 0]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("beside_mm", [0.04, -1])
def test_astras_axis_may_stand_beside_the_central_ray(tmp_path, beside_mm):
    vectors = vectors_of()
    vectors[:, :2] += beside_mm * vectors[:, 2:3] / 2.2
    scan = recorded(astra_file(tmp_path, vectors))
    assert np.abs(scan.values - projections_of(scan.scanner)).mean() < 1e-3


@pytest.mark.parametrize("is_right", [True, False])
def test_the_data_may_refute_nikons_list_of_angles(tmp_path, is_right):
    path = lab.write_nikon(tmp_path, lab.IRREGULAR if is_right else lab.UNIFORM)
    np.savetxt(tmp_path / "part 7.ang", np.c_[1 : lab.VIEWS + 1, lab.IRREGULAR], "%d: %.3f")
    scan, codes = opened(path)
    turned = lab.IRREGULAR if is_right else lab.UNIFORM
    np.testing.assert_allclose(scan.output_scanner.view_angles_deg, -20 - turned, atol=1e-3)
    assert ("listed-angles-refuted" in codes) != is_right


SHORT = cone(views=54, arc_deg=216, detector_rows=40)
SHORT = SHORT.replace(source_to_center_mm=300, source_to_detector_mm=450)


def skyscan(folder, views, changes):
    lab.write_frames(folder, "a~01{:04}.tif", 57000 * np.exp(-np.array(views)), 0)
    stated = {"Filename Prefix": "a~01", "Number of Files": 54, "Rotation Step (deg)": 4}
    stated |= {"Number of Rows": 40, "Number of Columns": 96, "Reference Intensity": 57000}
    stated |= {"Object to Source (mm)": 300, "Camera to Source (mm)": 450}
    stated |= {"Image Pixel Size (um)": 1000, "Current scan number": 2}
    return lab.write_settings(folder / "a~01.log", {"Acquisition": stated}, changes)


@pytest.mark.parametrize(("offset", "roll_deg"), [(5.5, 2), (-5.5, -2), (5.5, 0)])
def test_skyscans_post_alignment_and_roll_get_their_signs_in_a_short_scan(
    tmp_path, offset, roll_deg
):
    views = projections_of(SHORT.replace(center_offset_cells=offset), TALL, 0.005, roll_deg)
    path = skyscan(tmp_path, views.swapaxes(0, 1), {"Acquisition/Image Rotation": 2})
    parts = {f"Sub-scan post alignment [{k}]": shift for k, shift in enumerate((9, 5.5))}
    of_all = {"System": {"Scanner": "SkyScan"}, "Acquisition": {"Filename Prefix": "a~00"}}
    lab.write_settings(tmp_path / "a.log", of_all | {"Reconstruction": parts})
    scan, codes = opened(path)
    assert (scan.output_scanner.center_offset_cells, scan.roll_deg) == (offset, roll_deg)
    assert ("roll-sign-unknown" in codes) == (roll_deg == 0)


@pytest.mark.parametrize(("along", "down"), [(1, -1), (-1, 1), (0, 0)])
def test_skyscans_drift_is_undone_if_the_frames_still_have_it(tmp_path, along, down):
    warming = np.exp(-np.arange(54) / 18)
    drift = np.c_[3 * warming, -2 * warming].round(1)
    views = []
    for angle, (cells, rows) in zip(SHORT.view_angles_deg, drift * (along, down), strict=True):
        one = {"angles_deg": [angle], "center_offset_cells": 2 + cells, "center_offset_rows": rows}
        views.append(projections_of(SHORT.replace(**one))[:, 0])
    noisy = views + np.random.default_rng(0).normal(0, 0.005, (54, 40, 96))
    path = skyscan(tmp_path, noisy, {"Reconstruction/Postalignment": -2})
    lines = [f"a~01{k:04}.tif, {x}, {y}" for k, (x, y) in enumerate(drift)]
    (tmp_path / "a~01_TS.csv").write_text("\n".join(["Shifts", "", "", "", "Name, X, Y", *lines]))
    with ihqsp.open_scan(path) as scan:
        steady = projections_of(SHORT.replace(center_offset_cells=2))
        assert np.abs(scan[:] - steady).mean() < 0.01
        codes = {message.code for message in scan.messages}
    assert ("drift-already-undone" in codes) == (along == 0)
