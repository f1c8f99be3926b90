"""Device times on ONNX Runtime's CUDA provider, whose own profiler times only the launches.

The graph is cut into its steps. They run in turn on one stream, with CUDA events between them.
"""

import functools
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import onnx
from cuda.bindings import driver

from ihqsp.engine.backends import cuda_session
from ihqsp.engine.backends.base import NodeTime, step_times
from ihqsp.engine.backends.gpu_driver import call
from ihqsp.engine.backends.ort import onnxruntime
from ihqsp.engine.graph import INPUT, OUTPUT
from ihqsp.engine.kernels import Floats


@functools.cache
def _primary_context() -> Any:
    call(driver.cuInit, 0)
    return call(driver.cuDevicePrimaryCtxRetain, call(driver.cuDeviceGet, 0))


@contextmanager
def _on_gpu() -> Iterator[None]:
    call(driver.cuCtxPushCurrent, _primary_context())
    try:
        yield
    finally:
        call(driver.cuCtxPopCurrent)


@functools.cache
def _stream() -> Any:
    """Never destroyed, because it must outlive every session that was given it."""
    return call(driver.cuStreamCreate, 0)


@dataclass
class _Step:
    name: str
    nodes: list[onnx.NodeProto]
    inputs: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    session: Any = None


def _cut(graph: onnx.GraphProto) -> list[_Step]:
    steps = [
        _Step(name, list(nodes))
        for name, nodes in itertools.groupby(graph.node, lambda node: node.name.rpartition("/")[0])
    ]
    constants = {tensor.name for tensor in graph.initializer} | {""}
    wanted = {OUTPUT}
    for step in reversed(steps):
        made = {name for node in step.nodes for name in node.output}
        step.outputs = sorted(made & wanted)
        step.inputs = sorted(
            {name for node in step.nodes for name in node.input} - made - constants
        )
        wanted.update(step.inputs)
    return [step for step in steps if step.outputs]


class StepTimer:
    def __init__(self, graph: onnx.ModelProto) -> None:
        self._graph = graph
        self._steps = _cut(graph.graph)
        self._options = onnxruntime.RunOptions()
        self._options.add_run_config_entry("disable_synchronize_execution_providers", "1")

    def _open(self, step: _Step, values: dict[str, Any]) -> Any:
        """A step's session. Earlier steps must have run, to show the types of its inputs."""
        used = {name for node in step.nodes for name in node.input}
        inputs = [
            onnx.helper.make_tensor_value_info(name, value.element_type(), value.shape())
            for name, value in ((name, values[name]) for name in step.inputs)
        ]
        outputs = [onnx.ValueInfoProto(name=name) for name in step.outputs]
        constants = [tensor for tensor in self._graph.graph.initializer if tensor.name in used]
        piece = onnx.helper.make_model(
            onnx.helper.make_graph(step.nodes, step.name, inputs, outputs, constants),
            opset_imports=self._graph.opset_import,
            ir_version=self._graph.ir_version,
        )
        return cuda_session.open_session(piece, int(_stream()))

    def _enqueue(self, step: _Step, values: dict[str, Any]) -> Any:
        step.session = step.session or self._open(step, values)
        binding = step.session.io_binding()
        for name in step.inputs:
            binding.bind_ortvalue_input(name, values[name])
        for name in step.outputs:
            binding.bind_output(name, cuda_session.DEVICE)
        step.session.run_with_iobinding(binding, self._options)
        values.update(zip(step.outputs, binding.get_outputs(), strict=True))
        return binding  # the outputs live only as long as it does

    def run(self, sinogram: Any) -> tuple[Floats, list[NodeTime]]:
        """Reconstruct the sinograms in an OrtValue on the device."""
        values, bindings, events = {INPUT: sinogram}, [], []

        def mark() -> None:
            events.append(call(driver.cuEventCreate, 0))
            call(driver.cuEventRecord, events[-1], _stream())

        with _on_gpu():
            try:
                mark()
                for step in self._steps:
                    bindings.append(self._enqueue(step, values))
                    mark()
                call(driver.cuStreamSynchronize, _stream())
                ends_s = [call(driver.cuEventElapsedTime, events[0], end) / 1000 for end in events]
            finally:
                for event in events:
                    driver.cuEventDestroy(event)
            image = values[OUTPUT].numpy().copy()
        return image, step_times([step.name for step in self._steps], ends_s)
