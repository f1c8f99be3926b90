"""Each frame holds its own number, so a wrong pairing with its angle shows."""

import numpy as np
import pytest
import tifffile

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.view_table import read_view_table
from tests.runtime.read.raw_scans import recorded, write_hdf5
from tests.runtime.scans import PARALLEL

ANGLES = (np.arange(12) * 111.25 % 180 - 60).round(2)
PLAIN = {"scanner": PARALLEL, "layout": "views,slices,cells"}


def write(folder, name, views=range(12)):
    for view in views:
        path = folder / f"{name(view, ANGLES[view])}.tif"
        tifffile.imwrite(path, np.full((5, 8), view, "u1"))
    return folder


def assert_paired(folder, **options):
    scan = recorded(folder, **PLAIN | options)
    np.testing.assert_allclose(scan.scanner.view_angles_deg, ANGLES[scan.values[0, :, 0]])
    return scan


@pytest.mark.parametrize(
    "name",
    [
        "knot_{1:.2f}_{0:03}".format,
        "s2_{0}_{1:+.2f}deg".format,
        "tilt{1:g}".format,
        "a_{0:03}[{1:.2f}]_1.5s".format,
        lambda view, angle: f"a-{view:03}_{angle:.2f}".replace(".", "p"),
    ],
)
def test_angles_in_names(tmp_path, name):
    scan = assert_paired(write(tmp_path, name))
    assert "taken from the files' names" in scan.said and "warning" not in scan.said
    for order in (ANGLES, np.sort(ANGLES)):  # by value
        assert_paired(tmp_path, angles=order)
        assert_paired(tmp_path, scanner=PARALLEL | {"angles_deg": order.tolist()})


def test_whole_numbers_are_angles_only_if_the_user_says_so(tmp_path):
    write(tmp_path, lambda view, _: f"a_{view:02}_{view * 47 % 180}")
    scan = recorded(tmp_path, **PLAIN)
    assert scan.scanner.angles_deg is None and "--angles names" in scan.said
    named = recorded(tmp_path, angles="names", **PLAIN).scanner
    assert named.angles_deg == tuple(np.arange(12) * 47 % 180)


@pytest.mark.parametrize("name", ["z_{1}", "sino_{1}", "a_{1}mm"])
def test_heights_in_names_are_no_angles(tmp_path, name):
    assert recorded(write(tmp_path, name.format), **PLAIN).scanner.angles_deg is None


def test_a_list_that_contradicts_the_names_is_not_paired_by_luck(tmp_path):
    with pytest.raises(InputError, match="no counter"):
        recorded(write(tmp_path, "a_{1}".format), angles=ANGLES + 20, **PLAIN)


@pytest.mark.parametrize(
    ("heading", "line", "order"),
    [
        ("file,angle", r"C:\scan\p{0}.TIF,{1}", range(11, -1, -1)),
        ("angle;name", "{1};p{0}", range(11, -1, -1)),
        ("view angle", "{2} {1}", [0, *range(11, 0, -1)]),
        ("", "{1}", range(12)),
    ],
)
def test_a_list_is_paired_by_name_or_counter_though_a_file_is_lost(tmp_path, heading, line, order):
    write(tmp_path, "p{}".format, [view for view in range(12) if view != 7])
    lines = [line.format(view, ANGLES[view], view + 1) for view in order]
    (tmp_path / "log.txt").write_text("\n".join([heading, *lines]))
    assert "1 of the angles" in assert_paired(tmp_path, angles=tmp_path / "log.txt").said


def test_a_list_of_other_names_is_paired_only_if_they_are_in_order(tmp_path):
    lines = [f"raw_{view},{angle}\n" for view, angle in enumerate(ANGLES)]
    (write(tmp_path, "p{}".format) / "angles.csv").write_text("".join(lines))
    assert_paired(tmp_path)
    (tmp_path / "angles.csv").write_text("".join(sorted(lines)))
    with pytest.raises(InputError, match="raw_0, are not those of the files"):
        recorded(tmp_path, **PLAIN)


