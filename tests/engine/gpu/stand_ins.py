"""Swaps plugin nodes for standard ones of the same shapes."""

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ihqsp.engine.graph import is_cone_model


def with_stand_ins(model):
    """A custom node becomes a ramp times the means of its inputs, so none is optimised away."""
    result = onnx.ModelProto()
    result.CopyFrom(model)
    graph = result.graph
    shapes = {one.name: one.type.tensor_type.shape.dim for one in graph.value_info}
    axes = np.arange(0 if is_cone_model(model) else 1, 4, dtype=np.int64)
    graph.initializer.append(numpy_helper.from_array(axes, "slice_axes"))
    del graph.node[:]
    for node in model.graph.node:
        if node.domain != "ihqsp":
            graph.node.append(node)
            continue
        (output,) = node.output
        shape = [axis.dim_value or 1 for axis in shapes[output]]
        ramp = np.linspace(0, 1, np.prod(shape), dtype=np.float32).reshape(shape)
        graph.initializer.append(numpy_helper.from_array(ramp, f"{output}.ramp"))
        means = [f"{output}.mean{index}" for index in range(len(node.input))]
        for name, mean in zip(node.input, means, strict=True):
            graph.node.append(helper.make_node("ReduceMean", [name, "slice_axes"], [mean]))
        graph.node.append(helper.make_node("Sum", means, [f"{output}.sum"]))
        graph.node.append(helper.make_node("Mul", [f"{output}.sum", f"{output}.ramp"], [output]))
    return result
