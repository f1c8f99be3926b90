"""Lowers convolutions to INT8 with explicit, symmetric QuantizeLinear and DequantizeLinear."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np
import onnx

from ihqsp.engine.graph_rewrite import Rewrite

LARGEST_ACTIVATION = 127
# Without VNNI, x86 adds two products of a byte and a weight in 16 bits: 2 · 255 · 64 just fits.
LARGEST_WEIGHT = 64


def to_int8(
    model: onnx.ModelProto, layers: Collection[str], limits: Mapping[str, float]
) -> onnx.ModelProto:
    """Round each layer's input and weights. Biases and the skip connections stay in FP32.

    Outputs are rounded too, since ONNX Runtime has no integer kernel with a float result.
    """
    rewrite = Rewrite(model)
    readers = defaultdict(list)
    for node in model.graph.node:
        for name in node.input:
            readers[name].append(node)

    def round_trip(node: onnx.NodeProto, source: str, like: str, output: str | None = None) -> str:
        """Round `source` to the integers that span the range of the tensor `like`."""
        step = np.array(limits[like] / LARGEST_ACTIVATION, np.float32)
        grid = [
            rewrite.constant(f"{like}.scale", step),
            rewrite.constant("int8.zero", np.array(0, np.int8)),
        ]
        integers = rewrite.add(node, "QuantizeLinear", [source, *grid])
        return rewrite.add(node, "DequantizeLinear", [integers, *grid], output)

    for node in model.graph.node:
        if node.name not in layers:
            rewrite.keep(node, node.input, node.output)
            continue
        source, weights, *bias = node.input
        inputs = [round_trip(node, source, source), _weights(rewrite, node, weights), *bias]
        result = like = node.output[0]
        if len(readers[result]) > 1:
            # It starts a skip connection, which carries the image and so needs every bit.
            rewrite.keep(node, inputs, [result])
            continue
        if any(reader.op_type == "Relu" for reader in readers[result]):
            like = readers[result][0].output[0]  # negative values need no room
        rewrite.keep(node, inputs, [f"{result}.unrounded"])
        round_trip(node, f"{result}.unrounded", like, result)
    return rewrite.finish()


def _weights(rewrite: Rewrite, node: onnx.NodeProto, name: str) -> str:
    """Each output channel has a scale of its own."""
    weights = rewrite.values(name)
    largest = np.abs(weights).max((1, 2, 3))
    scales = np.where(largest > 1e-20, largest / LARGEST_WEIGHT, 1e-6).astype(np.float32)
    integers = np.rint(weights / scales[:, None, None, None]).astype(np.int8)
    inputs = [
        rewrite.constant(f"{name}.int8", integers),
        rewrite.constant(f"{name}.scale", scales),
        rewrite.constant(f"{name}.zero", np.zeros(len(scales), np.int8)),
    ]
    return rewrite.add(node, "DequantizeLinear", inputs, axis=0)
