"""An ONNX graph with no loops, as a list of calls to PyTorch and to our kernels."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import onnx
import torch
from onnx import numpy_helper
from torch import Tensor

from ihqsp.engine.backends.gpu_graph import attributes_of
from ihqsp.engine.backends.torch_operators import Function, layout_for, translate
from ihqsp.engine.graph import INPUT, OP_DOMAIN, OUTPUT
from ihqsp.engine.torch_kernels import Kernel, kernel_on


class _Call(NamedTuple):
    step: str
    function: Function
    inputs: list[str]
    output: str
    last_uses: Sequence[str] = ()


class Program:
    """What does not depend on the sinogram is computed once, as it loads."""

    def __init__(self, model: onnx.ModelProto, device: torch.device, threads: int) -> None:
        arrays = {one.name: numpy_helper.to_array(one) for one in model.graph.initializer}
        kernels: dict[str, Kernel] = {}  # the stages' equal nodes share one
        varying, fixed_calls, calls = {INPUT}, list[_Call](), list[_Call]()
        for node in model.graph.node:
            function: Function
            if node.domain == OP_DOMAIN:
                attributes = attributes_of(node)
                if (key := repr((node.op_type, attributes))) not in kernels:
                    kernels[key] = kernel_on(device, node.op_type, attributes, threads)
                function, inputs = kernels[key], list(node.input)
            else:
                function, inputs = translate(node, arrays)
            if varies := not varying.isdisjoint(inputs):
                varying.update(node.output)
            call = _Call(node.name.rpartition("/")[0], function, inputs, node.output[0])
            (calls if varies else fixed_calls).append(call)

        wanted = _inputs_of(calls) - varying
        values = {
            name: _on_device(torch.tensor(arrays[name], device="cpu"), device)
            for name in (wanted | _inputs_of(fixed_calls)) & arrays.keys()
        }
        self._constants = _run(_with_last_uses(fixed_calls, wanted), values)
        self._calls = _with_last_uses(calls, {OUTPUT})

    def __call__(self, sinograms: Tensor, begin: Callable[[str], None] | None = None) -> Tensor:
        """`begin` is told of each step before its first call."""
        return _run(self._calls, {**self._constants, INPUT: sinograms}, begin)[OUTPUT]


def _on_device(values: Tensor, device: torch.device) -> Tensor:
    return values.to(device, memory_format=layout_for(values.dtype, values.ndim))


def _inputs_of(calls: Sequence[_Call]) -> set[str]:
    return {name for call in calls for name in call.inputs}


def _with_last_uses(calls: Sequence[_Call], kept: Collection[str]) -> list[_Call]:
    needed, marked = set(kept), []
    for call in reversed(calls):
        marked.append(call._replace(last_uses=list(set(call.inputs) - needed)))
        needed.update(call.inputs)
    return marked[::-1]


def _run(
    calls: Sequence[_Call], values: dict[str, Tensor], begin: Callable[[str], None] | None = None
) -> dict[str, Tensor]:
    step = None
    for call in calls:
        if begin and call.step != step:
            begin(step := call.step)
        values[call.output] = call.function(*(values[name] for name in call.inputs))
        for name in call.last_uses:
            del values[name]
    return values
