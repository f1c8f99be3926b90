"""Runs a graph on ONNX Runtime's CPU provider."""

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.backends.ort import onnxruntime, profile_run, session_options
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import INPUT, OUTPUT, is_cone_model
from ihqsp.engine.onnx_schema import ModelProto


class CpuBackend:
    name = "cpu"

    def __init__(self, graph: ModelProto, threads: int) -> None:
        self._graph = graph.SerializeToString()
        self._threads = threads
        self._is_cone = is_cone_model(graph)
        self._session = self._open(session_options(threads))

    def run(self, sinograms: NDArray[np.float32]) -> NDArray[np.float32]:
        return self._run(self._session, sinograms)

    def run_timed(
        self, sinograms: NDArray[np.float32]
    ) -> tuple[NDArray[np.float32], list[NodeTime]]:
        options = session_options(self._threads)
        return profile_run(options, self._open, lambda session: self._run(session, sinograms))

    def _open(self, options: onnxruntime.SessionOptions) -> onnxruntime.InferenceSession:
        if self._is_cone:  # give each volume back as soon as it is used up, and keep none
            options.enable_cpu_mem_arena = options.enable_mem_pattern = False
            options.enable_mem_reuse = False
        try:
            return onnxruntime.InferenceSession(
                self._graph, options, providers=["CPUExecutionProvider"], enable_fallback=False
            )
        except Exception as error:  # the runtime's errors share no base class
            _raise_if_out_of_memory(error)
            raise InputError(f"the model cannot be loaded; export it again. {error}") from None

    @staticmethod
    def _run(
        session: onnxruntime.InferenceSession, sinograms: NDArray[np.float32]
    ) -> NDArray[np.float32]:
        try:
            return np.asarray(session.run([OUTPUT], {INPUT: sinograms})[0])
        except Exception as error:
            _raise_if_out_of_memory(error)
            raise


def _raise_if_out_of_memory(error: Exception) -> None:
    signs = ("bad_alloc", "bad allocation", "Failed to allocate")
    if isinstance(error, MemoryError) or any(sign in str(error) for sign in signs):
        raise MemoryError(str(error)) from None
