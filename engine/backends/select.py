"""Chooses the backend that runs a graph."""

from ihqsp.engine.backends.base import Backend
from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.backends.gpu_requirements import driver_problem, gpu_problem, notify
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import is_cone_model
from ihqsp.engine.onnx_schema import ModelProto

GPU_BACKENDS = ("tensorrt", "cuda")  # in the order that "auto" tries them


def backend_status() -> dict[str, str | None]:
    """For each backend, what keeps it from running here, or None."""
    return {"cpu": None, **{name: gpu_problem(name) for name in GPU_BACKENDS}}


def _open_gpu(name: str, graph: ModelProto, threads: int) -> Backend:
    if problem := gpu_problem(name):
        raise InputError(f"the {name} backend cannot run: {problem}")
    try:
        if name == "cuda":
            from ihqsp.engine.backends.cuda import CudaBackend

            return CudaBackend(graph, threads)
        from ihqsp.engine.backends.tensorrt import TensorRtBackend

        return TensorRtBackend(graph, threads)
    except InputError:
        raise
    except Exception as error:  # a broken install or a full GPU, in any package's own class
        raise InputError(f"the {name} backend cannot start: {error!r}") from error


def open_backend(name: str, graph: ModelProto, threads: int) -> Backend:
    """The named backend or an InputError. "auto" says why it passes over a GPU that is there."""
    if name in GPU_BACKENDS:
        return _open_gpu(name, graph, threads)
    if name not in ("auto", "cpu"):
        raise InputError(f"there is no backend {name!r}; use auto, cpu, cuda or tensorrt")
    if name == "cpu" or driver_problem():
        return CpuBackend(graph, threads)
    if is_cone_model(graph):
        notify(
            "auto chose the cpu backend: a GPU's self-check takes as long as one cone-beam scan on "
            "the CPU. For many scans with one Reconstructor, ask for tensorrt or cuda"
        )
        return CpuBackend(graph, threads)
    for candidate in GPU_BACKENDS:
        try:
            backend = _open_gpu(candidate, graph, threads)
            break
        except InputError as error:
            notify(str(error))
    else:
        backend = CpuBackend(graph, threads)
    notify(f"auto chose the {backend.name} backend")
    return backend
