"""Writes out the loops of a cone beam's graph, which run its networks on a few slices at a time.

Neither ONNX Runtime nor TensorRT can record a loop in a CUDA graph. A GPU also wants larger chunks
than a CPU's cache does.
"""

import math

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from ihqsp.engine.backends.gpu_memory import MOST_TURNS


def without_loops(model: onnx.ModelProto, slices_per_turn: int) -> onnx.ModelProto:
    """A copy that gives the same volume with no Scan."""
    flat = onnx.ModelProto()
    flat.CopyFrom(model)
    graph = flat.graph
    tables = {tensor.name: tensor for tensor in model.graph.initializer}
    del graph.node[:]
    for node in model.graph.node:
        if node.op_type == "Scan":
            turns = _regrouped(numpy_helper.to_array(tables[node.input[0]]), slices_per_turn)
            _write_out(node, turns, graph)
        else:
            graph.node.append(node)
    return flat


def _regrouped(chunks: NDArray[np.int64], slices_per_turn: int) -> list[NDArray[np.int64]]:
    """Joins neighbouring chunks. Each is [1 + neighbours, slices]."""
    indices = np.concatenate(list(chunks), axis=1)
    turns = min(math.ceil(indices.shape[1] / slices_per_turn), MOST_TURNS)
    return np.array_split(indices, turns, axis=1)


def _write_out(
    loop: onnx.NodeProto, turns: list[NDArray[np.int64]], graph: onnx.GraphProto
) -> None:
    """The result has no axis for the chunks. The Reshape after a Scan would only remove it."""
    body = helper.get_node_attr_value(loop, "body")
    graph.initializer.extend(body.initializer)
    own = {body.input[0].name, *(name for node in body.node for name in node.output)}
    results = []
    for turn, indices in enumerate(turns):
        names = {name: f"{loop.name}.{turn}.{name}" for name in own}
        graph.initializer.append(numpy_helper.from_array(indices, names[body.input[0].name]))
        for node in body.node:
            copy = graph.node.add()
            copy.CopyFrom(node)
            copy.name = f"{node.name}.{turn}"
            copy.input[:] = [names.get(name, name) for name in node.input]
            copy.output[:] = [names[name] for name in node.output]
        results.append(names[body.output[0].name])
    graph.node.append(helper.make_node("Concat", results, loop.output, loop.name, axis=0))
