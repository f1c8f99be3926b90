"""Runs a graph on ONNX Runtime's CPU provider."""

import ctypes
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine import progress
from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.backends.cpu_timing import insert_laps, time_laps
from ihqsp.engine.backends.ort import onnxruntime, session_options
from ihqsp.engine.errors import InputError
from ihqsp.engine.forks import PerProcess
from ihqsp.engine.graph import INPUT, OP_DOMAIN, OUTPUT, is_cone_model
from ihqsp.engine.native import load_kernels
from ihqsp.engine.onnx_schema import ModelProto
from ihqsp.engine.stopping import run_stoppably, slices_traced

_RECEIVER = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
_CANNOT_LOAD = "the model cannot be loaded; export it again."
_LEAST_SLICES_APART = 2  # for each thread. With one, the kernels would have half-empty vectors.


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
        try:
            self._session = onnxruntime.InferenceSession(
                fused.SerializeToString(), options, ["CPUExecutionProvider"], enable_fallback=False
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

    def run(self, sinograms: NDArray[np.float32]) -> NDArray[np.float32]:
        # Beside a volume, the few rows of its survey do not count.
        slices = self._traced_in_volumes or self._traced_in_each_slice * len(sinograms)
        return run_stoppably(lambda: self._run(sinograms), slices)

    def _run(self, sinograms: NDArray[np.float32]) -> NDArray[np.float32]:
        try:
            return np.asarray(self._session.run([OUTPUT], {INPUT: sinograms})[0])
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

    def run(self, sinograms: NDArray[np.float32]) -> NDArray[np.float32]:
        """Where a stack divides evenly, each thread takes slices of its own, and never waits."""
        each, rest = divmod(len(sinograms), self._threads)
        if self._threads == 1 or each < _LEAST_SLICES_APART or rest or is_cone_model(self._graph):
            return self._together.get().run(sinograms)
        stacks = np.split(sinograms, self._threads)
        return np.concatenate(progress.map_on_threads(self._apart.get().run, stacks))

    def run_timed(
        self, sinograms: NDArray[np.float32]
    ) -> tuple[NDArray[np.float32], list[NodeTime]]:
        session = self._together.get()
        if not session.laps:
            session = _Session(self._graph, self._threads, is_timed=True)
        return time_laps(session.laps, lambda: session.run(sinograms))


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
