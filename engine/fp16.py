"""Lowers convolutions to FP16 with explicit casts."""

from collections.abc import Collection

import numpy as np
import onnx
from onnx import TensorProto

from ihqsp.engine.graph_rewrite import Rewrite

# Operators that stay in FP16 when all their data are, and how many of their first inputs are data.
_FOLLOWERS = {"Relu": 1, "Resize": 1, "Add": 2}


def to_fp16(model: onnx.ModelProto, layers: Collection[str]) -> onnx.ModelProto:
    rewrite = Rewrite(model)
    halves: dict[str, str] = {}  # tensors that are computed in FP16, by their FP32 name
    cast_back: set[str] = set()

    def as_half(node: onnx.NodeProto, name: str) -> str:
        if name in halves:
            return halves[name]
        return rewrite.add(node, "Cast", [name], f"{node.name}.input.fp16", to=TensorProto.FLOAT16)

    def as_float(node: onnx.NodeProto, name: str) -> str:
        if name in halves and name not in cast_back:
            cast_back.add(name)
            rewrite.add(node, "Cast", [halves[name]], name, to=TensorProto.FLOAT)
        return name

    for node in model.graph.node:
        data = node.input[: _FOLLOWERS.get(node.op_type, 0)]
        if node.name in layers:
            source, *weights = node.input
            inputs = [as_half(node, source), *(_half_weights(rewrite, name) for name in weights)]
        elif data and all(name in halves for name in data):
            inputs = [halves.get(name, name) for name in node.input]
        else:
            rewrite.keep(node, [as_float(node, name) for name in node.input], node.output)
            continue
        halves[node.output[0]] = f"{node.output[0]}.fp16"
        rewrite.keep(node, inputs, [halves[node.output[0]]])
    as_float(model.graph.node[-1], model.graph.output[0].name)
    return rewrite.finish()


def _half_weights(rewrite: Rewrite, name: str) -> str:
    with np.errstate(over="ignore"):  # the measure of quality rejects such a layer
        return rewrite.constant(f"{name}.fp16", rewrite.values(name).astype(np.float16))
