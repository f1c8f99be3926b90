"""How long the ops for ONNX Runtime's CUDA provider keep device memory, under the shim."""

import ctypes
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
from onnx import TensorProto, helper

from ihqsp.engine.backends.ort import onnxruntime
from ihqsp.engine.kernels import Operator, geometry_attributes
from ihqsp.engine.scanner import Scanner
from tests.engine.reference import relative_error

GEOMETRY = geometry_attributes(Scanner(beam="parallel", views=2, detector_cells=12, image_size=8))


@pytest.fixture(scope="module")
def library(shim_build, tmp_path_factory):
    """The shim's libihqsp_cuda, linked again with a ledger of its memory."""
    path = tmp_path_factory.mktemp("ledger") / "libcounted.so"
    link = shlex.split((shim_build / "CMakeFiles/shim_cuda.dir/link.txt").read_text())
    link[link.index("-o") + 1] = path
    ledger = Path(__file__).with_name("memory_ledger.cpp")
    wraps = "-Wl,--wrap=_Z10cudaMallocPPvm,--wrap=_Z8cudaFreePv"
    subprocess.run([*link, ledger, wraps], cwd=shim_build, check=True)
    return path


@pytest.fixture
def count(library):
    return lambda name: ctypes.c_size_t.in_dll(ctypes.CDLL(library), name).value


@pytest.fixture
def open_session(library):
    """Every session has the same options, as it may in a user's program."""
    options = onnxruntime.SessionOptions()
    options.register_custom_ops_library(str(library))

    def open_session(projections=1):
        sinograms = [f"sinogram{index}" for index in range(projections)]
        images = [f"image{index}" for index in range(projections)]
        nodes = [
            helper.make_node("Project", [image], [sinogram], domain="ihqsp", **GEOMETRY)
            for image, sinogram in zip(images, sinograms, strict=True)
        ]
        inputs, outputs = (
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, [None] * 4) for name in names]
            for names in (images, sinograms)
        )
        opsets = [helper.make_opsetid("", 18), helper.make_opsetid("ihqsp", 1)]
        graph = helper.make_graph(nodes, "projections", inputs, outputs)
        model = helper.make_model(graph, opset_imports=opsets, ir_version=9)
        return onnxruntime.InferenceSession(model.SerializeToString(), options)

    return open_session


def project(session, slices):
    images = np.random.default_rng(0).random((slices, 1, 8, 8), np.float32)
    for found in session.run(None, {one.name: images for one in session.get_inputs()}):
        assert relative_error(found, Operator("Project", GEOMETRY)(images)) < 1e-4


def test_a_workspace_is_freed_with_its_session(open_session, count):
    lasting = open_session()
    project(lasting, 1)
    held_bytes = count("held_bytes")
    passing = open_session()
    project(passing, 9)
    project(lasting, 1)
    assert count("held_bytes") > held_bytes
    del passing
    assert count("held_bytes") == held_bytes
    project(lasting, 1)
    del lasting
    assert count("held_bytes") == 0


def test_no_run_frees_what_a_cuda_graph_may_point_to(open_session, count):
    recorded, other = open_session(), open_session()
    project(recorded, 1)
    frees = count("frees")
    project(other, 9)
    project(recorded, 17)
    allocations = count("allocations")
    for slices in (17, 9, 1):  # any of these could be recorded, and a recording cannot allocate
        project(recorded, slices)
    assert (count("frees"), count("allocations")) == (frees, allocations)


def test_the_nodes_of_a_session_share_a_workspace(open_session, count):
    def held_bytes(projections):
        session = open_session(projections)
        project(session, 2)
        return count("held_bytes")

    assert held_bytes(3) == held_bytes(1) > 0
