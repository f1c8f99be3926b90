"""Runs a graph on ONNX Runtime's CUDA provider, as one CUDA graph where that works."""

import contextlib
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx

from ihqsp.engine.backends import cuda_session
from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.backends.cuda_timing import StepTimer
from ihqsp.engine.backends.gpu_base import GpuBackend
from ihqsp.engine.backends.gpu_graph import graph_shapes
from ihqsp.engine.backends.gpu_requirements import warn_of_no_cuda_graph
from ihqsp.engine.backends.ort import onnxruntime
from ihqsp.engine.backends.self_check import SelfCheck
from ihqsp.engine.graph import INPUT, OUTPUT
from ihqsp.engine.kernels import Floats


class _CheckedSession:
    def __init__(self, graph: onnx.ModelProto, check: SelfCheck | None, replays: bool) -> None:
        self._graph, self._check = graph, check
        self._timer: StepTimer | None = None
        # ONNX Runtime keeps a CUDA graph for each thread that runs it, so only this one does.
        self._thread = ThreadPoolExecutor(1, "ihqsp-cuda")
        self._session = cuda_session.open_session(graph, replays=replays)
        self._input, self._output = (
            onnxruntime.OrtValue.ortvalue_from_shape_and_type(
                shape, np.float32, cuda_session.DEVICE, 0
            )
            for shape in graph_shapes(graph)
        )
        self._binding = self._session.io_binding()
        self._binding.bind_ortvalue_input(INPUT, self._input)
        self._binding.bind_ortvalue_output(OUTPUT, self._output)
        if replays:  # the first run records the graph, and the check must see a replay
            self.run(np.zeros(graph_shapes(graph)[0], np.float32))
        if check:
            check.require(CudaBackend.name, self.run)

    def _upload(self, sinograms: Floats) -> None:
        self._input.update_inplace(np.ascontiguousarray(sinograms, np.float32))
        self._binding.synchronize_inputs()  # the copy is not on the session's stream

    def _run_here(self, sinograms: Floats) -> Floats:
        self._upload(sinograms)
        self._session.run_with_iobinding(self._binding)
        self._binding.synchronize_outputs()
        return self._output.numpy()

    def run(self, sinograms: Floats) -> Floats:
        return self._thread.submit(self._run_here, sinograms).result()

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        if self._timer is None:
            timer = StepTimer(self._graph)
            if self._check:
                self._upload(self._check.sinogram)
                self._check.require(CudaBackend.name, lambda _: timer.run(self._input)[0])
            self._timer = timer
        self._upload(sinograms)
        return self._timer.run(self._input)


class CudaBackend(GpuBackend[_CheckedSession]):
    name = "cuda"

    def __init__(self, graph: onnx.ModelProto, threads: int) -> None:
        with contextlib.redirect_stdout(sys.stderr):
            onnxruntime.preload_dlls()  # CUDA and cuDNN, where pip has installed them
        super().__init__(graph, threads)

    def _open(self, graph: onnx.ModelProto, check: SelfCheck | None) -> _CheckedSession:
        try:
            return _CheckedSession(graph, check, replays=True)
        except Exception as error:  # ONNX Runtime's errors have no base class of their own
            reason = str(error)
        session = _CheckedSession(graph, check, replays=False)
        warn_of_no_cuda_graph(reason)
        return session
