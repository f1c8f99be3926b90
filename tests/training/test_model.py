import numpy as np
import pytest
import torch

from ihqsp import Scanner
from ihqsp.runtime.simulate import scan_phantom
from ihqsp.training.architecture import Architecture
from ihqsp.training.model import IHQSpNet
from ihqsp.training.ops import Operators
from ihqsp.training.weights import with_changes


def random_model(**fields):
    torch.manual_seed(0)
    model = IHQSpNet(Architecture(widths=(8, 8), stages=3, **fields))
    for parameter in model.networks.parameters():
        torch.nn.init.normal_(parameter, 0, 0.1)
    return model.eval().requires_grad_(False)


def step_on_uniform_image(model, place=0, recalled=()):
    image = torch.full((1, 1, 96, 96), 0.1)
    conditions = torch.full((1, model.schedule.shape[2] - 4, 1, 1), 0.3)
    guess, features = model.guess(place == 0, place, [image, image * 0], conditions, list(recalled))
    return guess[..., 40:56, 40:56], features


@pytest.mark.parametrize("network", ["unet", "dncnn"])
def test_a_uniform_region_gets_no_checkerboard(network):
    assert step_on_uniform_image(random_model(network=network, revision=1))[0].std() > 1e-3
    assert step_on_uniform_image(random_model(network=network))[0].std() < 1e-6


@pytest.mark.parametrize("network", ["unet", "dncnn"])
def test_a_stage_recalls_every_feature_of_the_one_before(network):
    model = random_model(network=network)
    features = step_on_uniform_image(model)[1]
    plain = step_on_uniform_image(model, 1, features)[0]
    for level in range(len(features)):
        changed = [one + (index == level) for index, one in enumerate(features)]
        assert not torch.allclose(step_on_uniform_image(model, 1, changed)[0], plain, atol=1e-5)


def test_revision_2_starts_from_what_revision_1_learned():
    old = random_model(revision=1, p=1)  # whose prox has no jump to amplify rounding
    for network in old.networks:  # a tail that draws no checkerboard
        network.tail.weight[:], network.tail.bias[:] = network.tail.weight[0].clone(), 0.1
    new = with_changes(old, Architecture(revision=2)).eval().requires_grad_(False)
    scanner = Scanner(beam="parallel", views=20, detector_cells=64)
    sinogram = scan_phantom("body", scanner, "mixed", np.random.default_rng(0))[0]
    ops = Operators(scanner)
    problem, state = new.start(torch.from_numpy(sinogram)[None, None], ops)
    *_, actual = new.unroll(problem, state, ops)
    *_, expected = old.unroll(problem._replace(conditions=problem.conditions[:, :3]), state, ops)
    torch.testing.assert_close(actual.u_bar, expected.u_bar, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("revision", [1, 2])
def test_the_layout_for_inference_computes_what_was_trained(revision):
    model = random_model(revision=revision)
    image = torch.rand(2, 1, 32, 48)
    seen = True, 0, [image, image.flip(2)], torch.rand(2, model.schedule.shape[2] - 4, 1, 1), []
    torch.testing.assert_close(model.eval().guess(*seen)[0], model.train().guess(*seen)[0])
