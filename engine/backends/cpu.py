"""Runs a graph on ONNX Runtime's CPU provider."""

import ctypes
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.backends.cpu_timing import insert_laps, time_laps
from ihqsp.engine.backends.ort import onnxruntime, session_options
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import INPUT, OUTPUT, is_cone_model
from ihqsp.engine.native import load_kernels
from ihqsp.engine.onnx_schema import ModelProto

_RECEIVER = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
_CANNOT_LOAD = "the model cannot be loaded; export it again."
_LEAST_SLICES_APART = 2  # for each thread. With one, the kernels would have half-empty vectors.


class CpuBackend:
    name = device = "cpu"

    def __init__(self, graph: ModelProto, threads: int, is_timed: bool = False) -> None:
        fused, options = fuse_for_cpu(graph), session_options(threads)
        self._graph, self._threads, self._laps = graph, threads, list[str]()
        # Laps need the stored order of nodes, in which a cone beam holds two more volumes.
        if is_timed or not is_cone_model(graph):
            self._laps = insert_laps(fused.graph)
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

    def run(self, sinograms: NDArray[np.float32]) -> NDArray[np.float32]:
        """Where a stack divides evenly, each thread takes slices of its own, and never waits."""
        each, rest = divmod(len(sinograms), self._threads)
        if self._threads == 1 or each < _LEAST_SLICES_APART or rest or is_cone_model(self._graph):
            return self._run_together(sinograms)
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor(self._threads) as pool:
            parts = pool.map(self._one_thread.run, np.split(sinograms, self._threads))
            return np.concatenate(list(parts))

    @cached_property
    def _one_thread(self) -> "CpuBackend":
        return CpuBackend(self._graph, 1)

    def _run_together(self, sinograms: NDArray[np.float32]) -> NDArray[np.float32]:
        try:
            return np.asarray(self._session.run([OUTPUT], {INPUT: sinograms})[0])
        except Exception as error:
            _raise_if_out_of_memory(error)
            raise

    def run_timed(
        self, sinograms: NDArray[np.float32]
    ) -> tuple[NDArray[np.float32], list[NodeTime]]:
        if not self._laps:
            return CpuBackend(self._graph, self._threads, is_timed=True).run_timed(sinograms)
        return time_laps(self._laps, lambda: self._run_together(sinograms))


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
