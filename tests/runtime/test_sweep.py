import base64
import io
import re

import numpy as np
import pytest
from PIL import Image

import ihqsp
from tests.commands import run
from tests.runtime.small_cone import CONE, EGG, projections_of
from tests.small_scan import SCANNER, disc_sinogram, disc_stack

STACK = np.stack([disc_sinogram(0.01 * k, offset_cells=2) for k in (1, 2, 3)])


def test_each_panel_is_the_middle_slice_with_that_value(tmp_path):
    options = {"scanner": SCANNER, "method": "net-fast"}
    sweep = ihqsp.reconstruct(STACK, sweep="center=32:34:0.5", output=tmp_path / "a.png", **options)
    assert [*sweep.results] == [f"center = {x}" for x in (32.0, 32.5, 33.0, 33.5, 34.0)]
    assert min(sweep.results, key=lambda one: sweep.results[one].residual) == "center = 33.5"
    expected = ihqsp.reconstruct(STACK, center=33.5, slices=1, **options).image
    np.testing.assert_array_equal(sweep.results["center = 33.5"].image, expected)
    sheet = np.asarray(Image.open(tmp_path / "a.png"), float)
    first, fourth = sheet[44:556, 12:524], sheet[600:1112, 12:524]
    enlarged = np.asarray(Image.fromarray(expected).resize((512, 512), Image.Resampling.BOX))
    assert np.corrcoef([x.ravel() for x in (enlarged, fourth, first)])[0].argsort().tolist() == [
        2,
        1,
        0,
    ]


@pytest.mark.parametrize(
    ("sweep", "status", "words"),
    [
        ("method=fbp,net-fast --strength 2", 0, "method = net-fast"),
        ("center_offset_cells=0,3 --center 33", 2, "gives the same image"),
        ("reverse=off,on", 0, "reverse = on"),
        ("arc_deg=170:190:10", 0, "arc_deg = 190"),
        ("center=34:33:-1", 0, "center = 33"),
        ("centre=1:2", 2, "should name an option"),
        ("center=1:2:0", 2, "a range such as"),
        ("center=2:1", 2, "1 to 36 values"),
        ("center=0:60:1e-9", 2, "1 to 36 values"),
        ("strength=0:1", 2, "strength must be"),
        ("center=33 -o a.npy", 2, "PNG"),
    ],
)
def test_the_command(tmp_path, monkeypatch, capsys, sweep, status, words):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", STACK)
    SCANNER.save("s.toml")
    assert run(f"ihqsp-infer a.npy --scanner s.toml --method fbp --sweep {sweep}") == status
    assert words in "".join(capsys.readouterr())
    assert (tmp_path / "a_sweep.png").exists() == (status == 0)


def test_a_notebook_shows_a_picture_and_a_summary(tmp_path):
    def picture_in(thing):
        stored = re.search(r"base64,([^\"]+)", thing._repr_html_())[1]
        return Image.open(io.BytesIO(base64.b64decode(stored)))

    result = ihqsp.reconstruct(projections_of(EGG), scanner=CONE, method="fbp")
    result.messages.append(ihqsp.Message("<script>"))
    assert picture_in(result).width > 1500 and "<script>" not in result._repr_html_()
    assert repr(result).startswith("<Result: 48 slices of 1 mm, 32 x 32 pixels of 1 mm, fbp")
    with ihqsp.open_scan(disc_stack(3), scanner=SCANNER) as scan:
        assert np.ptp(picture_in(scan).crop((12, 44, 524, 556))) == 255
    assert "3 slices x 48 views x 64 cells" in scan._repr_html_()
