import json
from pathlib import Path

import numpy as np
import onnx
import pytest

from benchmarks.precision import read_truth
from ihqsp.calibration.build import main
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import SETTINGS_KEY, load_model, metadata
from ihqsp.runtime.reconstructor import Reconstructor
from ihqsp.runtime.simulate import psnr_db, scan_image, scan_phantom
from tests.calibration.scanners import OTHER_SCANNER, SCANNER


@pytest.fixture
def folder(tmp_path, monkeypatch, scans):
    monkeypatch.chdir(tmp_path)
    SCANNER.save("scanner.json")
    np.save("scans.npy", scans[0][:4])
    np.save("truth.npy", scans[1][:4])


def build(precision, *words):
    fixed = ["--sinograms", "scans.npy", "--scanner", "scanner.json", "--threads", "1"]
    return main(["--precision", precision, *fixed, "-o", "low.onnx", *words])


def loss_db(scanner, sinograms, truth):
    scores = []
    for model in (None, "low.onnx"):
        images = Reconstructor(scanner, model=model, backend="cpu", threads=1)(sinograms)
        scores.append(np.mean([psnr_db(*pair) for pair in zip(images, truth, strict=True)]))
    return scores[0] - scores[1]


def lowered_share(model):
    """Counted from the weights' types, whatever the model says of itself."""
    types = {tensor.name: tensor.data_type for tensor in model.graph.initializer}
    weights = [node.input[1] for node in model.graph.node if node.op_type == "Conv"]
    return np.mean([types.get(name) != onnx.TensorProto.FLOAT for name in weights])


@pytest.mark.parametrize(("precision", "allowed_db"), [("fp16", 0.05), ("int8", 0.2)])
def test_the_loss_on_unseen_slices_is_small(folder, scans, capsys, precision, allowed_db):
    assert build(precision) == 0
    report = capsys.readouterr().out
    assert "2 held-out slices" in report and "ms a slice" in report
    model = load_model("low.onnx")
    assert json.loads(metadata(model)[SETTINGS_KEY])["precision"] == precision
    assert lowered_share(model) >= 0.75
    assert 0 < abs(loss_db(SCANNER, scans[0][4:], scans[1][4:])) <= allowed_db

    sinogram, truth = scan_phantom("body", OTHER_SCANNER, "mixed", np.random.default_rng(1))
    assert loss_db(OTHER_SCANNER, sinogram[None], truth[None]) <= allowed_db

    Path("low.onnx").rename("first.onnx")
    assert build(precision, "--model", "first.onnx") == 2
    assert f"is {precision} already" in capsys.readouterr().err


def test_a_model_that_fails_on_the_held_out_slice_is_not_written(folder, scans, capsys):
    """A dense implant, which only the held-out slice has, is far outside the calibrated ranges."""
    truth = scans[1][[0, 0]].copy()
    truth[1, 60:63, 60:63] = 0.4
    rng = np.random.default_rng(0)
    np.save("scans.npy", [scan_image(image, SCANNER, "none", rng) for image in truth])
    np.save("truth.npy", truth)
    assert build("int8", "--truth", "truth.npy", "--ranges", "entropy") == 1
    output = capsys.readouterr()
    assert "against truth.npy" in output.out and "nothing was written" in output.err
    assert not list(Path().glob("*.onnx"))


@pytest.mark.parametrize(
    ("slices", "words", "message"),
    [
        (lambda s: s[0], (), "at least 2 different slices"),
        (lambda s: [s[0], s[0], 0 * s[0]], (), "at least 2 different slices"),
        (lambda s: s[:3], ("--truth", "truth.npy"), "one image for each"),
        (lambda s: s[:4] / 50, ("--truth", "truth.npy"), "would hide any loss"),
        (lambda s: s, ("--ranges", "entropy"), "leave --ranges out"),
        (lambda s: s, ("--model", "truth.npy"), "export.build"),
        (lambda s: s, ("-o", "scans.npy"), "in .onnx"),
        (lambda s: s, ("-o", "missing/low.onnx"), "no folder"),
    ],
)
def test_bad_input_is_refused(folder, scans, capsys, slices, words, message):
    np.save("scans.npy", slices(scans[0]))
    assert build("fp16", *words) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().glob("*.onnx"))


def test_the_benchmark_needs_a_slice_to_calibrate_and_one_to_judge(tmp_path):
    np.savez(tmp_path / "patient.npz", hu=[[[-1000, 0], [1000, 0]]] * 3)
    np.testing.assert_allclose(read_truth(tmp_path, 2, 2), [[[0, 0.02], [0.04, 0.02]]] * 2)
    with pytest.raises(InputError, match="two slices"):
        read_truth(tmp_path, 1, 2)
