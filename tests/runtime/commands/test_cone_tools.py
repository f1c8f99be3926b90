"""`simulate`, `demo` and `bench` with a cone beam."""

import json
import re
import shlex
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

from ihqsp import Projector, Scanner
from ihqsp.runtime.commands import infer
from ihqsp.runtime.commands.main import main
from tests.small_scan import names_in

CONE = Scanner(
    beam="cone-flat",
    source_to_center_mm=200,
    source_to_detector_mm=300,
    views=48,
    detector_cells=64,
    detector_rows=40,
    cell_mm=1.5,
    center_offset_cells=1.3,
    center_offset_rows=-2.2,
    image_size=48,
    image_slices=16,
    slice_mm=1.5,
)
GIVEN = ["--scanner", "cone.toml"]


@pytest.fixture(autouse=True)
def in_a_folder_with_the_scanner(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CONE.save("cone.toml")


def test_the_command_that_simulate_prints_reconstructs_the_truth(capsys):
    flags = ["--noise", "none", "--views", "90", "--truth", "t.npy", "-o", "my scan.npy"]
    assert main(["simulate", *GIVEN, *flags]) == 0
    assert Scanner.load("my scan_scanner.toml") == CONE.replace(views=90)
    _, *words = shlex.split(capsys.readouterr().out.partition("run: ")[2])
    assert infer.main([*words, "--method", "fbp", "-o", "volume.npy"]) == 0
    volume, truth = np.load("volume.npy"), np.load("t.npy")
    assert np.linalg.norm(volume - truth) < 0.15 * np.linalg.norm(truth)
    assert np.linalg.norm(volume - truth) < 0.6 * np.linalg.norm(volume[::-1] - truth)


def test_simulate_runs_again_from_the_scanner_that_it_wrote():
    assert main(["simulate", "shepp-logan", "--cone", "--views", "2"]) == 0
    first = np.load("sinogram.npy")
    assert main(["simulate", "shepp-logan", "--scanner", "sinogram_scanner.toml"]) == 0
    assert np.array_equal(np.load("sinogram.npy"), first)


def test_a_users_volume_keeps_the_shape_of_the_scanners_voxels(capsys):
    """Twice as fine as the grid, and one and a half times as long."""
    CONE.replace(center_offset_slices=2).save("cone.toml")
    np.save("volume.npy", np.full((48, 96, 96), 0.01, np.float32))
    assert main(["simulate", "volume.npy", *GIVEN, "--noise", "none", "--truth", "t.nii"]) == 0
    assert "48 slices span 36 mm" in capsys.readouterr().err
    longer = CONE.replace(image_slices=24, center_offset_slices=2)
    expected = Projector(longer).forward(np.full(longer.image_shape, 0.01))
    assert np.linalg.norm(np.load("sinogram.npy") - expected) < 0.01 * np.linalg.norm(expected)
    assert nibabel.load("t.nii").header.get_zooms() == (0.5, 0.5, 0.75)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["simulate", "slice.npy"], "scans a volume"),
        (["simulate", "--save-scanner", "cone.toml"], "overwrite the input"),
        (["simulate", "--save-scanner", "nowhere/cone.toml"], "no folder"),
        (["bench", "--batch", "2"], "Leave out --batch"),
    ],
)
def test_what_a_cone_cannot_do_is_refused(words, cause, capsys):
    np.save("slice.npy", np.ones((48, 48)))
    assert main([*words, *GIVEN]) == 2
    assert cause in capsys.readouterr().err
    assert names_in() == ["cone.toml", "slice.npy"]


def test_the_demo_shows_three_cuts_in_their_true_shape(capsys):
    assert main(["simulate", *GIVEN, "--truth", "t.npy"]) == 0
    assert main(["demo", *GIVEN, "--method", "fbp"]) == 0
    assert float(re.search(r"([\d.]+) dB by FDK", capsys.readouterr().out)[1]) > 20
    truth, sheet = np.load("t.npy"), np.asarray(Image.open("demo.png"), float)
    assert sheet.shape == (43 + 432 + 2 * (3 + 216), 3 * 435 - 3)  # 48 mm wide, and 24 mm high
    for top, height, cut in (
        (43, 432, truth[8]),
        (478, 216, truth[::-1, 24]),
        (697, 216, truth[::-1, :, 24]),
    ):
        rows = top + ((np.arange(len(cut)) + 0.5) * height / len(cut)).astype(int)
        expected = np.minimum(255 * cut / (0.85 * truth.max()), 255)
        assert np.abs(sheet[rows, 4:432:9] - expected)[3:].max() < 1  # below the cut's name


def test_bench_counts_the_slices_of_the_volume(capsys):
    assert main(["bench", *GIVEN, "--method", "fbp", "--json", "b.json"]) == 0
    result = json.loads(Path("b.json").read_text())
    assert result["slices_per_s"] == pytest.approx(5 * 16 * 1000 / sum(result["calls_ms"]))
    assert "40 rows x 48 views x 64 cells, 16 x 48 x 48 voxels" in capsys.readouterr().out
