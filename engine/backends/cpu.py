"""Runs a graph on ONNX Runtime's CPU provider."""

import ctypes
import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from ihqsp.engine import progress
from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.backends.cpu_timing import insert_laps, time_laps
from ihqsp.engine.backends.ort import onnxruntime, session_options
from ihqsp.engine.errors import InputError
from ihqsp.engine.forks import NO_FORK, PerProcess
from ihqsp.engine.graph import INPUT, OP_DOMAIN, OUTPUT, is_cone_model
from ihqsp.engine.graph_steps import all_nodes
from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import load_kernels
from ihqsp.engine.onnx_schema import ModelProto
from ihqsp.engine.stopping import is_stoppable, run_stoppably, slices_traced

_RECEIVER = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
_CANNOT_LOAD = "the model cannot be loaded; export it again."
_LEAST_SLICES_APART = 2  # for each thread. With one, the kernels would have half-empty vectors.
_LARGE_VALUES = 8 << 20  # from here, a dozen of the runtime's own nodes take too long to sit out
Result = TypeVar("Result")


class _Session:
    def __init__(self, graph: ModelProto, threads: int, is_timed: bool = False) -> None:
        fused, options = fuse_for_cpu(graph), session_options(threads)
        self.laps = list[str]()
        # Laps need the stored order of nodes, in which a cone beam holds two more volumes.
        if is_timed or not is_cone_model(graph):
            self.laps = insert_laps(fused.graph)
            options.execution_order = onnxruntime.ExecutionOrder.PRIORITY_BASED
        options.enable_mem_pattern = False  # its one block would come on top of the first run's
        if is_cone_model(graph):  # give each volume back as soon as it is used up, and keep none
            options.enable_cpu_mem_arena = options.enable_mem_reuse = False
        if not any(node.op_type == "Conv" for node in all_nodes(fused.graph)):
            # The runtime's passes take most of the time to load, and have nothing left to gain.
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        stored = fused.SerializeToString()
        try:
            with NO_FORK:
                self._session = onnxruntime.InferenceSession(
                    stored, options, ["CPUExecutionProvider"], enable_fallback=False
                )
        except Exception as error:  # the runtime's errors share no base class
            _raise_if_out_of_memory(error)
            raise InputError(f"{_CANNOT_LOAD} {error}") from None
        operators = [
            {one.name: one.i for one in node.attribute}
            for node in graph.graph.node
            if node.domain == OP_DOMAIN
        ]
        self._traced_in_volumes = sum(slices_traced(one, 0) for one in operators)
        self._traced_in_each_slice = sum(slices_traced(one, 1) for one in operators)
        shape = graph.graph.output[0].type.tensor_type.shape
        self._image_values = math.prod(length.dim_value or 1 for length in shape.dim)

    def run(self, sinograms: Floats) -> Floats:
        return self._responsively(self._solve, sinograms)

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        def solve(
            sinograms: Floats, options: onnxruntime.RunOptions | None
        ) -> tuple[Floats, list[NodeTime]]:
            return time_laps(self.laps, lambda: self._solve(sinograms, options))

        return self._responsively(solve, sinograms)

    def _responsively(
        self, solve: Callable[[Floats, onnxruntime.RunOptions | None], Result], sinograms: Floats
    ) -> Result:
        """The runtime's own nodes never poll, so a large run leaves this thread free to end it."""
        if max(self._image_values, sinograms.size) < _LARGE_VALUES or not is_stoppable():
            return solve(sinograms, None)
        options = onnxruntime.RunOptions()
        terminate = partial(setattr, options, "terminate", True)
        return progress.map_on_threads(partial(solve, sinograms), [options], terminate)[0]

    def _solve(self, sinograms: Floats, options: onnxruntime.RunOptions | None) -> Floats:
        # Beside a volume, the few rows of its survey do not count.
        slices = self._traced_in_volumes or self._traced_in_each_slice * len(sinograms)
        return run_stoppably(partial(self._call, sinograms, options), slices)

    def _call(self, sinograms: Floats, options: onnxruntime.RunOptions | None) -> Floats:
        try:
            return np.asarray(self._session.run([OUTPUT], {INPUT: sinograms}, options)[0])
        except Exception as error:
            _raise_if_out_of_memory(error)
            raise


class CpuBackend:
    name = device = "cpu"

    def __init__(self, graph: ModelProto, threads: int) -> None:
        self._graph, self._threads = graph, threads
        self._together = PerProcess(partial(_Session, graph, threads))
        self._apart = PerProcess(partial(_Session, graph, 1))
        self._together.get()  # so that a bad model shows now

    def run(self, sinograms: Floats) -> Floats:
        """Where a stack divides evenly, each thread takes slices of its own, and never waits."""
        each, rest = divmod(len(sinograms), self._threads)
        if self._threads == 1 or each < _LEAST_SLICES_APART or rest or is_cone_model(self._graph):
            return self._together.get().run(sinograms)
        stacks = np.split(sinograms, self._threads)
        return np.concatenate(progress.map_on_threads(self._apart.get().run, stacks))

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        session = self._together.get()
        if not session.laps:
            session = _Session(self._graph, self._threads, is_timed=True)
        return session.run_timed(sinograms)


def fuse_for_cpu(model: ModelProto) -> ModelProto:
    """The same model, with its networks' layers on our own kernels. See engine/ort/fusion.hpp."""
    library, stored, results = load_kernels(), model.SerializeToString(), []
    receive = _RECEIVER(lambda _, address, size: results.append(ctypes.string_at(address, size)))
    if library.ihqsp_fuse_for_cpu(stored, ctypes.c_int64(len(stored)), receive, None):
        error = InputError(f"{_CANNOT_LOAD} {library.ihqsp_kernel_error().decode()}")
        _raise_if_out_of_memory(error)
        raise error
    return ModelProto.FromString(results[0])


def _raise_if_out_of_memory(error: Exception) -> None:
    signs = ("bad_alloc", "bad allocation", "Failed to allocate")
    if isinstance(error, MemoryError) or any(sign in str(error) for sign in signs):
        raise MemoryError(str(error)) from None
