"""Fine-tuning on examples. Small flaws are planted in them, so that the model keeps such."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ihqsp.adaptation.examples import Solve, draw_example
from ihqsp.adaptation.pieces import Piece
from ihqsp.training.descent import Descent, Pace
from ihqsp.training.devices import to_device
from ihqsp.training.losses import Target, target_loss
from ihqsp.training.ops import Operators
from ihqsp.training.simulation.draws import log_uniform
from ihqsp.training.simulation.troubles import faint_spots
from ihqsp.training.unrolled import Unrolled

_RATE, _SCHEDULE_RATE = 3e-4, 4e-3
_MOST_STEPS = 1_000_000
_SIGNAL_WEIGHT, _CORNERS_CARE = 1, 0.3
_OTHER_VIEWS_SHARE = 0.3  # of the steps, so that the model serves other counts too


def learn(
    model: Unrolled, first_model: Solve, pieces: Sequence[Piece], descent: Descent, device: str
) -> None:
    """Until the time of `descent` is up. A finished run that is resumed takes no step."""
    pace = Pace(model.parameter_groups(_RATE, _SCHEDULE_RATE), [_MOST_STEPS], 0.6, 20)
    if not descent.steps_taken:
        descent.run_phase(pace, partial(_losses, model, first_model, pieces, device), "learn")


def _losses(
    model: Unrolled, first_model: Solve, pieces: Sequence[Piece], device: str, step: int, _: float
) -> Iterator[Tensor]:
    rng = np.random.default_rng(step)
    piece = pieces[int(rng.integers(len(pieces)))]
    views = piece.sparse_views * (
        log_uniform(rng, 0.6, 2.5) if rng.random() < _OTHER_VIEWS_SHARE else 1
    )
    example = draw_example(
        piece,
        max(min(round(views), len(piece.inputs) // 2), piece.sparse_views // 2),
        first_model,
        rng,
    )
    matter = example.matter
    spots, labels = faint_spots(matter if example.scanner.is_cone else matter[0], rng)
    flaws = (spots * log_uniform(rng, 1, 6)).clip(-1).reshape(matter.shape) * example.bulk
    example = example.with_flaws(flaws := flaws.astype(np.float32))

    def tensor(values: np.ndarray) -> Tensor:
        return to_device(np.ascontiguousarray(values), device).reshape(-1, 1, *values.shape[-2:])

    ops = Operators(example.scanner, device)
    weights = None if example.weights is None else tensor(example.weights)
    problem, start = model.pose(tensor(example.sinogram), ops, weights)
    image = model.solve(problem, start, ops, model.architecture.stages)
    with torch.no_grad():
        error = example.error_of((image * problem.unit)[:, 0].cpu().numpy())
        truth, signals = image - tensor(error) / problem.unit, tensor(flaws) / problem.unit
    care = np.maximum(example.care, _CORNERS_CARE * example.care.max((1, 2), keepdims=True))
    target = Target(truth, tensor(care), signals, tensor(labels))
    yield target_loss(image, target, _SIGNAL_WEIGHT, example.scanner.is_cone)
