import gc
import sys
from types import SimpleNamespace

import pytest

import ihqsp.engine.backends
from ihqsp.engine.backends import select
from ihqsp.engine.graph import bind, load_model
from ihqsp.runtime.methods import model_path
from tests.engine.gpu import fake_cuda, fake_tensorrt, tools
from tests.engine.gpu.cases import small_cone, small_scanner
from tests.engine.gpu.plugin_process import PluginProcess


@pytest.fixture(scope="session")
def shim_build():
    """The folder of the programs in shim/targets.cmake. It is kept, so a second run is quick."""
    if sys.platform != "linux":
        tools.missing("the shim needs Linux")
    folder = tools.ROOT / "build" / "gpu-checks"
    options = ["-DIHQSP_GPU_CHECKS=ON", "-DIHQSP_WERROR=ON", "-DCMAKE_BUILD_TYPE=Plain"]
    configured = tools.configure(tools.ROOT, folder, *options)
    if configured.returncode:
        tools.missing(f"needs a C++ compiler and the runtimes' headers:\n{configured.stdout}")
    tools.run("cmake", "--build", folder, "--target", "gpu_checks", "--parallel", 2)
    return folder


def _plugin_process(program, tmp_path_factory):
    process = PluginProcess(program, tmp_path_factory.mktemp("plugins") / "log.txt")
    yield process
    process.close()


@pytest.fixture(scope="session")
def plugins(shim_build, tmp_path_factory):
    """Runs a plugin under AddressSanitizer and UBSan."""
    yield from _plugin_process(shim_build / "run_plugin_address", tmp_path_factory)


@pytest.fixture(scope="session")
def plugins_with_race_checks(shim_build, tmp_path_factory):
    yield from _plugin_process(shim_build / "run_plugin_thread", tmp_path_factory)


@pytest.fixture(scope="session")
def graph():
    """The shipped model, for a small scanner."""
    return bind(load_model(model_path("net")), small_scanner())


@pytest.fixture(scope="session")
def cone_graph():
    """It solves on more slices than it returns, in two chunks."""
    return bind(load_model(model_path("net-lite", True)), small_cone(16, 13), covers_beam=True)


@pytest.fixture
def gpu(monkeypatch, tmp_path):
    """A machine with fake GPU packages, and an empty engine cache."""
    fake_cuda.gpu.reset()
    packages = {
        "cuda": SimpleNamespace(),
        "cuda.bindings": SimpleNamespace(driver=fake_cuda.driver),
        "pycuda": SimpleNamespace(driver=fake_cuda.pycuda_driver),
        "pycuda.driver": fake_cuda.pycuda_driver,
        "tensorrt": fake_tensorrt.tensorrt,
    }
    for name, package in packages.items():
        monkeypatch.setitem(sys.modules, name, package)
    monkeypatch.setenv("IHQSP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(select, "driver_problem", lambda: None)
    monkeypatch.setattr(select, "gpu_problem", lambda name: None)
    _forget_gpu_modules()
    yield fake_cuda.gpu
    gc.collect()
    _forget_gpu_modules()


def _forget_gpu_modules():
    for name in list(vars(ihqsp.engine.backends)):
        if name.startswith(("tensorrt", "cuda", "gpu_driver")):
            delattr(ihqsp.engine.backends, name)
            sys.modules.pop(f"ihqsp.engine.backends.{name}", None)


@pytest.fixture
def plugin_library(gpu, monkeypatch, tmp_path):
    """A file in the place of the plugins, which the fake TensorRT never reads."""
    path = tmp_path / "native" / "ihqsp_native" / "libihqsp_tensorrt.so"
    path.parent.mkdir(parents=True)
    path.write_bytes(b"first build")
    monkeypatch.syspath_prepend(path.parents[1])
    return path
