import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from PIL import Image

from ihqsp.engine import native
from ihqsp.runtime.commands import bench
from ihqsp.runtime.commands.main import main
from tests.small_scan import infer

pytestmark = pytest.mark.usefixtures("scan_folder")

SMALL = ["--scanner", "scanner.json"]


def test_a_simulated_scan_reconstructs_to_its_truth():
    assert main(["simulate", *SMALL, "--noise", "none", "--views", "96", "--truth", "t.npy"]) == 0
    assert np.load("sinogram.npy").shape == (96, 64)
    Path("scanner.json").write_text('{"beam": "parallel", "cell_mm": 0.5, "image_size": 48}')
    assert infer("sinogram.npy") == 0
    truth = np.load("t.npy")
    assert np.linalg.norm(np.load("sinogram_image.npy") - truth) < 0.15 * np.linalg.norm(truth)


def test_the_seed_fixes_the_noise():
    for name, seed in (("a.npy", "1"), ("b.npy", "1"), ("c.npy", "2")):
        assert main(["simulate", "shepp-logan", *SMALL, "--seed", seed, "-o", name]) == 0
    assert Path("a.npy").read_bytes() == Path("b.npy").read_bytes() != Path("c.npy").read_bytes()


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "8.png", "16.png"])
def test_a_users_image_is_scanned(name):
    np.save("a.npy", np.full((48, 48), 0.008, ">f8"))
    tifffile.imwrite("a.tif", np.full((2, 48, 48), 0.008, np.float32))
    Image.new("RGB", (48, 48), (51, 51, 51)).save("8.png")  # a fifth of white
    Image.fromarray(np.full((48, 48), 65535 // 5, np.uint16)).save("16.png")
    assert main(["simulate", name, *SMALL, "--noise", "none"]) == 0
    np.testing.assert_allclose(np.load("sinogram.npy")[..., 0, 32], 0.008 * 24, rtol=1e-4)


@pytest.mark.parametrize(
    ("image", "flags", "cause"),
    [
        (np.ones((4, 5)), [], "square"),
        (np.full((4, 4), np.nan), [], "NaN"),
        (np.full((4, 4), -1000), [], "Hounsfield"),
        (np.ones((4, 4), complex), [], "real numbers"),
        (np.full((4, 4), None), [], "cannot read"),
        (np.ones((48, 48)), ["--noise", "low-dose"], "no photon"),
        (np.ones((4, 4)), ["-o", "a.npy"], "overwrite the input"),
        (np.ones((4, 4)), ["--truth", "nowhere/t.npy"], "no folder"),
    ],
)
def test_an_image_that_cannot_be_scanned_is_refused(image, flags, cause, capsys):
    np.save("a.npy", image)
    assert main(["simulate", "a.npy", *SMALL, *flags]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("sinogram.npy").exists()


def test_the_demo_shows_the_network_nearer_the_truth_than_fbp(capsys):
    Path("scanner.json").write_text('{"beam": "parallel", "detector_cells": 128, "cell_mm": 3}')
    assert main(["demo", *SMALL, "--views", "24", "--threads", "1"]) == 0
    fbp_db, net_db = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert net_db > fbp_db + 2
    sheet = np.asarray(Image.open("demo.png"), float)[-512:]
    truth, fbp, net = (sheet[:, left : left + 512] for left in (0, 516, 1032))
    assert 0 < np.abs(net - truth).mean() < np.abs(fbp - truth).mean()


def test_info_names_the_version_the_instruction_set_and_each_backend(capsys):
    assert main(["info"]) == 0
    rows = dict(
        re.split(r" {2,}", line, maxsplit=1) for line in capsys.readouterr().out.splitlines()
    )
    assert (rows["ihqsp"], rows["instruction set"]) == (native.VERSION, native.instruction_set())
    assert rows["backend cpu"] == "usable"
    assert {"backend cuda", "backend tensorrt", "onnx"} <= set(rows)


@pytest.mark.parametrize(("budget_ms", "status"), [("99.5", 0), ("98.5", 1)])
def test_bench_reports_the_right_statistics_of_known_times(budget_ms, status, monkeypatch):
    clock = SimpleNamespace(now_s=0.0)
    times_ms = iter([700, 500, 500, *range(100, 0, -1)])

    class Scripted:
        backend, device, threads = "cpu", "cpu", 1

        def __init__(self, scanner, options):
            clock.now_s += 0.3

        def __call__(self, sinograms):
            assert sinograms.shape == (2, 48, 64)
            clock.now_s += next(times_ms) / 1000

    monkeypatch.setattr(bench, "time", SimpleNamespace(perf_counter=lambda: clock.now_s))
    monkeypatch.setattr("ihqsp.runtime.reconstructor.load_reconstructor", Scripted)
    flags = ["--runs", "100", "--batch", "2", "--json", "b.json", "--budget-ms", budget_ms]
    assert main(["bench", *SMALL, *flags]) == status
    result = json.loads(Path("b.json").read_text())
    names = ("cold_start_ms", "p50_ms", "p95_ms", "p99_ms", "slices_per_s")
    assert [result[name] for name in names] == pytest.approx([1000, 50, 95, 99, 200 / 5.05])


def test_bench_runs_a_real_method_and_records_the_machine(capsys):
    flags = ["--method", "fbp", "--threads", "1", "--runs", "3", "--json", "b.json"]
    assert main(["bench", *SMALL, *flags]) == 0
    result = json.loads(Path("b.json").read_text())
    assert (result["format_version"], result["threads"], len(result["calls_ms"])) == (1, 1, 3)
    assert 10 < result["peak_memory_mb"] < result["hardware"]["memory_mb"]
    assert f"{result['p99_ms']:.2f} ms" in capsys.readouterr().out
