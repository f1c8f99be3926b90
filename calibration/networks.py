"""Finds each stage's network in a graph, and runs it alone."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

import onnx
from onnx import helper

from ihqsp.engine.backends.ort import onnxruntime, session_options
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.profiling import step_of


def convolutions(model: onnx.ModelProto) -> list[onnx.NodeProto]:
    """The layers that may be lowered."""
    return [
        node
        for node in model.graph.node
        if node.op_type == "Conv" and re.fullmatch(r"stage\d+/network", step_of(node.name))
    ]


def split_networks(model: onnx.ModelProto) -> list[onnx.ModelProto]:
    """A model for each stage, from its first convolution to its last.

    Its inputs are the image's blocks, and then any features that it recalls from the stage before.
    """
    nodes, networks = list(model.graph.node), []
    places = {node.name: place for place, node in enumerate(nodes)}
    for step, layers in groupby(convolutions(model), lambda layer: step_of(layer.name)):
        within = [places[layer.name] for layer in layers]
        body = nodes[within[0] : within[-1] + 1]
        used = dict.fromkeys(name for node in body for name in node.input if name)
        constants = [tensor for tensor in model.graph.initializer if tensor.name in used]
        own = {*(tensor.name for tensor in constants), *(node.output[0] for node in body)}
        graph = helper.make_graph(
            body,
            step,
            [_declared(name) for name in used if name not in own],
            [_declared(body[-1].output[0])],
            constants,
        )
        networks.append(
            helper.make_model(graph, opset_imports=model.opset_import, ir_version=model.ir_version)
        )
    return networks


class Probe:
    """Runs a model node by node, as it is written, and returns the tensors that are named."""

    def __init__(self, model: onnx.ModelProto, tensors: Iterable[str], threads: int) -> None:
        opened = onnx.ModelProto()
        opened.CopyFrom(model)
        self._inputs, self._tensors = inputs_of(model), list(tensors)
        del opened.graph.output[:]
        opened.graph.output.extend(_declared(name) for name in self._tensors)
        options = session_options(threads)
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        self._session = onnxruntime.InferenceSession(
            opened.SerializeToString(), options, ["CPUExecutionProvider"]
        )

    def __call__(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """`values` holds the model's inputs by name, and may hold more."""
        results = self._session.run(self._tensors, {name: values[name] for name in self._inputs})
        return dict(zip(self._tensors, results, strict=True))


def input_probe(model: onnx.ModelProto, networks: Sequence[onnx.ModelProto], threads: int) -> Probe:
    """Gives what each network sees of a sinogram."""
    return Probe(model, (name for network in networks for name in inputs_of(network)), threads)


def inputs_of(model: onnx.ModelProto) -> list[str]:
    return [value.name for value in model.graph.input]


def _declared(name: str) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None)
