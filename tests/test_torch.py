import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ihqsp
from ihqsp import InputError, Scanner
from ihqsp.torch import Projector
from tests.engine.orbits import anywhere
from tests.small_scan import run_python

BEAMS = ["fan-flat", "fan-curved", "parallel"]
CALLS = ["forward", "adjoint", "fbp"]


def scanner_for(beam="fan-flat", **fields):
    fan = {"source_to_center_mm": 40, "source_to_detector_mm": 60} if beam != "parallel" else {}
    return Scanner(
        beam=beam, cell_mm=1, **fan, **{"detector_cells": 21, "image_size": 14, **fields}
    )


def cone_for(**fields):
    small = {"views": 5, "detector_cells": 11, "detector_rows": 6, "image_size": 8}
    return scanner_for(**{"beam": "cone-flat", **small, "image_slices": 5, **fields})


SCANNER, CONE = scanner_for(views=9), cone_for()


def random_input(call, *batch, scanner=SCANNER):
    shape = scanner.image_shape if call == "forward" else scanner.sinogram_shape
    return torch.rand(*batch, *shape, generator=torch.Generator().manual_seed(0))


def assert_close(found, expected):
    assert found.shape == expected.shape
    assert (found - expected).norm() < 2e-5 * expected.norm()


def assert_gradient_is_the_transpose(function, shape):
    """⟨F e, y⟩ = ⟨e, Fᵀy⟩ for every unit vector e, so that no entry's error can average out."""
    matrix = function(torch.eye(np.prod(shape)).reshape(-1, *shape))
    y = torch.randn(2, *matrix.shape[1:], generator=torch.Generator().manual_seed(0))
    x = torch.zeros(2, *shape, requires_grad=True)
    function(x).backward(y)
    assert_close(x.grad.flatten(1), y.flatten(1) @ matrix.flatten(1).T)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("batch", [(), (3,), (2, 1, 3), (0,)])
def test_equals_the_numpy_projector_in_any_batch(call, batch):
    values = random_input(call, *batch).mT.contiguous().mT.requires_grad_()
    found = getattr(Projector(SCANNER), call)(values)
    expected = getattr(ihqsp.Projector(SCANNER), call)(values.reshape(-1, *values.shape[-2:]))
    assert np.array_equal(found.detach(), expected.reshape(*batch, *expected.shape[1:]))
    found.sum().backward()
    assert values.grad.shape == values.shape


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("batch", [(), (2, 1, 3), (0,)])
def test_a_cone_equals_the_numpy_projector_scan_by_scan(call, batch):
    values = random_input(call, *batch, scanner=CONE).mT.contiguous().mT.requires_grad_()
    found = getattr(Projector(CONE), call)(values)
    assert found.shape == batch + (CONE.sinogram_shape if call == "forward" else CONE.image_shape)
    for index in np.ndindex(batch):
        expected = getattr(ihqsp.Projector(CONE), call)(values[index])
        assert np.array_equal(found[index].detach(), expected)
    found.sum().backward()
    assert values.grad.shape == values.shape


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"views": 9, "arc_deg": -220, "center_offset_cells": -1.3, "center_offset_rows": 1.6},
        {"center_offset_cells": 4, "row_mm": 3, "slice_mm": 2.5, "center_offset_slices": -0.7},
        {"image_slices": 14, "image_size": 6, "pixel_mm": 3},
        {"detector_rows": 1, "image_slices": 1},
        {"views": 17, "arc_deg": 800, "feed_mm_per_turn": 3, "center_offset_slices": 0.4},
        {"tilt_deg": 12, "arc_deg": -220, "center_offset_cells": -1.3, "center_offset_rows": 1},
        {"beam": "parallel", "tilt_deg": -30},
        {"view_vectors": anywhere(np.random.default_rng(0), 5)},
    ],
    ids=["full", "short", "offset", "past-the-beam", "one-row", "helix", "tilt", "parallel", "any"],
)
def test_a_cones_gradients_are_the_transposes(fields, monkeypatch):
    monkeypatch.setattr("ihqsp.training.fbp_adjoint.VALUES_PER_PASS", 300)  # several passes
    scanner = cone_for().replace(**fields) if "view_vectors" in fields else cone_for(**fields)
    project = Projector(scanner)
    assert_gradient_is_the_transpose(project, scanner.image_shape)
    for function in (project.adjoint, project.fbp, lambda values: project.fbp(values, "hann")):
        assert_gradient_is_the_transpose(function, scanner.sinogram_shape)


