"""Runs a graph on ONNX Runtime's CPU provider."""

import ctypes
import math
import resource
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
    def __init__(self, graph: ModelProto, threads: int) -> None:
        fused, options = fuse_for_cpu(graph), session_options(threads)
        self._laps = insert_laps(fused.graph)
        options.execution_order = onnxruntime.ExecutionOrder.PRIORITY_BASED  # as they are stored
        options.enable_mem_pattern = False  # its one block would come on top of the first run's
        is_cone = is_cone_model(graph)
        # Each volume goes back to the arena as soon as it is used up, and not only to its heir.
        options.enable_mem_reuse = not is_cone
        # The arena reserves up to twice what it uses, which `ulimit -v` would count.
        is_limited = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
        options.enable_cpu_mem_arena = not (is_cone and is_limited)
        self._frees_arena = is_cone and not is_limited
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
        self._image_shape = [length.dim_value or 1 for length in shape.dim]

    def run(self, sinograms: Floats) -> Floats:
        return self._responsively(self._solve, sinograms)

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        def solve(
            sinograms: Floats, options: onnxruntime.RunOptions | None
        ) -> tuple[Floats, list[NodeTime]]:
            return time_laps(self._laps, lambda: self._solve(sinograms, options))

        return self._responsively(solve, sinograms)

    def _responsively(
        self, solve: Callable[[Floats, onnxruntime.RunOptions | None], Result], sinograms: Floats
    ) -> Result:
        """The runtime's own nodes never poll, so a large run leaves this thread free to end it."""
        if max(math.prod(self._image_shape), sinograms.size) < _LARGE_VALUES or not is_stoppable():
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
            if self._frees_arena:
                return self._call_and_free(sinograms, options or onnxruntime.RunOptions())
            return np.asarray(self._session.run([OUTPUT], {INPUT: sinograms}, options)[0])
        except Exception as error:
            _raise_if_out_of_memory(error)
            raise

    def _call_and_free(self, projections: Floats, options: onnxruntime.RunOptions) -> Floats:
        """The volume lies outside the arena, so that all of that can be freed after the run."""
        options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")
        volume, binding = np.empty(self._image_shape, np.float32), self._session.io_binding()
        projections = np.ascontiguousarray(projections)
        binding.bind_cpu_input(INPUT, projections)
        binding.bind_output(OUTPUT, "cpu", 0, np.float32, volume.shape, volume.ctypes.data)
        self._session.run_with_iobinding(binding, options)
        return volume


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
        return self._together.get().run_timed(sinograms)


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
