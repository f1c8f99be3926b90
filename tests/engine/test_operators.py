import numpy as np
import pytest
from onnx import TensorProto, helper

from ihqsp import InputError, Scanner
from ihqsp.engine.backends.ort import onnxruntime, session_options
from ihqsp.engine.kernels import Operator, geometry_attributes
from ihqsp.runtime.methods.ihqsp_cg import threshold
from tests.engine import reference
from tests.engine.reference import relative_error

SCANNER = Scanner(beam="parallel", views=10, detector_cells=28, image_size=19)
GEOMETRY = geometry_attributes(SCANNER)


def scalar(value):
    return np.full((1, 1, 1, 1), value)


@pytest.mark.parametrize("size", [1, 2, 3, 17, 70])
def test_the_framelet_and_its_adjoint_follow_their_definitions(size):
    rng = np.random.default_rng(size)
    image, bands = rng.normal(size=(size, size)), rng.normal(size=(8, size, size))
    actual = Operator("Framelet", {})(image[None, None])[0]
    np.testing.assert_allclose(actual, reference.framelet(image), atol=1e-6)
    actual = Operator("FrameletAdjoint", {})(bands[None])[0, 0]
    np.testing.assert_allclose(actual, reference.framelet_adjoint(bands), atol=1e-6)


@pytest.mark.parametrize("p", [0.01, 0.3, 0.5, 0.7, 0.95, 0.999, 1])
@pytest.mark.parametrize("lam", [1e-4, 0.5])
def test_the_prox_equals_brute_force_minimisation(p, lam):
    tau = threshold(lam, 1, p)
    ratios = np.concatenate([np.linspace(0, 0.999, 20), np.geomspace(1.001, 300, 52)])
    values = tau * ratios * (-1) ** np.arange(72)
    candidates = values[:, None] * np.linspace(0, 1, 20001)
    costs = lam * abs(candidates) ** p + (candidates - values[:, None]) ** 2 / 2
    best = candidates[np.arange(72), costs.argmin(1)]
    actual = Operator("LpProx", {"p": p})(values.reshape(1, 8, 3, 3), scalar(tau)).ravel()
    assert np.all(abs(actual - best) <= 6e-5 * abs(values))


@pytest.mark.parametrize(("value", "tau"), [(np.nan, 1), (1, np.nan)])
def test_the_prox_does_not_hide_nan(value, tau):
    assert np.isnan(Operator("LpProx", {"p": 0.7})(np.full((1, 8, 3, 3), value), scalar(tau))).all()


def test_cg_equals_textbook_cg_on_the_dense_system():
    rng = np.random.default_rng(0)
    start, prior = rng.normal(size=(2, 19 * 19))
    data, weights = rng.normal(size=280), rng.uniform(0.01, 0.05, 280)
    a = reference.system_matrix(SCANNER)
    w = np.stack([reference.framelet(unit.reshape(19, 19)).ravel() for unit in np.eye(361)], 1)
    system = a.T @ (weights[:, None] * a) + 0.3 * w.T @ w
    residual = a.T @ (weights * data) + 0.3 * prior - system @ start
    expected, direction = start, residual
    for _ in range(7):
        norm = residual @ residual
        step = norm / (direction @ system @ direction)
        expected, residual = expected + step * direction, residual - step * system @ direction
        direction = residual + residual @ residual / norm * direction
    image, sinogram = (1, 1, 19, 19), (1, 1, 10, 28)
    actual = Operator("CgSolve", {**GEOMETRY, "iterations": 7})(
        start.reshape(image),
        data.reshape(sinogram),
        weights.reshape(sinogram),
        prior.reshape(image),
        scalar(0.3),
    )
    assert relative_error(actual.ravel(), expected) < 1e-4


def run_in_onnx_runtime(name, attributes, *inputs):
    names = [f"input{index}" for index in range(len(inputs))]
    graph = helper.make_graph(
        [helper.make_node(name, names, ["output"], domain="ihqsp", **attributes)],
        "one node",
        [helper.make_tensor_value_info(one, TensorProto.FLOAT, None) for one in names],
        [helper.make_tensor_value_info("output", TensorProto.FLOAT, None)],
    )
    opsets = [helper.make_opsetid("", 18), helper.make_opsetid("ihqsp", 1)]
    model = helper.make_model(graph, opset_imports=opsets, ir_version=8)
    session = onnxruntime.InferenceSession(model.SerializeToString(), session_options(2))
    return session.run(None, {n: v.astype(np.float32) for n, v in zip(names, inputs, strict=True)})[
        0
    ]


def test_onnx_runtime_runs_the_same_kernel():
    images = np.random.default_rng(0).random((3, 1, 19, 19))
    expected = Operator("Project", GEOMETRY)(images)
    assert np.array_equal(run_in_onnx_runtime("Project", GEOMETRY, images), expected)


IMAGE = np.zeros((1, 1, 19, 19))
MALFORMED = [
    ("Project", {**GEOMETRY, "beam": 3}, [IMAGE], "beam"),
    ("Project", {**GEOMETRY, "image_size": -1}, [IMAGE], "image_size"),
    ("Project", {**GEOMETRY, "detector_cells": 2**24}, [IMAGE], "detector_cells"),
    ("Project", {**GEOMETRY, "pixel_mm": float("nan")}, [IMAGE], "pixel_mm"),
    ("Project", {**GEOMETRY, "cell_mm": 1e9}, [IMAGE], "differ by"),
    ("Project", {**GEOMETRY, "angles_deg": (0.0, float("inf"))}, [IMAGE], "finite"),
    ("Project", {**GEOMETRY, "beam": 0}, [IMAGE], "source_to_center_mm"),
    ("Project", {}, [IMAGE], "beam"),
    ("Project", GEOMETRY, [np.zeros((1, 1, 19, 20))], r"\[1, 1, 19, 19\], got \[1, 1, 19, 20\]"),
    ("Backproject", GEOMETRY, [IMAGE], r"\[1, 1, 10, 28\]"),
    ("Framelet", {}, [np.zeros((19, 19))], r"19, 19"),
    ("Framelet", {}, [np.zeros((1, 1, 0, 0))], "cannot take"),
    ("FrameletProx", {"p": 0.0}, [IMAGE, scalar(1)], "p must"),
    ("FrameletProx", {"p": 0.7}, [IMAGE, np.zeros((2, 1, 1, 1))], "input 1"),
    ("CgSolve", {**GEOMETRY, "iterations": 0}, [IMAGE] * 5, "iterations"),
]


@pytest.mark.parametrize(("name", "attributes", "inputs", "message"), MALFORMED)
def test_a_malformed_node_gives_an_error(name, attributes, inputs, message):
    with pytest.raises(InputError, match=message):
        Operator(name, attributes)(*inputs)
    with pytest.raises(Exception, match=message):
        run_in_onnx_runtime(name, attributes, *inputs)
