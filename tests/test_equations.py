"""The classical solvers and the network's stages, against the paper's equations in float64."""

import json

import numpy as np
import pytest
import torch
from safetensors import safe_open
from torch.nn import functional

from ihqsp import Reconstructor, Scanner, SolverOptions
from ihqsp.training import earlier_estimates
from ihqsp.training.ops import Operators
from ihqsp.training.weights import load_weights
from tests import paper
from tests.agreement import assert_same_image
from tests.engine.reference import ellipse_image, ellipse_sinogram
from tests.small_scan import ROOT

SCANNER = Scanner(
    source_to_center_mm=600,
    source_to_detector_mm=900,
    views=11,
    detector_cells=48,
    cell_mm=14,
    image_size=32,
    pixel_mm=10,
)
ELLIPSES = [(0.02, (5, -8), (120, 95)), (0.015, (50, 20), (25, 40)), (-0.012, (-45, 0), (35, 20))]
WEIGHTS = np.random.default_rng(0).uniform(0.2, 1, SCANNER.sinogram_shape)
NET_LITE = ROOT / "tests/releases/0.1.0/net-lite"


@pytest.fixture(scope="module")
def sinogram():
    clean = sum(value * ellipse_sinogram(SCANNER, *shape) for value, *shape in ELLIPSES)
    counts = np.random.default_rng(0).poisson(1e3 * np.exp(-clean))
    return -np.log(np.maximum(counts, 1) / 1e3).astype(np.float32)


@pytest.fixture(scope="module")
def problem(sinogram):
    problem = paper.Problem(SCANNER, sinogram)
    problem.D = problem.D * WEIGHTS.ravel()
    return problem


@pytest.fixture(scope="module")
def first_problem(sinogram):
    """With the estimates of release 0.1.0."""

    def estimate(sinogram, fbp):
        relative = torch.from_numpy(sinogram / sinogram.max())[None, None]
        noise = earlier_estimates.fit_noise(relative, [])
        scale = earlier_estimates.object_scale(torch.from_numpy(paper.block_means(fbp))).item()
        weights = noise.ray_weights(relative, torch).numpy().ravel()
        return paper.Estimates(scale, noise.sigma.item() * sinogram.max(), weights)

    return paper.Problem(SCANNER, sinogram, estimate)


@pytest.mark.parametrize("p", [0.3, 0.7, 1])
def test_the_reference_prox_is_the_minimum(p):
    t, x, eta = np.linspace(-1, 1, 41), np.linspace(-1, 1, 20001)[:, None], 7
    best = x[np.argmin(abs(x) ** p + eta / 2 * (x - t) ** 2, axis=0), 0]
    assert paper.prox(t, p, eta) == pytest.approx(best, abs=1e-4)


def test_the_reference_has_the_documented_units(problem):
    truth = sum(value * ellipse_image(SCANNER, *shape) for value, *shape in ELLIPSES)
    assert problem.scale == pytest.approx(np.median(truth[truth > 0]), rel=0.15)
    assert np.ptp(problem.D) > 0.3 * problem.D.max()  # so that ignoring D would show


@pytest.mark.parametrize(
    ("method", "defaults", "given"),
    [
        ("ihqsp-cg", {"p": 0.7, "alpha": 0.5, "beta": 0.6}, {"lam": 0.01, "gamma": 0.8}),
        ("hqsp-cg", {"p": 0.7, "alpha": 0, "beta": 0}, {"lam": 0.003, "gamma": 0.2}),
        ("hqs-cg", {"p": 1, "alpha": 0, "beta": 0}, {"lam": 0.08, "gamma": 2}),
        ("ihqsp-cg", {}, {"p": 0.4, "alpha": 0.8, "beta": 0.2, "lam": 0.004, "gamma": 0.5}),
    ],
)
@pytest.mark.parametrize("iterations", [1, 4])
def test_a_classical_method_is_algorithm_1(method, defaults, given, iterations, problem, sinogram):
    given = {**given, "tolerance": 0, "max_iterations": iterations}
    expected, _ = paper.algorithm_1(problem, **defaults, **given)
    image = Reconstructor(SCANNER, method, detail=0, solver=SolverOptions(**given))(
        sinogram, WEIGHTS
    )
    assert_same_image(image, expected)


