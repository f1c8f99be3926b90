"""Runs a graph as a TensorRT engine, which is built once and then cached."""

import weakref

import onnx
import tensorrt as trt

from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.backends.engine_cache import CachedEngine
from ihqsp.engine.backends.gpu_base import GpuBackend
from ihqsp.engine.backends.gpu_driver import CudaError
from ihqsp.engine.backends.gpu_requirements import notify
from ihqsp.engine.backends.self_check import SelfCheck, SelfCheckError
from ihqsp.engine.backends.tensorrt_build import RECIPE, build_plan, load_plugins
from ihqsp.engine.backends.tensorrt_engine import Engine, UnreadablePlanError, gpu_identity, on_gpu
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import library_path


def _close(engine: Engine) -> None:
    with on_gpu():  # in another thread, pycuda frees nothing unless the context is current
        engine.close()


class TensorRtBackend(GpuBackend):
    name = "tensorrt"
    plan: bytes  # the engine as TensorRT stores it

    def __init__(self, graph: onnx.ModelProto, threads: int) -> None:
        super().__init__(graph)
        load_plugins()
        check = SelfCheck(graph, threads)
        with on_gpu():
            cached = CachedEngine(
                graph.SerializeToString(deterministic=True),  # weights, scanner and precision
                gpu_identity().encode(),
                trt.__version__.encode(),
                library_path("ihqsp_tensorrt").read_bytes(),
                RECIPE,
            )
            if (plan := cached.load()) is not None:
                try:
                    self._adopt(plan, check)
                    return
                except (UnreadablePlanError, SelfCheckError, CudaError):
                    pass
            if cached.path.is_file():
                notify(f"warning: the cached engine {cached.path} is damaged or stale")
            notify(f"building a TensorRT engine for {gpu_identity()}; this can take minutes")
            self._adopt(build_plan(graph), check)
        try:
            cached.store(self.plan)
        except (OSError, InputError) as error:
            notify(f"warning: the engine was not cached ({error}); set IHQSP_CACHE_DIR")

    def _adopt(self, plan: bytes, check: SelfCheck) -> None:
        engine = Engine(plan, self._sinogram_shape, self._image_shape)
        close = weakref.finalize(self, _close, engine)
        try:
            check.require(self.name, engine.run)
        except BaseException:
            close()
            raise
        self._engine, self.plan = engine, plan

    def _run_slice(self, sinogram: Floats) -> Floats:
        with on_gpu():
            return self._engine.run(sinogram)

    def _time_slice(self, sinogram: Floats) -> tuple[Floats, list[NodeTime]]:
        with on_gpu():
            return self._engine.run_timed(sinogram)
