"""Moves each network of a cone-beam graph into a Scan over chunks of slices.

The features of a whole volume would take some thirty times its memory.
"""

from collections import Counter

import onnx
from onnx import helper

CHUNK_MARK, GATHER_MARK = "Chunk", "GatherChunks"


def fold_into_scans(graph: onnx.GraphProto) -> None:
    """The body of a Scan is all that depends on a `CHUNK_MARK`, up to the next `GATHER_MARK`."""
    uses = Counter(name for node in graph.node for name in node.input)
    kept: list[onnx.NodeProto] = []
    body: list[onnx.NodeProto] = []
    inside: set[str] = set()
    for node in graph.node:
        if node.op_type == CHUNK_MARK:
            start, body, inside = node, [], set(node.output)
        elif node.op_type == GATHER_MARK:
            kept.append(_scan(start, body, node, _take_weights(graph, body, uses)))
            inside = set()
        elif inside.intersection(node.input):
            body.append(node)
            inside.update(node.output)
        else:
            kept.append(node)
    del graph.node[:]
    graph.node.extend(kept)


def _take_weights(
    graph: onnx.GraphProto, body: list[onnx.NodeProto], uses: Counter[str]
) -> list[onnx.TensorProto]:
    """A runtime reorders a convolution's weights only if they are in its own graph."""
    own = Counter(name for node in body for name in node.input)
    prefix, weights = body[0].name.rpartition("/")[0], []
    for tensor in [one for one in graph.initializer if one.name in own]:
        name = tensor.name
        weights.append(onnx.TensorProto())
        weights[-1].CopyFrom(tensor)
        weights[-1].name = f"{prefix}/{name}"
        for node in body:
            node.input[:] = [weights[-1].name if one == name else one for one in node.input]
        uses[name] -= own[name]
        if not uses[name]:
            graph.initializer.remove(tensor)
    return weights


def _scan(
    start: onnx.NodeProto,
    body: list[onnx.NodeProto],
    end: onnx.NodeProto,
    weights: list[onnx.TensorProto],
) -> onnx.NodeProto:
    indices = helper.make_tensor_value_info(start.output[0], onnx.TensorProto.INT64, [None, None])
    images = helper.make_tensor_value_info(end.input[0], onnx.TensorProto.FLOAT, [None] * 4)
    name = end.name.replace(GATHER_MARK, "Scan")
    loop = helper.make_graph(body, f"{name}/body", [indices], [images], weights)
    return helper.make_node("Scan", start.input, end.output, name, body=loop, num_scan_inputs=1)
