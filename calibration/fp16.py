"""Measures an FP16 model on a CPU."""

import numpy as np
import onnx
from onnx import TensorProto

from ihqsp.engine.graph_rewrite import Rewrite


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
