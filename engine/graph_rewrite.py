"""Builds a changed copy of a graph, node by node."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper


class Rewrite:
    def __init__(self, model: onnx.ModelProto) -> None:
        self._model = model
        self._taken = {node.name for node in model.graph.node}
        self._numbers = count(len(self._taken))
        self._nodes: list[onnx.NodeProto] = []
        self._constants = {tensor.name: tensor for tensor in model.graph.initializer}

    def values(self, name: str) -> np.ndarray:
        return numpy_helper.to_array(self._constants[name])

    def constant(self, name: str, values: np.ndarray) -> str:
        """Stages that ask for the same name share one copy."""
        if name not in self._constants:
            self._constants[name] = numpy_helper.from_array(values, name)
        return name

    def keep(self, node: onnx.NodeProto, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        copy = onnx.NodeProto()
        copy.CopyFrom(node)
        copy.input[:], copy.output[:] = inputs, outputs
        self._nodes.append(copy)

    def add(
        self,
        beside: onnx.NodeProto,
        op_type: str,
        inputs: Sequence[str],
        output: str | None = None,
        **attributes: Any,
    ) -> str:
        """Append a node to the step of `beside`, and return its output."""
        step = beside.name.rpartition("/")[0]
        names = (f"{step}/{op_type}_{number}" for number in self._numbers)
        name = next(name for name in names if name not in self._taken)
        output = output or f"{name}:0"
        self._nodes.append(helper.make_node(op_type, inputs, [output], name, **attributes))
        return output

    def finish(self) -> onnx.ModelProto:
        model = onnx.ModelProto()
        model.CopyFrom(self._model)
        used = {name for node in self._nodes for name in node.input}
        del model.graph.node[:], model.graph.initializer[:]
        model.graph.node.extend(self._nodes)
        model.graph.initializer.extend(
            tensor for name, tensor in self._constants.items() if name in used
        )
        return model
