"""Chooses the backend that runs a graph."""

import functools
import math
import sys

from ihqsp.engine.backends.base import Backend
from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.backends.gpu_requirements import (
    driver_problem,
    gpu_problem,
    has_driver,
    notify,
    torch_has_gpu,
    torch_problem,
)
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import is_cone_model
from ihqsp.engine.onnx_schema import ModelProto

GPU_BACKENDS = ("tensorrt", "cuda", "torch")  # in the order that "auto" tries them


def backend_status() -> dict[str, str | None]:
    """For each backend, what keeps it from running here, or None. For torch, that is on a GPU."""
    return {"cpu": None, **{name: gpu_problem(name) for name in GPU_BACKENDS}}


def _start(name: str, graph: ModelProto, threads: int) -> Backend:
    try:
        if name == "torch":
            from ihqsp.engine.backends.torch import TorchBackend

            return TorchBackend(graph, threads)
        if name == "cuda":
            from ihqsp.engine.backends.cuda import CudaBackend

            return CudaBackend(graph, threads)
        from ihqsp.engine.backends.tensorrt import TensorRtBackend

        return TensorRtBackend(graph, threads)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a broken install or a full GPU, in any package's own class
        raise InputError(f"the {name} backend cannot start: {error!r}") from error


def _open_gpu(name: str, graph: ModelProto, threads: int) -> Backend:
    if problem := gpu_problem(name):
        raise InputError(f"the {name} backend cannot run: {problem}")
    return _start(name, graph, threads)


def _open_torch(graph: ModelProto, threads: int) -> Backend:
    """On a GPU if PyTorch has one, and else on the CPU."""
    if problem := torch_problem():
        raise InputError(f"the torch backend cannot run: {problem}")
    if has_driver() and (problem := gpu_problem("torch")):
        if "torch" in sys.modules and torch_has_gpu():
            raise InputError(f"the torch backend cannot run: {problem}")
        _notify_once(f"warning: the torch backend runs on the CPU: {problem}")
    return _start("torch", graph, threads)


_notify_once = functools.cache(notify)


def _require_room(graph: ModelProto) -> None:
    """A cone beam takes its memory at the first run, too late to choose another backend."""
    from ihqsp.engine.backends import gpu_memory
    from ihqsp.engine.backends.gpu_graph import graph_shapes

    (rows, *row), (slices, *image) = graph_shapes(graph)
    needed = gpu_memory.bytes_needed(slices, math.prod(image), rows, math.prod(row))
    if needed > (free := gpu_memory.free_gpu_bytes()):
        raise InputError(
            f"the scan needs {needed / 1e9:.1f} GB of the GPU, which has {free / 1e9:.1f} GB free"
        )


def open_backend(name: str, graph: ModelProto, threads: int) -> Backend:
    """The named backend or an InputError. "auto" says why it passes over a GPU that is there."""
    if name == "torch":
        return _open_torch(graph, threads)
    if name in GPU_BACKENDS:
        return _open_gpu(name, graph, threads)
    if name not in ("auto", "cpu"):
        raise InputError(f"there is no backend {name!r}; use auto, cpu, cuda, tensorrt or torch")
    if name == "cpu" or driver_problem():
        return CpuBackend(graph, threads)
    for candidate in GPU_BACKENDS:
        try:
            if is_cone_model(graph) and not gpu_problem(candidate):
                _require_room(graph)
            backend = _open_gpu(candidate, graph, threads)
            break
        except InputError as error:
            notify(str(error))
    else:
        backend = CpuBackend(graph, threads)
    notify(f"auto chose the {backend.name} backend")
    return backend
