"""The GPU paths of libihqsp, on a mock of ONNX Runtime's providers that computes on the CPU."""

import ctypes
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx.numpy_helper import to_array

from ihqsp.calibration.lower import lower
from ihqsp.calibration.networks import convolutions
from ihqsp.engine.graph import SETTINGS_KEY, bind, load_model, seal, set_metadata
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.methods import model_path
from tests.calibration.lowered import lower_all
from tests.engine.capi.library import (
    BACKEND_ERROR,
    BAD_ARGUMENT,
    CUDA,
    OK,
    TENSORRT,
    Library,
    Plan,
    Scan,
)
from tests.engine.reference import relative_error
from tests.small_scan import ROOT, SCANNER, disc_stack, disc_value


@pytest.fixture(scope="module")
def mock_path(tmp_path_factory):
    roots = filter(None, [os.environ.get("ONNXRUNTIME_ROOT"), ROOT / "build/native/headers"])
    headers = [path for root in roots for path in Path(root).rglob("onnxruntime_c_api.h")]
    if not headers:
        pytest.skip("needs ONNX Runtime's headers; run `make setup`, or set ONNXRUNTIME_ROOT")
    path = tmp_path_factory.mktemp("mock") / "libmock.so"
    source = Path(__file__).with_name("mock_runtime.c")
    flags = "-shared", "-fPIC", "-I", headers[0].parent
    subprocess.run(["cc", *flags, source, "-ldl", "-o", path], check=True)
    return path


class MockGpu:
    """A fresh copy of the library and of the mock."""

    def __init__(self, bundle, mock_path, folder):
        shutil.copy(bundle / "lib/libihqsp.so", folder)
        self._path, self._model = shutil.copy(mock_path, folder), bundle / "model.onnx"
        (folder / "libihqsp_ops.so").symlink_to(bundle / "lib/libihqsp_ops.so")
        (folder / "libihqsp_cuda.so").symlink_to(self._path)
        self._mock, self.library = ctypes.CDLL(self._path), Library(folder)
        self._texts, self.handles = [], []
        self.set(real_path=bundle / "lib/libonnxruntime.so.1", ops_path=folder / "libihqsp_ops.so")

    def set(self, **variables):
        for name, value in variables.items():
            kind = {int: ctypes.c_int, float: ctypes.c_float}.get(type(value), ctypes.c_char_p)
            if kind is ctypes.c_char_p:
                self._texts.append(value := os.fsencode(value))
            kind.in_dll(self._mock, name).value = value

    def calls(self):
        noted = ctypes.string_at(ctypes.addressof(ctypes.c_char.in_dll(self._mock, "calls")))
        return [call.split("=") for call in noted.decode().split()]

    def runs(self):
        """How each run was made, and how many slices it returned."""
        kinds = "cpu", "launch", "record", "replay"
        return " ".join(kind + slices for kind, slices in self.calls() if kind in kinds)

    def open(self, model=None, **fields):
        fields = {"onnxruntime_path": os.fsencode(self._path)} | fields
        status, handle = self.library.open(model or self._model, **fields)
        self.handles.append(handle)
        return status, handle

    def opened(self, model=None, **fields):
        status, handle = self.open(model, **{"backend": CUDA} | fields)
        assert status == OK, self.library.error
        return handle

    def plan(self, handle):
        plan = self.library.read(handle, Plan)
        return plan.slices_per_run, plan.replays_graph

    def require_true_images(self, handle, slices):
        status, images = self.library.reconstruct(handle, disc_stack(slices))
        assert status == OK, self.library.error
        np.testing.assert_allclose(disc_value(images), 0.01 * np.arange(1, slices + 1), rtol=0.02)


@pytest.fixture
def gpu(bundle, mock_path, tmp_path):
    gpu = MockGpu(bundle, mock_path, tmp_path)
    yield gpu
    for handle in gpu.handles:
        gpu.library.c.ihqsp_close(handle)


@pytest.mark.parametrize(
    ("backend", "providers"), [(CUDA, ["cuda"]), (TENSORRT, ["tensorrt", "cuda"])]
)
def test_a_gpu_that_agrees_is_used(gpu, monkeypatch, backend, providers):
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "0")
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "1")
    gpu.set(last_image_gain=1.0005)
    handle = gpu.opened(backend=backend, device=3)
    assert [value for key, value in gpu.calls() if key == "provider"] == providers
    wanted = {"device_id": "3", "use_tf32": "0", "telemetry_disabled": "1", "tf32_override": "0"}
    assert wanted.items() <= dict(gpu.calls()).items()
    gpu.require_true_images(handle, 1)


