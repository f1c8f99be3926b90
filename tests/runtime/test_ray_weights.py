"""A ray of weight 0 counts for nothing."""

from functools import cache

import numpy as np
import pytest

from ihqsp import InputError, Reconstructor, Scanner, SolverOptions
from ihqsp.engine.backends.ort import onnxruntime, session_options
from ihqsp.engine.graph import bind, load_model, seal
from ihqsp.engine.graph_steps import add_weights_input
from ihqsp.runtime.estimate.unmeasured import filled
from ihqsp.runtime.methods import model_path
from tests.agreement import assert_same_image
from tests.engine.reference import ellipse_image, ellipse_sinogram, relative_error
from tests.runtime.small_cone import CONE, EGG, ROD, projections_of
from tests.small_scan import ROOT

SCANNER = Scanner(beam="parallel", views=40, detector_cells=80)
SHAPES = [(0.02, (1, -2), (33, 28)), (0.015, (10, 6), (6, 9))]
TRUTH = sum(value * ellipse_image(SCANNER, *shape) for value, *shape in SHAPES)
SCAN = sum(value * ellipse_sinogram(SCANNER, *shape) for value, *shape in SHAPES)
SCAN = (SCAN + np.random.default_rng(0).normal(0, 0.01, SCAN.shape)).astype(np.float32)
WEIGHTS = np.ones_like(SCAN)
WEIGHTS[[5, 6, 21]] = WEIGHTS[:, 22:25] = 0
SPOILED = np.where(WEIGHTS > 0, SCAN, 9)


@cache
def reconstructor(method, scanner=SCANNER, backend="auto"):
    solver = SolverOptions(max_iterations=20) if method.endswith("-cg") else None
    return Reconstructor(scanner, method, backend=backend, solver=solver, threads=1)


@pytest.mark.parametrize("method", ["net", "ihqsp-cg"])
def test_unmeasured_rays_cost_little(method):
    solve = reconstructor(method)
    whole, image = solve(SCAN), solve(SPOILED, WEIGHTS)
    assert relative_error(image, TRUTH) < 1.3 * relative_error(whole, TRUTH)
    np.testing.assert_array_equal(solve(np.where(WEIGHTS > 0, SCAN, np.nan), WEIGHTS), image)
    assert_same_image(solve(SCAN, 1), whole)


def test_a_small_weight_discounts_a_noisy_ray():
    is_noisy = (np.arange(40) % 4 == 0)[:, None]
    noisy = SCAN + is_noisy * np.random.default_rng(1).normal(0, 0.3, SCAN.shape)
    errors = [
        relative_error(reconstructor("net")(noisy, np.where(is_noisy, weight, 1)), TRUTH)
        for weight in (1, 0.001)
    ]
    assert errors[1] < 0.7 * errors[0]


def test_a_negligible_weight_is_0():
    solve = reconstructor("hqs-cg")
    np.testing.assert_array_equal(solve(SPOILED, WEIGHTS + 1e-12), solve(SPOILED, WEIGHTS))


def test_low_weights_throughout_the_object_are_named():
    counts = np.exp(-SCAN)
    with pytest.warns(UserWarning, match=r"average 0\.3\d? in the object"):
        reconstructor("net-lite")(SCAN, counts / counts.max())


def test_each_slice_of_a_stack_has_its_own_weights():
    solve = reconstructor("net-lite")
    images = solve([SPOILED, SCAN], [WEIGHTS, WEIGHTS * 0 + 1])
    np.testing.assert_array_equal(images, [solve(SPOILED, WEIGHTS), solve(SCAN, 1)])
    assert_same_image(np.add(*solve.parts(SPOILED, WEIGHTS)), images[0])


def test_the_path_of_the_gpu_backends_takes_them():
    image = reconstructor("net-lite", backend="torch")(SPOILED, WEIGHTS)
    assert_same_image(image, reconstructor("net-lite")(SPOILED, WEIGHTS))


@pytest.mark.parametrize("method", ["net-lite", "hqs-cg"])
def test_a_cone_beam_takes_a_map_of_bad_pixels(method):
    scanner = CONE.replace(image_slices=12, detector_rows=18)
    scan, solve = projections_of(EGG, scanner), reconstructor(method, scanner)
    is_good = np.random.default_rng(0).random((18, 1, 40)) > 0.05
    assert relative_error(solve(np.where(is_good, scan, 9), is_good), solve(scan)) < 0.04


@pytest.mark.parametrize("method", ["net-lite", "hqs-cg"])
def test_a_dead_row_does_not_spoil_its_slice(method):
    scanner = CONE.replace(image_slices=12, detector_rows=18)
    scan, solve = projections_of(EGG, scanner), reconstructor(method, scanner)
    is_live = (np.arange(18) != 9)[:, None, None]
    image, whole = solve(np.where(is_live, scan, np.nan), is_live), solve(scan)
    np.testing.assert_allclose(image[5:8].sum((1, 2)), whole[5:8].sum((1, 2)), rtol=0.03)


def test_lost_views_do_not_hide_a_long_object():
    scanner = CONE.replace(image_slices=8, detector_rows=14)
    scan, solve = projections_of(ROD, scanner), reconstructor("net-lite", scanner)
    is_kept = (np.arange(24) % 5 > 0)[:, None]
    assert relative_error(solve(scan, is_kept), solve(scan)) < 0.08


def test_the_stored_graph_ignores_what_those_rays_hold(tmp_path):
    graph = bind(load_model(model_path("net-lite")), SCANNER)
    add_weights_input(graph.graph)
    seal(graph)
    session = onnxruntime.InferenceSession(graph.SerializeToString(), session_options(1))
    inputs = {
        "sinogram": np.where(WEIGHTS > 0, SCAN, np.nan)[None],
        "weights": WEIGHTS[None] + 1e-12,
    }
    assert_same_image(session.run(None, inputs)[0][0], reconstructor("net-lite")(SCAN, WEIGHTS))
    (path := tmp_path / "weighted.onnx").write_bytes(graph.SerializeToString())
    assert_same_image(Reconstructor(SCANNER, model=path)(SCAN), reconstructor("net-lite")(SCAN))


def test_stand_ins_follow_their_neighbours():
    ramp = np.tile(np.linspace(1, 2, 200, dtype=np.float32), (1, 1, 9, 1))
    weights = np.ones_like(ramp)
    weights[..., 4, :] = weights[..., 90:100] = 0
    np.testing.assert_allclose(
        filled(ramp * weights, weights, np)[..., 40:160], ramp[..., 40:160], rtol=0.03
    )


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (2, "from 0 to 1"),
        (np.nan, "from 0 to 1"),
        ("all", "from 0 to 1"),
        (0, "all the weights of a scan are 0"),
        (WEIGHTS.T, "do not fit a sinogram"),
    ],
)
def test_bad_weights_are_refused(weights, cause):
    with pytest.raises(InputError, match=cause):
        reconstructor("net-lite")(SCAN, weights)


def test_what_cannot_weigh_its_rays_says_so():
    lean = bind(load_model(model_path("net-lite")), SCANNER, is_lean=True)
    with pytest.raises(InputError, match="from a bundle"):
        bind(lean, SCANNER, stacks_weights=True)
    with pytest.raises(InputError, match="fbp cannot weigh its rays"):
        reconstructor("fbp")(SCAN, WEIGHTS)
    with pytest.raises(InputError, match="this model cannot weigh its rays"):
        Reconstructor(SCANNER, model=ROOT / "tests/releases/0.2.0/unet.onnx")(SCAN, WEIGHTS)
