"""Runs a graph as a TensorRT engine, which is built once and then cached."""

import contextlib
import weakref

import onnx
import tensorrt as trt

from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.backends.engine_cache import CachedEngine
from ihqsp.engine.backends.gpu_base import GpuBackend
from ihqsp.engine.backends.gpu_driver import CudaError
from ihqsp.engine.backends.gpu_graph import graph_shapes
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


class _CheckedEngine:
    def __init__(self, plan: bytes, graph: onnx.ModelProto, check: SelfCheck | None) -> None:
        self.plan = plan
        self._engine = Engine(plan, *graph_shapes(graph))
        close = weakref.finalize(self, _close, self._engine)
        try:
            if check:
                check.require(TensorRtBackend.name, self._engine.run)
        except BaseException:
            close()
            raise

    def run(self, sinograms: Floats) -> Floats:
        with on_gpu():
            return self._engine.run(sinograms)

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        with on_gpu():
            return self._engine.run_timed(sinograms)


class TensorRtBackend(GpuBackend[_CheckedEngine]):
    name = "tensorrt"

    def __init__(
        self, graph: onnx.ModelProto, threads: int, checks_full_size: bool = False
    ) -> None:
        load_plugins()
        super().__init__(graph, threads, checks_full_size)

    @property
    def plan(self) -> bytes:
        """The engine for one slice or one cone-beam scan, as TensorRT stores it."""
        return self._runners[1].plan

    def _open(self, graph: onnx.ModelProto, check: SelfCheck | None) -> _CheckedEngine:
        with on_gpu():
            cached = CachedEngine(
                graph.SerializeToString(deterministic=True),  # weights, scanner, precision, batch
                gpu_identity().encode(),
                trt.__version__.encode(),
                library_path("ihqsp_tensorrt").read_bytes(),
                RECIPE,
            )
            if (plan := cached.load()) is not None:
                with contextlib.suppress(UnreadablePlanError, SelfCheckError, CudaError):
                    return _CheckedEngine(plan, graph, check)
            if cached.path.is_file():
                notify(f"warning: the cached engine {cached.path} is damaged or stale")
            notify(f"building a TensorRT engine for {gpu_identity()}; this can take minutes")
            engine = _CheckedEngine(build_plan(graph), graph, check)
        try:
            cached.store(engine.plan)
        except (OSError, InputError) as error:
            notify(f"warning: the engine was not cached ({error}); set IHQSP_CACHE_DIR")
        return engine