@pytest.mark.parametrize(
    ("backend", "replays", "runs"),
    [
        (CUDA, 1, "record1 cpu1 replay1 record8 cpu8 replay8 replay8 replay1 replay8"),
        (TENSORRT, 0, "cpu1 launch1 cpu8 launch8 launch8 launch1 launch8"),
    ],
)
def test_a_stack_runs_in_batches_that_were_checked(gpu, capfd, backend, replays, runs):
    handle = gpu.opened(backend=backend)
    gpu.require_true_images(handle, 9)
    gpu.require_true_images(handle, 3)
    assert gpu.runs() == runs
    assert gpu.plan(handle) == (8, replays) and capfd.readouterr().err == ""


@pytest.mark.parametrize(("size", "slices"), [(512, 8), (1024, 2), (1536, 1)])
def test_a_batch_has_the_pixels_of_eight_usual_slices_at_most(gpu, tmp_path, size, slices):
    model = bind(load_model(model_path("net-lite")), SCANNER.replace(image_size=size, views=1))
    first = next(node for node in model.graph.node if node.op_type == "Fbp")
    axis = onnx.helper.make_node("Constant", [], ["axis"], value_ints=[1])
    first.input[0], first.output[0] = "rays", "first"
    nodes = [axis, onnx.helper.make_node("Unsqueeze", ["sinogram", "axis"], ["rays"]), first]
    nodes.append(onnx.helper.make_node("Squeeze", ["first", "axis"], ["image"]))
    model.graph.CopyFrom(
        onnx.helper.make_graph(nodes, "fbp", model.graph.input, model.graph.output)
    )
    seal(model)
    onnx.save(model, tmp_path / "fbp.onnx")
    assert gpu.plan(gpu.opened(tmp_path / "fbp.onnx")) == (slices, 1)


@pytest.mark.parametrize("backend", [CUDA, TENSORRT])
def test_a_scan_that_lost_views_is_solved_on_the_gpu(gpu, backend):
    handle = gpu.opened(backend=backend)
    before = len(gpu.runs().split())
    with Scan(gpu.library, handle) as scan:
        image = scan.add_all(disc_stack(1)[0], range(2, SCANNER.views)).finish()
    assert {"launch1", "record1"} & {*gpu.runs().split()[before:]}
    np.testing.assert_allclose(disc_value(image), 0.01, rtol=0.02)


def test_one_thread_replays_the_graph_for_all_callers(gpu):
    handle = gpu.opened()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(gpu.require_true_images, [handle] * 3, [1, 1, 2]))
    assert gpu.runs().count("record") == 2 and "launch" not in gpu.runs()


@pytest.mark.parametrize(
    ("fault", "cause"), [("refuses_graphs", "graph capture"), ("replays_stale", "differs")]
)
def test_a_failed_cuda_graph_is_reported_and_survived(gpu, capfd, fault, cause):
    gpu.set(**{fault: 1})
    handle = gpu.opened()
    gpu.require_true_images(handle, 2)
    (warning,) = capfd.readouterr().err.splitlines()
    assert "without a CUDA graph" in warning and cause in warning
    assert gpu.plan(handle) == (8, 0)


@pytest.mark.parametrize(
    ("fault", "cause"), [({"most_slices": 1}, "is full"), ({"last_image_gain": 1.004}, "differs")]
)
def test_failed_batches_are_reported_and_survived(gpu, capfd, fault, cause):
    handle = gpu.opened()
    gpu.set(**fault)
    for _ in range(2):
        gpu.require_true_images(handle, 2)
    (warning,) = capfd.readouterr().err.splitlines()
    assert "one slice at a time" in warning and cause in warning
    assert gpu.plan(handle) == (1, 1) and gpu.runs().endswith("replay1 " * 3 + "replay1")


def test_a_failed_copy_leaves_no_image(gpu):
    handle = gpu.opened()
    gpu.set(transfer_error="the GPU fell off the bus")
    status, images = gpu.library.reconstruct(handle, disc_stack(1))
    assert status == BACKEND_ERROR and "fell off" in gpu.library.error and np.isnan(images).all()


def test_providers_are_set_up_for_the_precision_of_the_nodes(gpu, bundle, tmp_path):
    model, path = load_model(bundle / "model.onnx"), tmp_path / "lowered.onnx"
    layers = [node.name for node in convolutions(model)]
    for lowered, backend, wanted in (
        (lower_all(model, "int8", disc_stack(1)), TENSORRT, {"trt_int8_enable": "1"}),
        (lower(model, "fp16", layers[1:], {}), CUDA, {"use_tf32": "0"}),
        (lower(model, "fp16", layers, {}), CUDA, {"use_tf32": "1"}),
    ):
        set_metadata(lowered, {SETTINGS_KEY: "{}"})  # the checksum does not cover this
        onnx.save(lowered, path)
        gpu.opened(path, backend=backend)
        assert wanted.items() <= dict(gpu.calls()).items()
    assert gpu.open(path, backend=TENSORRT)[0] == BAD_ARGUMENT
    assert "cannot confine FP16" in gpu.library.error


