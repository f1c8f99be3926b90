"""What each GPU backend needs of this machine. Asking is quick, and imports no GPU package."""

import ctypes
import functools
import importlib.util
import sys

from ihqsp.engine.errors import InputError
from ihqsp.engine.native import library_path

_MODULES = {
    "tensorrt": {"tensorrt": "tensorrt", "pycuda": "pycuda", "cuda.bindings": "cuda-bindings"},
    "cuda": {"cuda.bindings": "cuda-bindings"},
}
OLD_DRIVER_FIX = "An NVIDIA driver older than 580 needs the CUDA 12 packages; see docs/gpu.md"
_ONLY_GPU_RUNTIME = (
    "run `pip uninstall -y onnxruntime onnxruntime-gpu`, "
    'then `pip install "onnxruntime-gpu[cuda,cudnn]"`'
)


def notify(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@functools.cache
def driver_problem() -> str | None:
    """Why no GPU can be used, or None."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return "there is no NVIDIA driver (libcuda.so.1)"
    if status := driver.cuInit(0):
        return f"the NVIDIA driver finds no usable GPU (CUDA error {status}); see `nvidia-smi`"
    return None


def library_problem(backend: str) -> str | None:
    try:
        library_path(f"ihqsp_{backend}")
    except InputError:
        return (
            f"ihqsp was built without libihqsp_{backend}; "
            "with nvcc on PATH, run `IHQSP_CUDA=ON pip install .` in its checkout"
        )
    return None


def _has_module(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except ModuleNotFoundError:  # its parent is missing
        return False


def _module_problem(backend: str) -> str | None:
    missing = [package for module, package in _MODULES[backend].items() if not _has_module(module)]
    if missing:
        return f'{", ".join(missing)} not installed; run `pip install ".[{backend}]"`'
    return None


def _onnxruntime_problem() -> str | None:
    from importlib.metadata import distributions

    if not any(distributions(name="onnxruntime-gpu")):
        return f"onnxruntime-gpu is not installed; {_ONLY_GPU_RUNTIME}"
    if any(distributions(name="onnxruntime")):
        return f"onnxruntime and onnxruntime-gpu overwrite each other's files; {_ONLY_GPU_RUNTIME}"
    return None


def gpu_problem(backend: str) -> str | None:
    """Everything that keeps "tensorrt" or "cuda" from running here, with its fix, or None."""
    problems = [driver_problem(), library_problem(backend), _module_problem(backend)]
    if backend == "cuda":
        problems.append(_onnxruntime_problem())
    return ". ".join(filter(None, problems)) or None
