"""The GPU paths of libihqsp, on a mock of ONNX Runtime's providers that computes on the CPU."""

import ctypes
import os
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import pytest

from ihqsp.calibration.lower import lower
from ihqsp.calibration.networks import convolutions
from ihqsp.engine.graph import SETTINGS_KEY, load_model, set_metadata
from tests.calibration.lowered import lower_all
from tests.engine.capi.library import BACKEND_ERROR, BAD_ARGUMENT, CUDA, OK, TENSORRT, Library
from tests.small_scan import ROOT, disc_stack, disc_value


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


@pytest.fixture
def gpu(bundle, mock_path, tmp_path):
    """A fresh copy of the library, whose GPU operators are the CPU's."""
    shutil.copy(bundle / "lib/libihqsp.so", tmp_path)
    for name in ("libihqsp_ops.so", "libihqsp_cuda.so"):
        (tmp_path / name).symlink_to(bundle / "lib/libihqsp_ops.so")
    path = shutil.copy(mock_path, tmp_path)
    mock, library = ctypes.CDLL(path), Library(tmp_path)
    real_path = ctypes.create_string_buffer(bytes(bundle / "lib/libonnxruntime.so.1"))
    ctypes.c_void_p.in_dll(mock, "real_path").value = ctypes.addressof(real_path)

    def spoil(gain):
        ctypes.c_int.in_dll(mock, "spoiled_run").value = 2  # the CPU runs first
        ctypes.c_float.in_dll(mock, "spoiled_gain").value = gain

    def calls():
        noted = (ctypes.c_char * 1024).in_dll(mock, "calls").value.decode()
        return [call.split("=") for call in noted.split()]

    def open_model(model=bundle / "model.onnx", **fields):
        return library.open(model, **{"onnxruntime_path": os.fsencode(path)} | fields)

    yield SimpleNamespace(library=library, mock=mock, spoil=spoil, calls=calls, open=open_model)


@pytest.mark.parametrize(
    ("backend", "providers"), [(CUDA, ["cuda"]), (TENSORRT, ["tensorrt", "cuda"])]
)
def test_a_gpu_that_agrees_is_used(gpu, monkeypatch, backend, providers):
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "0")
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "1")
    gpu.spoil(1.0005)
    status, handle = gpu.open(backend=backend, device=3)
    assert status == OK, gpu.library.error
    assert [value for key, value in gpu.calls() if key == "provider"] == providers
    wanted = {"device_id": "3", "use_tf32": "0", "telemetry_disabled": "1", "tf32_override": "0"}
    assert wanted.items() <= dict(gpu.calls()).items()
    images = gpu.library.reconstruct(handle, disc_stack(2))[1]
    np.testing.assert_allclose(disc_value(images), [0.01, 0.02], rtol=0.02)
    gpu.library.c.ihqsp_close(handle)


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
        status, handle = gpu.open(path, backend=backend)
        assert status == OK, gpu.library.error
        gpu.library.c.ihqsp_close(handle)
        assert wanted.items() <= dict(gpu.calls()).items()
    assert gpu.open(path, backend=TENSORRT)[0] == BAD_ARGUMENT
    assert "cannot confine FP16" in gpu.library.error


@pytest.mark.parametrize("gain", [1.005, np.nan])
def test_a_gpu_that_disagrees_is_refused(gpu, gain):
    gpu.spoil(gain)
    assert gpu.open(backend=CUDA)[0] == BACKEND_ERROR
    assert "the GPU is refused" in gpu.library.error


@pytest.mark.parametrize(("gain", "status"), [(1, OK), (1.1, BACKEND_ERROR)])
def test_a_cone_beam_is_checked_too(gpu, cone_model, gain, status):
    gpu.spoil(gain)
    found, handle = gpu.open(cone_model, backend=CUDA)
    assert found == status, gpu.library.error
    gpu.library.c.ihqsp_close(handle)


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
    error = ctypes.create_string_buffer(
        b"Failed to load library /lib/libonnxruntime_providers_tensorrt.so with error: "
        b"libnvinfer.so.10: cannot open shared object file: No such file or directory"
    )
    ctypes.c_void_p.in_dll(gpu.mock, "provider_error").value = ctypes.addressof(error)
    assert gpu.open(backend=TENSORRT)[0] == BACKEND_ERROR
    assert "libnvinfer.so.10 is missing" in gpu.library.error
    assert "TensorRT 10," in gpu.library.error
