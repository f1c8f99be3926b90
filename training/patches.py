"""Trains the networks on patches of the images that they meet in real reconstructions.

No gradient passes through the solves, so a step is cheap, and can mix patches of several scans.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ihqsp.training.losses import ERROR_FLOOR, squared_error
from ihqsp.training.model import IHQSpNet, Problem, State
from ihqsp.training.networks import Features
from ihqsp.training.ops import Operators


class _Record(NamedTuple):
    inputs: Tensor  # [stage, (image, correction), size, size]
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
        inputs = torch.cat([torch.cat([one.u_bar, one.correction], 1) for one in states[:-1]])
        errors = torch.cat([squared_error(one.u_hat, truth) for one in states[1:]]) + ERROR_FLOOR
        self._records.append(
            _Record(ops.pad(inputs), ops.pad(truth)[0], problem.conditions[0], errors)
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
        for place, seen in enumerate(zip(inputs[::2], inputs[1::2], strict=True)):
            u_hat, features = self._model.guess(place == 0, place, *seen, conditions, features)
            losses.append(squared_error(u_hat, truth) / errors[:, place])
        return torch.stack(losses).mean()


def _random_patch(record: _Record, side: int, rng: np.random.Generator) -> Tensor:
    """The truth, and then each stage's two inputs. It avoids empty air, as far as a retry does."""
    for _ in range(2):
        top, left = (rng.beta(1.6, 1.6, 2) * (record.truth.shape[-1] - side)).round().astype(int)
        window = ..., slice(top, top + side), slice(left, left + side)
        if record.truth[window].abs().mean() > 0.1:
            break
    patch = torch.cat([record.truth[window], record.inputs[window].flatten(0, 1)])
    return patch.flip([axis for axis in (1, 2) if rng.random() < 0.5])
