"""What a GPU backend reads from a bound graph, and the form in which it runs one."""

import onnx

from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import OP_DOMAIN, is_cone_model
from ihqsp.engine.graph_steps import all_nodes
from ihqsp.engine.kernels import Attributes


def precision_of(graph: onnx.ModelProto) -> str:
    """The lowest precision that the graph computes in."""
    nodes = all_nodes(graph.graph)
    if any(node.op_type == "QuantizeLinear" for node in nodes):
        return "int8"
    casts = (a.i for node in nodes if node.op_type == "Cast" for a in node.attribute)
    return "fp16" if onnx.TensorProto.FLOAT16 in casts else "fp32"


def attributes_of(node: onnx.NodeProto) -> Attributes:
    """Those of a custom node, without the two strings that only TensorRT's parser reads."""
    values = {one.name: onnx.helper.get_attribute_value(one) for one in node.attribute}
    return {name: value for name, value in values.items() if not isinstance(value, bytes)}


def geometry_of(graph: onnx.ModelProto) -> Attributes:
    """A cone beam's graph has a fan beam's node too, for a few of its rows."""
    sign = "detector_rows" if is_cone_model(graph) else "angles_deg"
    for node in graph.graph.node:
        if node.domain == OP_DOMAIN and any(one.name == sign for one in node.attribute):
            return attributes_of(node)
    raise InputError("the model has no node that holds a scanner's geometry")


def graph_shapes(graph: onnx.ModelProto) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of the graph's input and output. An open batch counts as 1."""
    sinogram, image = (
        tuple(axis.dim_value or 1 for axis in tensors[0].type.tensor_type.shape.dim)
        for tensors in (graph.graph.input, graph.graph.output)
    )
    return sinogram, image


def with_fixed_shapes(graph: onnx.ModelProto, slices: int = 1) -> onnx.ModelProto:
    """An engine and a CUDA graph need every shape. In this copy, an open batch is `slices`."""
    fixed = onnx.ModelProto()
    fixed.CopyFrom(graph)
    for tensor in (*fixed.graph.input, *fixed.graph.output, *fixed.graph.value_info):
        for axis in tensor.type.tensor_type.shape.dim[:1]:
            axis.dim_value = axis.dim_value or slices
    return fixed
