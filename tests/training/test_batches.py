import threading

import numpy as np
import pytest
import torch

from ihqsp import Scanner
from ihqsp.training.architecture import Architecture
from ihqsp.training.batches import draw_batch
from ihqsp.training.config import Config, Phase
from ihqsp.training.gradients import backpropagation
from ihqsp.training.model import IHQSpNet, first_state
from ihqsp.training.patches import PatchBuffer
from ihqsp.training.simulation.samples import Setting, draw_kind
from ihqsp.training.trainer import Resources, Trainer
from tests.training.test_cone import CONE, HU

PLANE = Scanner(beam="parallel", views=10, detector_cells=64, image_size=41)
PHASE = Phase(kind="end-to-end", steps=1, slab_slices=3)
CONFIG = Config(phases=[PHASE], shapes_share=1, understated_share=1)


def draw(scanner):
    return draw_batch([HU], scanner, CONFIG, PHASE, 3, np.random.default_rng(2))


def alone(batch, index):
    one = slice(index, index + 1)
    own = (
        {} if batch.scanner.is_cone else {"bound.strength": batch.constants["bound.strength"][one]}
    )
    return batch._replace(
        constants=batch.constants | own, sinograms=batch.sinograms[one], truths=batch.truths[one]
    )


def trainer_of(scanner, batch, tmp_path, at_once=1):
    torch.manual_seed(0)
    fields = {"widths": (4, 4), "stages": 2, "cg_iterations": 2, "p": 1, "cone": scanner.is_cone}
    model, resources = IHQSpNet(Architecture(**fields)), Resources(batch=batch, at_once=at_once)
    return Trainer(model, CONFIG, scanner, [HU], tmp_path / "none", "", resources)


@pytest.mark.parametrize("at_once", [1, 2])
@pytest.mark.parametrize("scanner", [PLANE, CONE], ids=["plane", "cone"])
def test_the_gradient_of_a_batch_is_the_mean_of_its_scans(scanner, at_once, tmp_path):
    def gradient(trainer):
        return torch.cat([one.grad.flatten() for one in trainer.model.parameters()])

    def single(index):
        trainer = trainer_of(scanner, 1, tmp_path)
        trainer._loss(PHASE, alone(batch, index)).backward()
        return gradient(trainer)

    batch, whole = draw(scanner), trainer_of(scanner, 3, tmp_path, at_once)
    assert scanner.is_cone or len(np.unique(batch.constants["bound.strength"])) == 3
    singles = torch.stack([single(index) for index in range(3)])
    assert (singles[0] - singles[1]).norm() > 0.1 * singles[0].norm()
    with backpropagation([*whole.model.parameters()], at_once) as backpropagate:
        backpropagate(whole._losses(PHASE, None, [batch], None))
    assert (gradient(whole) - singles.mean(0)).norm() < 1e-3 * singles.mean(0).norm()


def test_terms_run_together_and_are_added_in_their_order():
    weight, last_is_done = torch.nn.Parameter(torch.ones(())), threading.Event()
    weight.register_hook(lambda gradient: last_is_done.set() if gradient == 1 else None)

    def first():
        assert last_is_done.wait(60)
        return 1e9 * weight

    with backpropagation([weight], 2) as backpropagate:
        backpropagate([first, lambda: -1e9 * weight, lambda: 1 * weight])
    assert weight.grad == 1  # in the order in which they end, float32 would lose it


def test_a_batch_gives_the_patches_that_its_scans_give_one_by_one(tmp_path):
    trainer, batch = trainer_of(PLANE, 3, tmp_path), draw(PLANE)

    def loss(batches):
        buffer = PatchBuffer(trainer.model, 3, 32)
        for one in batches:
            problem, start, target, ops = trainer._pose(one)
            buffer.add(problem, first_state(start, ops), target.truth, ops)
        return buffer.loss(12, np.random.default_rng(0)).item()

    assert loss([batch]) == pytest.approx(loss(alone(batch, one) for one in range(3)), rel=1e-4)


def test_the_later_scans_of_a_batch_have_the_mix_of_the_first():
    rng, kinds = np.random.default_rng(0), []
    for _ in range(20000):
        is_patient, _, is_clinical = draw_kind(0.4, 0, rng)
        later = Setting(PLANE, is_clinical, is_patient).for_another(0.4, rng)
        kinds.append(2 * later.is_patient + later.is_clinical)
    expected = [0.4 * 0.85, 0.4 * 0.15, 0.6 * 0.15, 0.6 * 0.85]
    assert np.bincount(kinds) / len(kinds) == pytest.approx(expected, abs=0.01)
