"""libihqsp_cuda's own code under the shim: in the real ONNX Runtime, and called by PyTorch."""

import contextlib
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
import torch

from ihqsp.calibration.lower import lower
from ihqsp.calibration.networks import convolutions
from ihqsp.engine import native
from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.backends.select import open_backend
from ihqsp.engine.backends.self_check import TOLERANCES, SelfCheck
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import bind, load_model
from ihqsp.engine.kernels import geometry_attributes
from ihqsp.engine.scanner import Scanner
from ihqsp.engine.torch_kernels import CudaKernel
from ihqsp.runtime.methods import model_path
from ihqsp.runtime.profiling import step_of
from tests.calibration.lowered import lower_all
from tests.engine.gpu import tools
from tests.engine.gpu.cases import (
    OPERATORS,
    error_from_cpu,
    is_cone,
    random_case,
    small_cone,
    small_scanner,
)
from tests.engine.reference import relative_error


@pytest.fixture
def shim_library(shim_build, monkeypatch, tmp_path):
    """Puts the shim's build in the place of libihqsp_cuda."""
    (tmp_path / "ihqsp_native").mkdir()
    (tmp_path / "ihqsp_native" / "libihqsp_cuda.so").symlink_to(shim_build / "libshim_cuda.so")
    monkeypatch.syspath_prepend(tmp_path)
    native.load_kernels.cache_clear()
    yield
    native.load_kernels.cache_clear()


@pytest.fixture
def cpu_as_device(gpu, shim_library, monkeypatch):
    from ihqsp.engine.backends import cuda_session

    monkeypatch.setattr(cuda_session, "PROVIDER", "CPUExecutionProvider")
    monkeypatch.setattr(cuda_session, "DEVICE", "cpu")


def test_a_session_keeps_tf32_off_for_nvidias_libraries(cpu_as_device, graph, monkeypatch):
    from ihqsp.engine.backends.cuda_session import open_session

    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "1")
    open_session(graph)
    assert os.environ["NVIDIA_TF32_OVERRIDE"] == "0"


def test_the_backend_runs_and_times_the_shipped_graph(cpu_as_device, gpu, graph, capsys):
    check = SelfCheck(graph, 1)
    sinograms = check.sinogram[:, ::-1].copy()
    backend = open_backend("cuda", graph, 1)
    images = backend.run(sinograms)
    assert relative_error(images, CpuBackend(graph, 1).run(sinograms)) < check.tolerance

    timed_images, nodes = backend.run_timed(sinograms)
    assert relative_error(timed_images, images) < check.tolerance
    steps = {step_of(node.name) for node in nodes}
    assert {"scale", "fbp", "stage1/prox", "stage1/network", "stage6/cg"} <= steps
    assert [node.duration_s for node in nodes] == pytest.approx([0.002] * len(nodes))
    assert not gpu.events and capsys.readouterr().out == ""


def test_the_backend_runs_a_cone_beam_through_the_kernels(cpu_as_device, capsys):
    scanner = small_cone(3, 2).replace(views=2, image_size=4)
    graph = bind(load_model(model_path("net-lite", True)), scanner)
    scan = np.random.default_rng(0).random(scanner.sinogram_shape, np.float32)
    volume, nodes = open_backend("cuda", graph, 1).run_timed(scan)
    assert relative_error(volume, CpuBackend(graph, 1).run(scan)) < TOLERANCES["fp32"]
    assert {"survey", "stage1/network", "stage1/cg"} <= {step_of(node.name) for node in nodes}
    assert capsys.readouterr().err == ""


@pytest.fixture
def provider(cpu_as_device, monkeypatch):
    """Sessions on the CPU's own kernels, whose CUDA graphs have the fault that a test names."""
    from ihqsp.engine.backends import cuda_session

    state = SimpleNamespace(fault=None, replay_threads=set(), batches=[])

    class Session(cuda_session.onnxruntime.InferenceSession):
        def __init__(self, model, options, providers, **_):
            settings = providers[0][1] if isinstance(providers[0], tuple) else {}
            self.replays = settings.get("enable_cuda_graph") == "1"
            self.has_run = False
            if self.replays and state.fault == "refused":
                raise RuntimeError("This session cannot use the graph capture feature")
            super().__init__(model, options, ["CPUExecutionProvider"])

        def run_with_iobinding(self, binding):
            state.batches.append(self.get_inputs()[0].shape[0])
            if self.replays:
                state.replay_threads.add(threading.current_thread())
            is_stale = self.replays and self.has_run and state.fault == "stale"
            if not is_stale and state.fault != "idle":
                super().run_with_iobinding(binding)
            self.has_run = True

    monkeypatch.setattr(cuda_session.onnxruntime, "InferenceSession", Session)
    monkeypatch.setattr(cuda_session, "library_path", lambda _: native.library_path("ihqsp_ops"))
    return state


