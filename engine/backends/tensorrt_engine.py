"""A loaded TensorRT engine with its pycuda buffers, stream and CUDA graph."""

import functools
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pycuda.driver as cuda
import tensorrt as trt
from cuda.bindings import driver

from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.backends.gpu_driver import CudaError, call, capture_graph
from ihqsp.engine.backends.gpu_requirements import warn_of_no_cuda_graph
from ihqsp.engine.backends.tensorrt_build import logger
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import INPUT, OUTPUT
from ihqsp.engine.kernels import Floats

_NON_BLOCKING = 1  # CU_STREAM_NON_BLOCKING: other code's default stream cannot disturb a capture


class UnreadablePlanError(InputError):
    """TensorRT will not load a plan, or has no memory for it."""


@functools.cache
def _primary_context() -> Any:
    # The CUDA runtimes inside TensorRT and the plugins use this context too.
    cuda.init()
    return cuda.Device(0).retain_primary_context()


@contextmanager
def on_gpu() -> Iterator[None]:
    """Make the GPU current in this thread. All that this module offers needs that."""
    context = _primary_context()
    context.push()
    try:
        yield
    finally:
        context.pop()


def gpu_identity() -> str:
    device = cuda.Device(0)
    major, minor = device.compute_capability()
    return f"{device.name()} (sm_{major}{minor}, driver API {cuda.get_driver_version()})"


class _LayerTimes(trt.IProfiler):
    def __init__(self, engine: Any) -> None:
        trt.IProfiler.__init__(self)
        self.nodes: list[NodeTime] = []
        # A fused layer's own name need not tell where it came from; its metadata does.
        inspector = engine.create_engine_inspector()
        description = inspector.get_engine_information(trt.LayerInformationFormat.JSON)
        self._origins = {
            layer["Name"]: found[1]
            for layer in json.loads(description).get("Layers", [])
            if isinstance(layer, dict)
            and (found := re.search(r"ONNX Layer: ([^\]]*/[^\]]*)\]", layer.get("Metadata", "")))
        }

    def report_layer_time(self, layer_name: str, ms: float) -> None:
        name = self._origins.get(layer_name)
        if name is None:  # such as "Reformatting CopyNode for Input Tensor 0 to fbp/Fbp_1"
            found = re.search(r"\w+/[\w/.]+", layer_name)
            name = found[0] if found else layer_name
        start_s = self.nodes[-1].start_s + self.nodes[-1].duration_s if self.nodes else 0.0
        self.nodes.append(NodeTime(name, start_s, ms / 1000))


class Engine:
    def __init__(
        self, plan: bytes, input_shape: tuple[int, ...], output_shape: tuple[int, ...]
    ) -> None:
        self._runtime = trt.Runtime(logger())
        self._engine = self._runtime.deserialize_cuda_engine(plan)
        if self._engine is None:
            raise UnreadablePlanError("TensorRT cannot load the engine; its log says why")
        for name, shape in ((INPUT, input_shape), (OUTPUT, output_shape)):
            if (found := tuple(self._engine.get_tensor_shape(name))) != shape:
                raise UnreadablePlanError(f"the engine's {name} has shape {found}, not {shape}")
        self._stream = cuda.Stream(_NON_BLOCKING)
        self._host_input = cuda.pagelocked_zeros(input_shape, np.float32)
        self._host_output = cuda.pagelocked_zeros(output_shape, np.float32)
        self._input = cuda.mem_alloc(self._host_input.nbytes)
        self._output = cuda.mem_alloc(self._host_output.nbytes)
        self._context = self._warm_context()
        self._timed_context: Any = None
        self._graph = None
        try:
            self._graph = capture_graph(self._stream.handle, lambda: self._enqueue(self._context))
        except (CudaError, cuda.Error) as error:
            warn_of_no_cuda_graph(error)
            self._context = self._warm_context()  # a failed capture may leave it unusable

    def _warm_context(self) -> Any:
        """A context that has run once: TensorRT finishes its set-up then, not under capture."""
        context = self._engine.create_execution_context()
        if context is None:
            raise UnreadablePlanError("the GPU has too little free memory for the engine")
        for name, buffer in ((INPUT, self._input), (OUTPUT, self._output)):
            if not context.set_tensor_address(name, int(buffer)):
                raise CudaError(f"TensorRT refused the address of {name}")
        self._enqueue(context)
        self._stream.synchronize()
        return context

    def _enqueue(self, context: Any) -> None:
        cuda.memcpy_htod_async(self._input, self._host_input, self._stream)
        if not context.execute_async_v3(self._stream.handle):
            raise CudaError("TensorRT could not run the engine; its log says why")
        cuda.memcpy_dtoh_async(self._host_output, self._output, self._stream)

    def run(self, sinogram: Floats) -> Floats:
        """The result is pinned memory, which the next call overwrites."""
        self._host_input[...] = sinogram
        if self._graph is None:
            self._enqueue(self._context)
        else:
            call(driver.cuGraphLaunch, self._graph, self._stream.handle)
        self._stream.synchronize()
        return self._host_output

    def run_timed(self, sinogram: Floats) -> tuple[Floats, list[NodeTime]]:
        if self._timed_context is None:  # its own, because a captured context must not change
            context = self._warm_context()
            context.profiler = self._layer_times = _LayerTimes(self._engine)
            self._timed_context = context
        self._layer_times.nodes = []
        self._host_input[...] = sinogram
        self._enqueue(self._timed_context)
        self._stream.synchronize()
        return self._host_output, self._layer_times.nodes

    def close(self) -> None:
        """Free everything, the newest first: TensorRT's objects must go before their makers."""
        if self._graph is not None:
            driver.cuGraphExecDestroy(self._graph)
        while self.__dict__:
            self.__dict__.popitem()