def test_a_cone_refuses_one_slice_and_exchanged_axes():
    for values in (torch.ones(5, 11), torch.ones(5, 6, 11)):
        with pytest.raises(InputError, match="rows, views, cells"):
            Projector(CONE).fbp(values)


def test_one_module_keeps_its_windows_apart():
    project, sinogram = Projector(SCANNER), random_input("fbp")
    for window in ("ramp", "hann"):
        expected = ihqsp.Projector(SCANNER).fbp(sinogram, window)
        assert np.array_equal(project.fbp(sinogram, window), expected)


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize(
    "fields",
    [
        {"views": 12, "arc_deg": 360},
        {"views": 12, "arc_deg": 180},
        {"views": 13, "arc_deg": 195},
        {"views": 20, "arc_deg": -250, "start_deg": 200, "center_offset_cells": -1.3},
        {"views": 12, "arc_deg": 360, "center_offset_cells": 7},
        {"views": 18, "arc_deg": 540},
        {"views": 10, "arc_deg": 70},
        {"views": 8, "image_size": 45},
        {"views": 1},
    ],
    ids=["full", "half", "repeat", "short", "offset", "overscan", "limited", "wide", "one"],
)
def test_gradients_are_the_transposes(beam, fields):
    scanner = scanner_for(beam, **fields)
    project = Projector(scanner)
    assert_gradient_is_the_transpose(project, scanner.image_shape)
    for function in (project.adjoint, project.fbp, lambda values: project.fbp(values, "hann")):
        assert_gradient_is_the_transpose(function, scanner.sinogram_shape)


@given(st.sampled_from(BEAMS), st.integers(0, 1000), st.floats(100, 400), st.floats(-8, 8))
def test_fbps_gradient_is_its_transpose_at_uneven_angles(beam, seed, arc_deg, offset):
    angles = np.random.default_rng(seed).uniform(0, arc_deg, 15)
    scanner = scanner_for(beam, angles_deg=angles, center_offset_cells=offset)
    assert_gradient_is_the_transpose(Projector(scanner).fbp, scanner.sinogram_shape)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("scanner", [SCANNER, CONE], ids=["fan", "cone"])
def test_second_derivatives_and_function_transforms(call, scanner):
    function = getattr(Projector(scanner), call)
    x, direction = random_input(call, 2, scanner=scanner)

    def loss(values):
        return function(values).square().sum()

    # The loss is quadratic, so its Hessian times a direction is its gradient at that direction.
    expected = torch.func.grad(loss)(direction)
    assert_close(torch.autograd.functional.vhp(loss, x, direction)[1], expected)
    assert_close(torch.func.jvp(function, (x,), (direction,))[1], function(direction))
    stacked = torch.stack([x, direction], 1)
    assert_close(torch.func.vmap(torch.func.grad(loss), in_dims=1)(stacked)[1], expected)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_other_types_lose_no_precision_and_get_their_own_gradient(call, dtype):
    function = getattr(Projector(SCANNER), call)
    values = random_input(call).to(dtype).requires_grad_()
    with torch.autocast("cpu"):
        result = function(values)
    assert result.dtype == torch.promote_types(dtype, torch.float32)
    assert torch.equal(result.float(), function(values.float()))
    result.sum().backward()
    assert values.grad.dtype == dtype and values.grad.any()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_used_module_can_be_copied(clone):
    model, image = torch.nn.Sequential(Projector(SCANNER)), random_input("forward")
    expected = model(image)
    assert torch.equal(clone(model)(image), expected)
    assert not model.state_dict()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones((9, 21)), "must be a tensor"),
        (torch.ones(21, 9), "exchange its last two axes"),
        (torch.ones(21), "of shape"),
        (torch.ones(9, 21) * 1j, "real numbers"),
        (torch.ones(9, 21, device="meta"), "CPU or CUDA"),
        (torch.ones(9, 21).to_sparse(), "dense"),
    ],
)
def test_bad_input_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        Projector(SCANNER).fbp(values)


def test_bad_options_are_refused():
    with pytest.raises(InputError, match="ramp, hann"):
        Projector(SCANNER).fbp(random_input("fbp"), "cosine")
    with pytest.raises(InputError, match=r"Scanner\.load"):
        Projector("scanner.toml")


def test_without_pytorch_the_error_names_the_extra():
    result = run_python("sys.modules['torch'] = None\nimport ihqsp.torch")
    assert "ihqsp.torch needs PyTorch; run `pip install '.[train]'`" in result.stderr