def test_one_thread_replays_the_cuda_graph_for_all_callers(provider, graph, capsys):
    backend, check = open_backend("cuda", graph, 1), SelfCheck(graph, 1)
    with ThreadPoolExecutor(2) as pool:
        images = list(pool.map(backend.run, [check.sinogram] * 2))
    assert relative_error(images[1], check.expected) < check.tolerance
    assert len(provider.replay_threads) == 1 and capsys.readouterr().err == ""


def test_a_stack_runs_in_batches(provider, graph, capsys):
    stack = np.random.default_rng(0).random((9, 8, 48), np.float32)
    images = open_backend("cuda", graph, 1).run(stack)
    assert relative_error(images, CpuBackend(graph, 1).run(stack)) < 1e-3
    assert provider.batches[-3:] == [8, 8, 8] and capsys.readouterr().err == ""


@pytest.mark.parametrize("fault", ["refused", "stale"])
def test_a_failed_cuda_graph_is_reported_and_survived(provider, graph, capsys, fault):
    provider.fault, check = fault, SelfCheck(graph, 1)
    assert (
        relative_error(open_backend("cuda", graph, 1).run(check.sinogram), check.expected)
        < check.tolerance
    )
    assert "without a CUDA graph" in capsys.readouterr().err


def test_the_backend_refuses_a_wrong_image(provider, graph):
    provider.fault = "idle"
    with pytest.raises(InputError, match="cuda backend is refused"):
        open_backend("cuda", graph, 1)


def test_lowered_models_keep_to_what_the_provider_does_well(gpu, graph, monkeypatch, tmp_path):
    from ihqsp.engine.backends import cuda_session

    runtime, path, asked = cuda_session.onnxruntime, tmp_path / "optimised.onnx", []
    sinogram, layers = SelfCheck(graph, 1).sinogram, [node.name for node in convolutions(graph)]
    mixed = lower(graph, "fp16", layers[1:], {})
    models = graph, mixed, lower_all(graph, "fp16", sinogram), lower_all(graph, "int8", sinogram)
    real_session = runtime.InferenceSession

    def on_cpu(model, options, providers, **_):
        asked.append(providers[0][1]["use_tf32"])
        # The level that runs before nodes are given to providers.
        options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        options.optimized_model_filepath = str(path)
        return real_session(model, options, ["CPUExecutionProvider"])

    monkeypatch.setattr(runtime, "InferenceSession", on_cpu)
    monkeypatch.setattr(cuda_session, "PROVIDER", "CPUExecutionProvider")
    monkeypatch.setattr(cuda_session, "library_path", lambda _: native.library_path("ihqsp_ops"))
    for model in models:
        cuda_session.open_session(model)
    assert asked == ["0", "0", "1", "0"]
    types = {tensor.data_type for tensor in onnx.load(path).graph.initializer}
    assert onnx.TensorProto.INT8 in types and onnx.TensorProto.INT32 not in types


@pytest.mark.filterwarnings("ignore:Specified provider")
def test_the_real_library_never_falls_back_to_the_cpu(gpu, graph, monkeypatch):
    tools.gpu_library("cuda")
    from ihqsp.engine.backends import cuda_session

    monkeypatch.setattr(cuda_session, "PROVIDER", "CPUExecutionProvider")
    with pytest.raises(InputError, match=r"cannot run the model on CUDA.*Fbp"):
        open_backend("cuda", graph, 1)


@pytest.fixture
def run_on_tensors(shim_library, monkeypatch):
    """Its stream can do nothing but name itself, because a capture forbids a query or a wait."""
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=0))
    return lambda name, fields, *tensors: CudaKernel(name, fields, torch.device("cpu"))(*tensors)


def test_cg_at_a_size_with_more_partial_sums_than_threads(run_on_tensors):
    scanner = Scanner(beam="parallel", detector_cells=257, views=1)
    geometry = geometry_attributes(scanner)
    attributes, inputs = random_case("CgSolve", np.random.default_rng(2), geometry, 1)
    attributes["iterations"] = 1
    found = run_on_tensors("CgSolve", attributes, *map(torch.from_numpy, inputs))
    assert error_from_cpu(found.numpy(), "CgSolve", attributes, inputs) < 1e-4


@pytest.mark.parametrize("name", OPERATORS)
def test_pytorch_tensors_reach_the_kernels(run_on_tensors, name):
    geometry = geometry_attributes(small_cone() if is_cone(name) else small_scanner())
    attributes, inputs = random_case(name, np.random.default_rng(0), geometry)
    # Neither float32 nor contiguous, as a gradient may be.
    tensors = [torch.from_numpy(array).double().mT.contiguous().mT for array in inputs]
    found = run_on_tensors(name, attributes, *tensors)
    assert error_from_cpu(found.numpy(), name, attributes, inputs) < 1e-4
    if not is_cone(name):
        assert len(run_on_tensors(name, attributes, *(tensor[:0] for tensor in tensors))) == 0
    with pytest.raises(InputError, match="expects input 0 of shape"):
        run_on_tensors(name, attributes, tensors[0][:, :, 1:], *tensors[1:])