@pytest.mark.parametrize("gain", [1.005, np.nan])
def test_a_gpu_that_disagrees_is_refused(gpu, gain):
    gpu.set(last_image_gain=gain)
    assert gpu.open(backend=CUDA)[0] == BACKEND_ERROR
    assert "the GPU is refused" in gpu.library.error


def test_a_cone_beam_is_checked_on_a_few_slices(gpu, library, cone_model, capfd):
    handle = gpu.opened(cone_model)
    scan = np.random.default_rng(0).random((16, 24, 64), np.float32)
    status, volume = gpu.library.reconstruct(handle, scan)
    assert status == OK and gpu.runs() == "cpu8 launch8 launch12"
    assert gpu.plan(handle) == (12, 0) and capfd.readouterr().err == ""
    _, on_cpu = library.open(cone_model)
    assert relative_error(volume, library.reconstruct(on_cpu, scan)[1]) < 2e-3
    library.c.ihqsp_close(on_cpu)


@pytest.mark.parametrize(
    ("changes", "rows", "slices"),
    [
        ({"image_slices": 40, "center_offset_rows": 3, "center_offset_slices": -9}, 9, 8),
        ({"image_slices": 8, "row_mm": 60}, 2, 8),
        ({"image_slices": 3, "detector_rows": 2}, 2, 3),
    ],
)
def test_the_thin_cone_is_the_one_that_python_would_bind(gpu, tmp_path, changes, rows, slices):
    scanner = Scanner.load(ROOT / "examples/c/cone.toml").replace(image_size=16, **changes)
    shipped = load_model(model_path("net-lite", True))
    onnx.save(bind(shipped, scanner), tmp_path / "whole.onnx")
    gpu.set(first_model_path=tmp_path / "thin.onnx")
    gpu.opened(tmp_path / "whole.onnx")
    found = onnx.load(tmp_path / "thin.onnx").graph
    centred = {"center_offset_rows": 0, "center_offset_slices": 0}
    wanted = bind(
        shipped, scanner.replace(detector_rows=rows, image_slices=slices, **centred)
    ).graph
    assert (found.node, found.input, found.output) == (wanted.node, wanted.input, wanted.output)
    survey = next(node.output[0] for node in found.node if node.op_type == "Fbp")
    assert all(one in wanted.value_info for one in found.value_info if one.name != survey)
    tables = [{one.name: to_array(one) for one in graph.initializer} for graph in (found, wanted)]
    for name in ("bound.slices", "bound.wanted_start", "bound.wanted_stop"):
        assert tables[0][name] == tables[1][name]
    neighbours = [np.hstack(table["bound.chunks"])[:, :slices] for table in tables]
    np.testing.assert_array_equal(*neighbours)


def test_a_gpu_that_disagrees_on_a_cone_beam_is_refused(gpu, cone_model):
    gpu.set(last_image_gain=1.1)
    assert gpu.open(cone_model, backend=CUDA)[0] == BACKEND_ERROR
    assert "the GPU is refused" in gpu.library.error


def test_each_missing_library_is_named(gpu, bundle, tmp_path):
    (tmp_path / "libihqsp_cuda.so").unlink()
    for fields, message in (
        ({"onnxruntime_path": None}, "libonnxruntime.so.1 is missing"),
        ({"onnxruntime_path": bytes(bundle / "model.onnx")}, "cannot load ONNX Runtime"),
        ({"onnxruntime_path": bytes(tmp_path / "libihqsp_ops.so")}, "is not ONNX Runtime"),
        ({"backend": CUDA}, "libihqsp_cuda.so is missing"),
        ({"onnxruntime_path": bytes(bundle / "lib/libonnxruntime.so.1")}, "in use already"),
    ):
        assert gpu.open(**fields)[0] == BACKEND_ERROR
        assert message in gpu.library.error


def test_a_library_that_the_provider_lacks_is_named(gpu):
    gpu.set(
        provider_error="Failed to load library /lib/libonnxruntime_providers_tensorrt.so with "
        "error: libnvinfer.so.10: cannot open shared object file: No such file or directory"
    )
    assert gpu.open(backend=TENSORRT)[0] == BACKEND_ERROR
    assert "libnvinfer.so.10 is missing" in gpu.library.error
    assert "TensorRT 10," in gpu.library.error
