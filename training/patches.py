"""Trains the networks on patches of the images that they meet in real reconstructions.

No gradient passes through the solves, so a step is cheap, and can mix patches of several scans.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ihqsp.engine.cone_graph import NEIGHBOURS
from ihqsp.training.losses import ERROR_FLOOR, squared_error
from ihqsp.training.model import IHQSpNet, Problem, State, with_neighbours
from ihqsp.training.networks import Features
from ihqsp.training.ops import Operators


class _Record(NamedTuple):
    inputs: Tensor  # [stage, (image, correction, neighbours...), size, size]
    truth: Tensor  # [1, size, size]
    conditions: Tensor
    errors: Tensor  # [stage]: of the whole û, to weigh a patch as its image's PSNR would


class PatchBuffer:
    def __init__(self, model: IHQSpNet, capacity: int, patch_size: int) -> None:
        self._model, self._patch_size = model, patch_size
        self._records: deque[_Record] = deque(maxlen=capacity)

    def __len__(self) -> int:
        return len(self._records)

    @torch.no_grad()
    def add(self, problem: Problem, start: State, truth: Tensor, ops: Operators) -> None:
        states = [start, *self._model.unroll(problem, start, ops)]
        errors = torch.stack([squared_error(one.u_hat, truth) for one in states[1:]]) + ERROR_FLOOR
        for index in _some_slices(len(truth)):
            seen: list[Sequence[Tensor]] = [(one.u_bar, one.correction) for one in states[:-1]]
            if ops.scanner.is_cone:
                slices = (index + torch.tensor([0, *NEIGHBOURS])).clamp(0, len(truth) - 1)[:, None]
                seen = [with_neighbours(u_bar, change, slices) for u_bar, change in seen]
            inputs = ops.pad(torch.cat([torch.cat(list(images), 1) for images in seen]))
            self._records.append(
                _Record(inputs, ops.pad(truth)[index], problem.conditions[0], errors[:, index])
            )

    def loss(self, count: int, rng: np.random.Generator) -> Tensor:
        """The relative squared error of every stage's û, on one batch of patches."""
        records = [self._records[index] for index in rng.integers(len(self), size=count)]
        side = min(self._patch_size, *(record.truth.shape[-1] for record in records))
        patches = torch.stack([_random_patch(record, side, rng) for record in records])
        conditions = torch.stack([record.conditions for record in records])
        errors = torch.stack([record.errors for record in records])
        truth, *inputs = patches.split(1, 1)
        features: Features = []
        losses = []
        per_stage = records[0].inputs.shape[1]
        for place in range(errors.shape[1]):
            seen = inputs[place * per_stage :][:per_stage]
            u_hat, features = self._model.guess(place == 0, place, seen, conditions, features)
            losses.append(squared_error(u_hat, truth) / errors[:, place])
        return torch.stack(losses).mean()


def _some_slices(count: int) -> list[int]:
    """Neighbours are too alike to all be worth their memory."""
    return np.linspace(0, count - 1, math.ceil(count / 3)).round().astype(int).tolist()


def _random_patch(record: _Record, side: int, rng: np.random.Generator) -> Tensor:
    """The truth, and then each stage's inputs. It avoids empty air, as far as a retry does."""
    for _ in range(2):
        top, left = (rng.beta(1.6, 1.6, 2) * (record.truth.shape[-1] - side)).round().astype(int)
        window = ..., slice(top, top + side), slice(left, left + side)
        if record.truth[window].abs().mean() > 0.1:
            break
    patch = torch.cat([record.truth[window], record.inputs[window].flatten(0, 1)])
    return patch.flip([axis for axis in (1, 2) if rng.random() < 0.5])
