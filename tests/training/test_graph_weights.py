import base64
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load

from ihqsp import InputError
from ihqsp.engine.graph import SETTINGS_KEY, load_model, metadata, seal, set_metadata
from ihqsp.runtime.methods import LEARNED_METHODS, model_path
from ihqsp.training.graph_weights import WEIGHTS_KEY, add_record
from ihqsp.training.train import main
from ihqsp.training.weights import contents, read_weights

NET_LITE = model_path("net-lite")


@pytest.mark.parametrize("is_cone", [False, True])
@pytest.mark.parametrize("method", LEARNED_METHODS)
def test_a_shipped_model_stores_again_only_what_export_folds(method, is_cone):
    path = model_path(method, is_cone)
    model, notes, _ = read_weights(path)
    assert model.architecture.cone == is_cone and "config" in notes
    rest = load(base64.b64decode(json.loads(metadata(load_model(path))[WEIGHTS_KEY])["tensors"]))
    assert all(".tail." in name or name == "model.schedule" for name in rest)


def test_a_tensor_that_the_graph_holds_changed_is_recorded(tmp_path):
    graph, (model, notes, _) = load_model(NET_LITE), read_weights(NET_LITE)
    model.networks[0].head.bias.data += 1
    add_record(graph, *contents(model, notes))
    (tmp_path / "m.onnx").write_bytes(graph.SerializeToString())
    recovered = read_weights(tmp_path / "m.onnx")[0]
    torch.testing.assert_close(recovered.state_dict(), model.state_dict(), rtol=0, atol=0)


def change_a_weight(graph):
    tensor = next(one for one in graph.graph.initializer if one.name.endswith("head.bias"))
    tensor.raw_data = np.ones(tensor.dims, np.float32).tobytes()
    seal(graph)


def replacing(key, old, new):
    return lambda graph: set_metadata(graph, {key: metadata(graph)[key].replace(old, new)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (change_a_weight, "do not match their checksum"),
        (replacing(WEIGHTS_KEY, '"alpha": 0.3', '"alpha": 0.4'), "do not match their checksum"),
        (replacing(WEIGHTS_KEY, '"tensors": "', '"tensors": "AAAA'), "does not hold ihqsp weights"),
        (replacing(WEIGHTS_KEY, "{", ""), "does not hold ihqsp weights"),
        (replacing(SETTINGS_KEY, "fp32", "int8"), "the model that was calibrated"),
    ],
)
def test_a_model_that_cannot_give_its_exact_weights_is_refused(change, message, tmp_path):
    graph = load_model(NET_LITE)
    change(graph)
    (tmp_path / "m.onnx").write_bytes(graph.SerializeToString())
    with pytest.raises(InputError, match=message):
        read_weights(tmp_path / "m.onnx")


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("training/shipped/net-cone.safetensors", r"give .*models/net-cone\.onnx"),
        ("tests/releases/0.2.0/unet.onnx", "give the .safetensors file"),
    ],
)
def test_what_release_0_2_0_had_says_what_to_give(path, message):
    with pytest.raises(InputError, match=message):
        read_weights(Path(__file__).parents[2] / path)


def test_training_starts_from_an_exported_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.toml").write_text("phases = []\n")
    assert main(["--phantoms", "--config", "c.toml", "--init", str(NET_LITE), "-o", "w"]) == 0
    written, shipped = (read_weights(path)[0].state_dict() for path in (Path("w"), NET_LITE))
    torch.testing.assert_close(written, shipped, rtol=0, atol=0)