def test_a_list_must_name_every_file(tmp_path):
    lines = [f"p{view + 1}.tif,{angle}\n" for view, angle in enumerate(ANGLES)]
    (write(tmp_path, "p{}".format) / "angles.csv").write_text("".join(lines))
    with pytest.raises(InputError, match=r"not p0\.tif"):
        recorded(tmp_path, **PLAIN)


@pytest.mark.parametrize(
    ("heading", "line"),
    [
        ("angle,time,remarks", "{1},09:58:0{0},checked"),
        ("time,remarks,Angle (deg)", '2024-01-31 09:58:0{0},"good, 3 more",{1}'),
        ("remark;exposure;Winkel", "left side;100;{2}"),
        ("", "09:58:0{0} {1} as it was planned"),
        ("", "ok,{1}"),
        ("", "{0}.000e+00 {1}"),
        ('"view","angle"', '"{0}","{1}"'),
        ("Tilt angles", "{0} {1}"),
        ("Proj Angle(deg)", "{0}:\t{1}"),
        ("rotation speed\ttheta\tnote", "2\t{1}°\t"),
        ("# time angle", "1{0}0.5 {1}"),
    ],
)
def test_a_list_may_have_columns_of_text(tmp_path, heading, line):
    angles = [0, 7.5, -15, 22.5]
    lines = [line.format(k, one, str(one).replace(".", ",")) for k, one in enumerate(angles)]
    (tmp_path / "a.txt").write_text("\n".join([heading, *lines]))
    assert read_view_table(tmp_path / "a.txt").angles()[0].tolist() == angles


def test_a_bad_angle_is_named_and_its_line_is_not_dropped(tmp_path):
    (tmp_path / "a.csv").write_text("file,angle\np0.tif,n/a\np1.tif,7.5\np2.tif,15\np3.tif,22.5")
    with pytest.raises(InputError, match=r"line 2.*n/a"):
        read_view_table(tmp_path / "a.csv").angles()


@pytest.mark.parametrize(
    ("heading", "line", "last"),
    [
        ("view,angle", "{0},{1}", "total,165"),
        ("view;angle", "{0};{1}", "yhteensä;165"),
        ("view,angle", "{0},{1}", ",165"),
        ("view angle", "{0} {1}", "Total: 165"),
        ("file,angle", "p{0}.tif,{1}", "range,165"),
        ("remark,angle", "ok,{1}", "Grand total,165"),
        ("angle,remark", "{1},ok", "165,mean"),
        ("", "{1}", "11 views"),
        ("", "{1}", "825"),  # their sum
        ("11 projections", "{1}", ""),
    ],
)
def test_a_total_does_not_stand_in_for_a_lost_angle(tmp_path, heading, line, last):
    lines = [heading, *(line.format(view, 15.0 * view) for view in range(11)), last]
    (write(tmp_path, "p{}".format) / "angles.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"line {13 if last else 1} .* a total or a title"):
        recorded(tmp_path, **PLAIN)


def test_a_total_is_no_angle_in_a_list_on_one_line(tmp_path):
    (tmp_path / "a.txt").write_text("angles 0 45 90 135 total 180")
    with pytest.raises(InputError, match="a total"):
        read_view_table(tmp_path / "a.txt").angles()


def test_two_columns_of_angles_are_not_guessed_between(tmp_path):
    (tmp_path / "a.csv").write_text("set angle,read angle\n0.0,0.1\n7.5,7.4\n15.0,15.2")
    with pytest.raises(InputError, match="2 columns"):
        read_view_table(tmp_path / "a.csv").angles()


@pytest.mark.parametrize("name", ["run/metadata/tilts/data", "motors/StageTiltReadback"])
@pytest.mark.parametrize("data", ["run/data", "exchange/data", "entry/instrument/detector/data"])
def test_the_one_array_that_is_named_for_angles_is_used(tmp_path, name, data):
    items = {data: np.ones((12, 5, 8)), "run/detector_tilt_error": ANGLES / 9}
    if data.startswith("entry"):
        items["entry/instrument/detector/image_key"], name = np.zeros(12), f"entry/{name}"
    path = write_hdf5(tmp_path / "a.h5", items | {name: ANGLES[:, None]})
    assert recorded(path, **PLAIN).scanner.angles_deg == tuple(ANGLES)
