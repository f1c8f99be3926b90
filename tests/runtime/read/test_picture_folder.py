from pathlib import Path

import numpy as np
import pytest
import tifffile

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.folders import series_of
from ihqsp.runtime.read.view_table import read_view_table
from tests.runtime.scans import FAN, fan, load, stack_of

STACK = stack_of(fan(views=24, detector_cells=80), 5)
VIEWS = STACK.transpose(1, 0, 2)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "scan").mkdir()
    return tmp_path / "scan"


def write(folder, prefix, frames):
    for number, frame in enumerate(frames):
        tifffile.imwrite(folder / f"{prefix}{number:03}.tif", np.float32(frame))


@pytest.mark.parametrize("frames", [VIEWS, STACK], ids=["projections", "sinograms"])
def test_projections_and_sinograms_need_no_layout(folder, frames):
    write(folder, "a", frames)
    np.testing.assert_array_equal(load(folder, FAN).sinograms, STACK)


def test_the_long_series_is_the_scan_and_the_others_are_used_or_named(folder):
    write(folder, "ct5s_", 100 + 900 * np.exp(-VIEWS))
    write(folder, "ob_", np.full((2, 5, 80), 1000))
    write(folder, "dc_", np.full((2, 5, 80), 100))
    write(folder, "align_", VIEWS[:3])
    loaded = load(folder, FAN)
    np.testing.assert_allclose(loaded.sinograms, STACK, atol=1e-5)
    assert "align_# (3 files)" in loaded.messages


@pytest.mark.parametrize(
    ("first", "second", "key"),
    [("scan1_", "scan10_", "scan1"), ("p_2021_", "p_2021_low_dose_", "P_2021_"), ("a", "b", "a#")],
)
def test_two_scans_are_never_joined_and_a_prefix_picks_one(folder, first, second, key):
    write(folder, first, VIEWS)
    write(folder, second, VIEWS[::-1])
    with pytest.raises(InputError, match=rf"--key.*{first}# \(24 files\)"):
        load(folder, FAN)
    loaded = load(folder, FAN | {"views": 24}, key=key)
    np.testing.assert_array_equal(loaded.sinograms, STACK)
    assert f"{second}# (24 files)" in loaded.messages


def test_each_scan_gets_its_own_flats(folder):
    for name, level in (("scan1", 1000), ("scan2", 3000)):
        write(folder, f"{name}_", level * np.exp(-VIEWS))
        write(folder, f"{name}_flat_", np.full((4, 5, 80), level))
    np.testing.assert_allclose(load(folder, FAN, key="scan2").sinograms, STACK, atol=1e-5)


@pytest.mark.parametrize(
    ("names", "lengths"),
    [
        ([f"img_{k:03}_{k / 2:.2f}deg" for k in range(40)], [40]),
        ([f"img_{k // 4:03}_{k % 4 * 250:03}" for k in range(80)], [80]),
        ([f"img_{k // 10}_{k % 10}" for k in range(200)], [200]),
        ([f"{20240131 + k // 30}_{k}" for k in range(40)], [40]),
        ([f"s{k // 20}_{k % 20}" for k in range(600)], [20] * 30),
        ([f"img_{k // 2}_{k % 2 + 1}" for k in range(40)], [20, 20]),
        ([f"img_{k // 2:0{3 + k % 2}}" for k in range(40)], [20, 20]),
    ],
)
def test_numbers_that_count_frames_are_told_from_those_that_name_scans(names, lengths):
    assert [len(series) for series in series_of([Path(f"{n}.tif") for n in names])] == lengths


def test_a_list_of_angles_is_used_and_must_fit(folder):
    angles = np.arange(24) * -15.0 + np.arange(24) % 2
    write(folder, "a", stack_of(fan(views=24, angles_deg=angles), 3).transpose(1, 0, 2))
    np.savetxt(folder / "theta.txt", np.radians(angles))
    np.testing.assert_allclose(load(folder, FAN).scan.scanner.view_angles_deg, angles, atol=1e-9)
    np.savetxt(folder / "theta.txt", angles[1:])
    with pytest.raises(InputError, match="lists 23 angles"):
        load(folder, FAN)
    assert "theta.txt" in load(folder, FAN | {"arc_deg": -360, "views": 24}).messages


@pytest.mark.parametrize(
    "text",
    [
        "0\n7.5\n-15\n22.5",
        "0\n7,5\n-15\n22,5\n",
        "# degrees\n0.0\n\n7.5\n-1.5e1\n22.5",
        "[0, 7.5, -15, 22.5]",
        "0 7.5 -15 22.5",
        "1,0\n2,7.5\n3,-15\n4,22.5",
        "view,angle,remark\n0,0,ok\n1,7.5,ok\n2,-15,ok\n3,22.5,ok",
        "My scan\nn;time;Angle (deg)\n1;5;0\n2;6;7,5\n3;8;-15\n4;9;22,5",
        'file,angle\n"a_1.tif",0\n"a_2.tif",7.5\n"a_3.tif",-15\n"a_4.tif",22.5',
    ],
)
def test_lists_of_angles_as_people_write_them(tmp_path, text):
    (tmp_path / "angles.txt").write_text(text)
    assert read_view_table(tmp_path / "angles.txt").angles()[0].tolist() == [0, 7.5, -15, 22.5]


def test_a_missing_first_angle_does_not_make_the_views_numbers_the_angles(tmp_path):
    (tmp_path / "angles.csv").write_text("view,angle\n0,\n1,7.5\n2,15.0\n3,22.5")
    with pytest.raises(InputError, match="line 2"):
        read_view_table(tmp_path / "angles.csv").angles()


@pytest.mark.parametrize(
    "names",
    [
        ("Tomo/a_", "Flat_Before/a_", "Dark_Before/a_"),
        ("tiffs/raw_", "flat_", "dark_"),
        ("p", "ob/", "dc/"),
        ("p", "FlatImage", "drk"),
    ],
)
def test_the_scan_its_flats_and_its_darks_may_have_their_own_folders(folder, names):
    series = 100 + 900 * np.exp(-VIEWS), np.full((2, 5, 80), 1000), np.full((2, 5, 80), 100)
    for name, frames in zip(names, series, strict=True):
        (folder / f"{name}0").parent.mkdir(exist_ok=True)
        write(folder, name, frames)
    np.testing.assert_allclose(load(folder, FAN).sinograms, STACK, atol=1e-5)


def test_scans_in_two_subfolders_are_never_joined(folder):
    for name, frames in (("wet", VIEWS[::-1]), ("dry", VIEWS)):
        (folder / name).mkdir()
        write(folder / name, "p", frames)
    with pytest.raises(InputError, match=r"--key.*dry/p# .*wet/p#"):
        load(folder, FAN)
    for key in ("dry", "dry/p#"):
        np.testing.assert_array_equal(load(folder, FAN, key=key).sinograms, STACK)


def test_a_list_of_any_name_with_a_line_for_each_view_is_named(folder):
    write(folder, "p", VIEWS)
    np.savetxt(folder / "scan.txt", np.arange(24) * 15)
    assert "one value for each view in scan.txt" in load(folder, FAN).messages


def test_a_subfolder_of_reference_images_holds_no_flats(folder):
    write(folder, "s", STACK)
    (folder / "ref").mkdir()
    write(folder / "ref", "s", np.ones((5, 80, 80)))
    loaded = load(folder, FAN)
    np.testing.assert_array_equal(loaded.sinograms, STACK)
    assert "not used from the file: the TIFF files ref/s#" in loaded.messages
