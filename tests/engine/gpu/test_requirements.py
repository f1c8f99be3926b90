"""What `ihqsp info` says of a GPU machine, on packages and drivers that are broken on purpose."""

import subprocess
import sys
from types import SimpleNamespace

import pytest

from ihqsp.engine.backends import gpu_requirements
from ihqsp.engine.backends.gpu_requirements import gpu_problem
from ihqsp.engine.backends.linked_libraries import CUDA_PROVIDER
from ihqsp.engine.backends.ort import onnxruntime

MODULES = ["tensorrt", "pycuda", "pycuda.driver", "cuda", "cuda.bindings", "cuda.bindings.driver"]
CURAND = "libcurand.so.10: cannot open shared object file"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Its driver works and runs CUDA 13. Its only packages are those that the test adds."""
    import importlib.metadata  # noqa: F401  (before the search path is emptied)

    def add(name, text=""):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    def install(name, version):
        add(f"{name}-{version}.dist-info/METADATA", f"Name: {name}\nVersion: {version}\n")

    def problem(backend):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "path", [str(tmp_path)])
            patch.setattr(sys, "path_importer_cache", {})
            for name in MODULES:
                patch.delitem(sys.modules, name, raising=False)
            try:
                return gpu_problem(backend)
            finally:
                for name in MODULES:
                    sys.modules.pop(name, None)

    def complete():
        for name in ("tensorrt.py", "pycuda/driver.py", "cuda/bindings/driver.py"):
            add(name)
        add("ihqsp_native/libihqsp_cuda.so"), add("ihqsp_native/libihqsp_tensorrt.so")

    monkeypatch.setattr(gpu_requirements, "driver_problem", lambda: None)
    monkeypatch.setattr(gpu_requirements, "driver_cuda_major", lambda: 13)
    return SimpleNamespace(add=add, install=install, problem=problem, complete=complete)


def test_every_missing_part_is_named_at_once(machine):
    problem = machine.problem("tensorrt")
    assert "built without libihqsp_tensorrt" in problem
    assert "tensorrt, pycuda, cuda-bindings not installed" in problem
    assert "python tools/install_gpu.py tensorrt" in problem and "driver" not in problem
    machine.complete()
    assert machine.problem("tensorrt") is None


@pytest.mark.parametrize(
    ("code", "cause"),
    [(f"raise ImportError({CURAND!r})", CURAND), ("import absent", "No module named 'absent'")],
)
def test_a_package_that_does_not_import_gives_its_own_error(machine, code, cause):
    machine.complete()
    machine.add("pycuda/driver.py", code)
    problem = machine.problem("tensorrt")
    assert f"pycuda is installed, but does not import: {cause}" in problem
    assert "driver" not in problem and "not installed" not in problem


@pytest.mark.parametrize("toolkit", ["12.6.68", "13.0.88", "14.0.1"])
def test_the_driver_is_blamed_only_if_it_is_too_old(machine, toolkit):
    machine.complete()
    machine.add("ihqsp_native/cuda-version.txt", toolkit)
    problem = machine.problem("tensorrt")
    if toolkit < "14":
        assert problem is None
    else:
        assert "runs CUDA 13, and is too old for libihqsp_tensorrt.so (CUDA 14)" in problem


def test_the_files_of_onnxruntime_count_and_not_its_package_names(machine, monkeypatch, tmp_path):
    machine.complete()
    machine.install("onnxruntime", "1.30.0")
    providers = ["CPUExecutionProvider"]
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: providers)
    assert "onnxruntime-gpu not installed" in machine.problem("cuda")
    machine.install("onnxruntime_gpu", "1.30.0")
    assert "--force-reinstall --no-deps onnxruntime-gpu==1.30.0" in machine.problem("cuda")

    providers.append("CUDAExecutionProvider")
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: None)
    monkeypatch.setattr(onnxruntime, "__file__", str(tmp_path / "__init__.py"))
    assert machine.problem("cuda") is None

    machine.add("capi/empty.c", "int unused;")
    build = ["cc", "-shared", "empty.c", "-Wl,--no-as-needed", "-L.", "-o"]
    for words in (["libabsent.so.7"], [CUDA_PROVIDER, "-l:libabsent.so.7"]):
        subprocess.run(build + words, cwd=tmp_path / "capi", check=True)
    assert "onnxruntime-gpu cannot load libabsent.so.7" in machine.problem("cuda")