def test_algorithm_1_stops_by_its_rule(problem, sinogram):
    given = {"p": 1, "alpha": 0.3, "beta": 0.3, "lam": 0.05, "gamma": 1, "tolerance": 0.01}
    expected, iterations = paper.algorithm_1(problem, **given, max_iterations=100)
    assert 3 < iterations < 100
    image = Reconstructor(SCANNER, "ihqsp-cg", detail=0, solver=SolverOptions(**given))(
        sinogram, WEIGHTS
    )
    assert_same_image(image, expected)


def dncnn(tensors, prefix, images, conditions):
    def convolve(name, values, dilation=1):
        weight, bias = (tensors[f"{prefix}.{name}.{part}"] for part in ("weight", "bias"))
        return functional.conv2d(values, weight, bias, padding=dilation, dilation=dilation)

    blocks = functional.pixel_unshuffle(torch.tensor(np.stack(images)), 2)
    planes = torch.tensor(conditions)[:, None, None].expand(-1, *blocks.shape[1:])
    values = convolve("head", torch.cat([blocks, planes])).relu()
    for index in range(sum(name.startswith(f"{prefix}.layers.") for name in tensors) // 2):
        values = convolve(f"layers.{index}", values, (2, 4, 2, 1)[index % 4]).relu()
    return functional.pixel_shuffle(convolve("tail", values), 2).numpy().ravel()


def net_lite(problem, places):
    """What release 0.1.0's weights mean, for the trained stages with these indices."""
    with safe_open(NET_LITE.with_suffix(".safetensors"), "pt") as file:
        settings = json.loads(file.metadata()["ihqsp"])["architecture"]
        tensors = {name: file.get_tensor(name).double() for name in list(file.keys())}
    noise = np.clip(np.log(problem.noise / 0.025), -1.5, 2.5)
    views = np.log(SCANNER.views / SCANNER.image_size / (100 / 512))
    size = -1.0  # log(size / 512), at its lower limit
    terms = [1, noise, views, size, noise * noise / 4, noise * views / 4, views * views / 4]

    def stage(place):
        def net(u_bar, added):
            images = [one.reshape(SCANNER.image_shape) for one in (4 * u_bar - 2, 16 * added)]
            conditions = np.array([noise, views, size, 2 * place / settings["stages"] - 1])
            prefix, gain = ("model.networks.1", 0.03) if place else ("model.networks.0", 0.1)
            return gain * dncnn(tensors, prefix, images, conditions)

        gamma, tau = np.exp(tensors["model.schedule"][place, :, :, 0, 0].numpy() @ terms)
        return net, gamma, tau, settings["last_lead"] * (place == settings["stages"] - 1)

    return paper.unrolled(
        problem, map(stage, places), *(settings[name] for name in ("p", "alpha", "beta"))
    )


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("places", [[0], [0, 5], range(6)], ids=["first", "first-last", "all"])
def test_the_stages_in_pytorch_follow_the_equations(places, fused, first_problem, sinogram):
    model, ops = load_weights(NET_LITE.with_suffix(".safetensors")), Operators(SCANNER, fused=fused)
    with torch.no_grad():
        image = model(torch.from_numpy(sinogram)[None], ops, len(places))[0].numpy()
    assert_same_image(image, net_lite(first_problem, places))


def test_an_exported_graph_follows_the_equations(first_problem, sinogram):
    image = Reconstructor(SCANNER, model=NET_LITE.with_suffix(".onnx"), backend="cpu")(sinogram)
    assert_same_image(image, net_lite(first_problem, range(6)))
