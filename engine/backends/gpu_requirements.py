"""What each GPU backend needs of this machine, and the true cause when something is lacking."""

import contextlib
import ctypes
import functools
import importlib.util
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from ihqsp.engine.errors import InputError
from ihqsp.engine.native import library_path

_BINDINGS = {"cuda.bindings.driver": "cuda-bindings"}
_MODULES = {
    "tensorrt": {"tensorrt": "tensorrt", "pycuda.driver": "pycuda", **_BINDINGS},
    "cuda": _BINDINGS,
    "torch": {"torch": "torch"},
}
_DRIVER = "libcuda.so.1"
_DRIVER_ERRORS = {
    34: f"{_DRIVER} is the toolkit's stub; take its folder off LD_LIBRARY_PATH",
    100: "the NVIDIA driver finds no GPU; see `nvidia-smi` and CUDA_VISIBLE_DEVICES",
    803: "the NVIDIA driver's library and kernel module differ; restart the machine",
}


def notify(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def warn_of_no_cuda_graph(reason: object) -> None:
    notify(f"warning: running without a CUDA graph, which is slower: {reason}")


def load_driver() -> ctypes.CDLL:
    return ctypes.CDLL(_DRIVER)


def has_driver() -> bool:
    return _loads(_DRIVER)


@functools.cache
def driver_problem() -> str | None:
    """Why no GPU can be used, or None. Asking is quick, and imports no GPU package."""
    if not has_driver():
        return f"there is no NVIDIA driver ({_DRIVER})"
    if status := load_driver().cuInit(0):
        unknown = f"the NVIDIA driver cannot start (CUDA error {status}); see `nvidia-smi`"
        return _DRIVER_ERRORS.get(status, unknown)
    return None


def driver_cuda_major() -> int | None:
    """The newest major version of CUDA that the driver runs, or None if it does not work."""
    version = ctypes.c_int()
    if driver_problem() or load_driver().cuDriverGetVersion(ctypes.byref(version)):
        return None
    return version.value // 1000


def gpu_name() -> str:
    """That of the first GPU, on which every backend runs."""
    name, device = ctypes.create_string_buffer(256), ctypes.c_int()
    if not driver_problem() and not (driver := load_driver()).cuDeviceGet(ctypes.byref(device), 0):
        driver.cuDeviceGetName(name, len(name), device)
    return name.value.decode(errors="replace") or "GPU"


def torch_has_gpu() -> bool:
    torch = importlib.import_module("torch")
    return bool(torch.version.cuda) and torch.cuda.is_available()  # AMD's build is available too


def _library_of(backend: str) -> str:
    return "ihqsp_tensorrt" if backend == "tensorrt" else "ihqsp_cuda"


def library_problem(backend: str) -> str | None:
    try:
        library_path(_library_of(backend))
    except InputError:
        return f"ihqsp was built without lib{_library_of(backend)}"
    return None


def _import_problems(backend: str) -> Iterator[str]:
    missing = []
    for module, package in _MODULES[backend].items():
        try:
            importlib.import_module(module)
        except Exception as error:  # a package may raise anything as it loads
            if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
                missing.append(package)
            elif not (driver_problem() and _DRIVER in str(error)):
                yield f"{package} is installed, but does not import: {error}"
    if missing:
        yield f"{', '.join(missing)} not installed"


def _installed_version(package: str) -> str | None:
    from importlib.metadata import distributions

    return next((found.version for found in distributions(name=package)), None)


def _loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def _provider_problems() -> Iterator[str]:
    """Both packages of ONNX Runtime may be installed. The files of the later one count."""
    from ihqsp.engine.backends.ort import onnxruntime

    if "CUDAExecutionProvider" not in onnxruntime.get_available_providers():
        if version := _installed_version("onnxruntime-gpu"):
            yield (
                "onnxruntime has overwritten the files of onnxruntime-gpu, which "
                f"`pip install --force-reinstall --no-deps onnxruntime-gpu=={version}` restores"
            )
        else:
            yield "onnxruntime-gpu not installed"
        return
    from ihqsp.engine.backends.linked_libraries import CUDA_PROVIDER, outside_libraries

    with contextlib.redirect_stdout(io.StringIO()):  # its own list of failures
        onnxruntime.preload_dlls()  # CUDA and cuDNN, where pip has installed them
    provider = Path(onnxruntime.__file__).parent / "capi" / CUDA_PROVIDER
    needed = outside_libraries([provider]) if provider.is_file() else []
    if missing := [name for name in needed if name != _DRIVER and not _loads(name)]:
        yield f"onnxruntime-gpu cannot load {', '.join(missing)}"


def _cuda_versions(backend: str) -> Iterator[tuple[str, str]]:
    """Each part that says which CUDA it was made for."""
    with contextlib.suppress(InputError, OSError):
        library = library_path(_library_of(backend))
        yield library.name, library.with_name("cuda-version.txt").read_text()
    if backend == "torch":
        yield "torch", getattr(getattr(sys.modules.get("torch"), "version", None), "cuda", "") or ""
        return
    yield "cuda-bindings", _installed_version("cuda-bindings") or ""
    if backend == "cuda":
        from ihqsp.engine.backends.ort import onnxruntime

        yield "onnxruntime-gpu", getattr(onnxruntime, "cuda_version", None) or ""
    else:
        from importlib.metadata import distributions

        for found in distributions():
            if match := re.fullmatch(r"tensorrt[-_]cu(\d+)[-_]libs", found.name or ""):
                yield "tensorrt", match[1]


def _old_driver_problems(backend: str) -> Iterator[str]:
    if (newest := driver_cuda_major()) is None:
        return
    majors = {part: int(text.split(".")[0]) for part, text in _cuda_versions(backend) if text}
    if too_new := [f"{part} (CUDA {major})" for part, major in majors.items() if major > newest]:
        yield (
            f"the NVIDIA driver runs CUDA {newest}, and is too old for {', '.join(too_new)}; "
            "update it, or install again with the nvcc of CUDA 12"
        )


def _fix(backend: str) -> str:
    if backend == "torch" and not library_problem(backend):
        return "Install PyTorch 2.9 or newer, built for CUDA: `pip install torch`"
    if backend == "cuda" and not library_problem(backend):
        return (
            "Run `pip install cuda-bindings 'onnxruntime-gpu[cuda,cudnn]'`, or in a checkout, "
            "`python tools/install_gpu.py cuda`"
        )
    if backend == "torch":
        return "Install the wheel, or run `pip install .` in a checkout with nvcc on PATH"
    return f"In the ihqsp checkout, run `python tools/install_gpu.py {backend}`"


def gpu_problem(backend: str) -> str | None:
    """Everything that keeps a backend from running on a GPU here, with its fix, or None."""
    if backend == "torch" and driver_problem():  # its import takes seconds
        return driver_problem()
    problems = [*filter(None, [library_problem(backend)]), *_import_problems(backend)]
    if backend == "cuda":
        problems += _provider_problems()
    problems += _old_driver_problems(backend)
    if backend == "torch" and not problems and not torch_has_gpu():
        problems.append("this build of PyTorch cannot use the GPU")
    if problems:
        problems.append(_fix(backend))
    return ". ".join(filter(None, [driver_problem(), *problems])) or None


def torch_problem() -> str | None:
    """Why PyTorch cannot run at all, not even on the CPU."""
    if importlib.util.find_spec("torch") is None:
        return "torch not installed; run `pip install torch`"
    return None
