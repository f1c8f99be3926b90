"""Runs a graph on ONNX Runtime's CUDA provider, with its input and output bound to the device."""

import contextlib
import sys

import numpy as np
import onnx

from ihqsp.engine.backends import cuda_session
from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.backends.cuda_timing import StepTimer
from ihqsp.engine.backends.gpu_base import GpuBackend
from ihqsp.engine.backends.ort import onnxruntime
from ihqsp.engine.backends.self_check import SelfCheck
from ihqsp.engine.graph import INPUT, OUTPUT
from ihqsp.engine.kernels import Floats


class CudaBackend(GpuBackend):
    name = "cuda"

    def __init__(self, graph: onnx.ModelProto, threads: int) -> None:
        super().__init__(graph)
        with contextlib.redirect_stdout(sys.stderr):
            onnxruntime.preload_dlls()  # CUDA and cuDNN, where pip has installed them
        self._graph = graph
        self._session = cuda_session.open_session(graph)
        self._input, self._output = (
            onnxruntime.OrtValue.ortvalue_from_shape_and_type(
                shape, np.float32, cuda_session.DEVICE, 0
            )
            for shape in (self._sinogram_shape, self._image_shape)
        )
        self._binding = self._session.io_binding()
        self._binding.bind_ortvalue_input(INPUT, self._input)
        self._binding.bind_ortvalue_output(OUTPUT, self._output)
        self._check = SelfCheck(graph, threads)
        self._check.require(self.name, self._run_slice)
        self._timer: StepTimer | None = None

    def _upload(self, sinogram: Floats) -> None:
        self._input.update_inplace(np.ascontiguousarray(sinogram, np.float32))
        self._binding.synchronize_inputs()  # the copy is not on the session's stream

    def _run_slice(self, sinogram: Floats) -> Floats:
        self._upload(sinogram)
        self._session.run_with_iobinding(self._binding)
        self._binding.synchronize_outputs()
        return self._output.numpy()

    def _time_slice(self, sinogram: Floats) -> tuple[Floats, list[NodeTime]]:
        if self._timer is None:
            timer = StepTimer(self._graph)
            self._upload(self._check.sinogram)
            self._check.require(self.name, lambda _: timer.run(self._input)[0])
            self._timer = timer
        self._upload(sinogram)
        return self._timer.run(self._input)
