"""Lowers convolutions to FP16 with explicit casts."""

from collections.abc import Collection

import numpy as np
import onnx
from onnx import TensorProto

from ihqsp.calibration.rewrite import Rewrite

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


def with_true_rounding(model: onnx.ModelProto) -> onnx.ModelProto:
    """A model for measuring, which rounds every FP16 tensor, and overflows, as a GPU does.

    A CPU without FP16 arithmetic computes such nodes in FP32, and that would flatter the model.
    """
    rewrite = Rewrite(model)
    weights = {one.name for one in model.graph.initializer if one.data_type == TensorProto.FLOAT16}
    for node in model.graph.node:
        result = node.output[0]
        if not result.endswith(".fp16"):
            rewrite.keep(node, node.input, node.output)
            continue
        inputs = [
            rewrite.constant(f"{name}.fp32", rewrite.values(name).astype(np.float32))
            if name in weights
            else name
            for name in node.input
        ]
        half = f"{result}.raw"
        rewrite.keep(node, inputs, [half])
        if node.op_type != "Cast":
            half = rewrite.add(node, "Cast", [half], to=TensorProto.FLOAT16)
        rewrite.add(node, "Cast", [half], result, to=TensorProto.FLOAT)
    return rewrite.finish()
