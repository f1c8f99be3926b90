import inspect
import json
import shutil
from collections import Counter

import numpy as np
import onnx
import pytest
import torch

import ihqsp.export.graph
from ihqsp import InputError, Reconstructor, Scanner
from ihqsp.engine.graph import SETTINGS_KEY, load_model, metadata
from ihqsp.export.build import main
from ihqsp.runtime.methods import LEARNED_METHODS, model_path
from ihqsp.runtime.simulate import scan_phantom
from ihqsp.training.ops import Operators
from ihqsp.training.weights import load_weights, read_weights, shipped_weights
from tests.engine.reference import relative_error

SCANNER = Scanner(
    beam="fan-curved",
    source_to_center_mm=570,
    source_to_detector_mm=1040,
    views=31,
    detector_cells=190,
    cell_mm=5,
    center_offset_cells=1.25,
    image_size=139,
)


@pytest.fixture(scope="module")
def sinograms():
    rng = np.random.default_rng(0)
    return np.stack([scan_phantom("body", SCANNER, kind, rng)[0] for kind in ("mixed", "low-dose")])


def in_pytorch(method, sinograms, stages=None):
    with torch.no_grad():
        model = load_weights(shipped_weights(method))
        return model(torch.from_numpy(sinograms), Operators(SCANNER), stages).numpy()


@pytest.mark.parametrize("method", LEARNED_METHODS)
def test_the_shipped_graph_is_the_shipped_weights(method, sinograms):
    actual = Reconstructor(SCANNER, method)(sinograms)
    assert relative_error(actual, in_pytorch(method, sinograms)) < 1e-3
    graph = load_model(model_path(method))
    onnx.checker.check_model(graph)
    assert {opset.domain: opset.version for opset in graph.opset_import} == {"": 18, "ihqsp": 1}
    assert Counter(node.op_type for node in graph.graph.node)["CgSolve"] == (
        3 if method == "net-fast" else 6
    )
    assert b".py" not in b"".join(node.SerializeToString() for node in graph.graph.node)


def test_a_plain_graph_of_two_stages_equals_the_fused_model(sinograms, tmp_path):
    SCANNER.save(tmp_path / "scanner.json")
    path = tmp_path / "plain.onnx"
    flags = ["--k", "2", "--plain", "--method", "net-lite", "--scanner", tmp_path / "scanner.json"]
    assert main([*map(str, flags), "-o", str(path)]) == 0
    graph = load_model(path)
    counts = Counter(node.op_type for node in graph.graph.node)
    assert (counts["Project"], counts["LpProx"], counts["CgSolve"]) == (2 * 8 + 1, 2, 0)
    assert json.loads(metadata(graph)[SETTINGS_KEY])["stages"] == 2
    actual = Reconstructor(SCANNER, model=path)(sinograms)
    assert relative_error(actual, in_pytorch("net-lite", sinograms, stages=2)) < 1e-3
    with pytest.raises(InputError, match="fewer stages than were trained"):
        read_weights(path)


def test_a_graph_that_differs_from_pytorch_is_not_written(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        ihqsp.export.graph, "export_graph", lambda *_, **__: load_model(model_path("net"))
    )
    SCANNER.save(tmp_path / "scanner.json")
    flags = ["--method", "net-lite", "--scanner", tmp_path / "scanner.json"]
    assert main([*map(str, flags), "-o", str(tmp_path / "m.onnx")]) == 1
    assert "differs from PyTorch" in capsys.readouterr().err
    assert not (tmp_path / "m.onnx").exists()


def test_our_translation_has_the_argument_names_that_pytorch_2_9_matches():
    names = [one.name for one in torch.ops.aten.pixel_unshuffle.default._schema.arguments]
    assert list(inspect.signature(ihqsp.export.graph._space_to_depth).parameters) == names


def test_a_shipped_model_is_replaced_only_by_named_weights(tmp_path, monkeypatch, capsys):
    shipped = shutil.copy(model_path("net-lite"), tmp_path)
    monkeypatch.setattr("ihqsp.training.weights.model_path", lambda *_: tmp_path / "net-lite.onnx")
    assert main(["--method", "net-lite", "-o", shipped]) == 2
    assert "give them as --weights" in capsys.readouterr().err


@pytest.mark.parametrize("flags", [["--k", "0"], ["--weights", "missing"], ["-o", "/proc/m.onnx"]])
def test_bad_options_exit_with_2(flags):
    assert main(flags) == 2
