"""An ONNX graph with no loops, as a list of calls to PyTorch and to our kernels."""

import os
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import onnx
import torch
from onnx import numpy_helper
from torch import Tensor

from ihqsp.engine import progress
from ihqsp.engine.backends.gpu_graph import attributes_of
from ihqsp.engine.backends.torch_operators import Function, layout_for, translate
from ihqsp.engine.graph import INPUT, OP_DOMAIN, OUTPUT
from ihqsp.engine.torch_kernels import Kernel, kernel_on

_FIRST_PROCESS = os.getpid()


class _Call(NamedTuple):
    step: str
    function: Function
    inputs: list[str]
    output: str
    last_uses: Sequence[str] = ()


class Program:
    """What does not depend on the sinogram is computed once, as it loads."""

    def __init__(self, model: onnx.ModelProto, device: torch.device, threads: int) -> None:
        _leave_parents_threads(device)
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
        _leave_parents_threads(sinograms.device)
        is_cpu = sinograms.device.type == "cpu"  # a GPU's calls only queue their work
        part = progress.part if is_cpu else _no_part
        with part(0, 1):
            return _run(self._calls, {**self._constants, INPUT: sinograms}, begin, part)[OUTPUT]


def _no_part(start: float, stop: float) -> AbstractContextManager[None]:
    return nullcontext()


def _leave_parents_threads(device: torch.device) -> None:
    """In a forked child, OpenMP would wait for ever for the threads that PyTorch had started."""
    if device.type == "cpu" and os.getpid() != _FIRST_PROCESS:
        torch.set_num_threads(1)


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
    calls: Sequence[_Call],
    values: dict[str, Tensor],
    begin: Callable[[str], None] | None = None,
    part: Callable[[float, float], AbstractContextManager[None]] = _no_part,
) -> dict[str, Tensor]:
    step = None
    for index, call in enumerate(calls):
        if begin and call.step != step:
            begin(step := call.step)
        with part(index / len(calls), (index + 1) / len(calls)):
            values[call.output] = call.function(*(values[name] for name in call.inputs))
        for name in call.last_uses:
            del values[name]
    return values
