"""Lets an exported model serve as weights, so that none is stored twice.

The graph holds nearly every tensor under its own name. A record in the metadata has the rest.
"""

import base64
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load, save
from torch import Tensor

from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import SETTINGS_KEY, load_model, metadata, set_metadata
from ihqsp.engine.onnx_schema import GraphProto, ModelProto, TensorProto

WEIGHTS_KEY = "ihqsp.weights"
PREFIX = "model."  # of the model's tensors, in a graph and in a weights file


def add_record(model: ModelProto, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Keep the header, and the tensors that the exporter has folded, merged or dropped."""
    kept = dict(_named_tensors(model.graph))
    rest = {
        name: tensor
        for name, tensor in tensors.items()
        if name not in kept or not torch.equal(kept[name], tensor)
    }
    record = {
        "header": header,
        "tensors": base64.b64encode(save(rest)).decode(),
        "crc32": _checksum(header, tensors),
    }
    set_metadata(model, {WEIGHTS_KEY: json.dumps(record)})


def read_from_graph(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and the tensors that were exported, bit for bit."""
    model = load_model(path)
    entries, fix = metadata(model), "give the .safetensors file that it was exported from"
    if json.loads(entries.get(SETTINGS_KEY, "{}")).get("precision", "fp32") != "fp32":
        raise InputError(f"{path} has rounded weights; give the model that was calibrated")
    if WEIGHTS_KEY not in entries:
        raise InputError(
            f"{path} lacks some weights, being exported before release 0.3.0 or with fewer "
            f"stages than were trained; {fix}"
        )
    record = json.loads(entries[WEIGHTS_KEY])
    tensors = dict(_named_tensors(model.graph)) | load(base64.b64decode(record["tensors"]))
    if _checksum(record["header"], tensors) != record["crc32"]:
        raise InputError(f"the weights in {path} do not match their checksum; {fix}")
    return record["header"], tensors


def _named_tensors(graph: GraphProto) -> Iterator[tuple[str, Tensor]]:
    for tensor in graph.initializer:
        name = tensor.name.rpartition("/")[2]  # in a loop's body, it follows the step's name
        if name.startswith(PREFIX) and tensor.data_type == TensorProto.FLOAT:
            values = np.frombuffer(tensor.raw_data, "<f4").reshape(tensor.dims)
            yield name, torch.tensor(values)
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from _named_tensors(attribute.g)


def _checksum(header: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    checksum = zlib.crc32(json.dumps(header).encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].numpy().tobytes(), checksum)
    return f"{checksum:08x}"
