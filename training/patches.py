"""Trains the networks on patches of the images that they meet in real reconstructions.

No gradient passes through the solves, so a step is about thirty times cheaper than a whole one.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ihqsp.training.losses import ERROR_FLOOR, squared_error
from ihqsp.training.model import IHQSpNet, Problem, State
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
        inputs = torch.cat([torch.cat([one.image, one.correction], 1) for one in states[:-1]])
        errors = torch.cat([squared_error(one.guess, truth) for one in states[1:]]) + ERROR_FLOOR
        self._records.append(
            _Record(ops.pad(inputs), ops.pad(truth)[0], problem.conditions[0], errors)
        )

    def loss(self, count: int, rng: np.random.Generator) -> Tensor:
        """The relative squared error of one batch, for one of the two networks."""
        stages = self._model.architecture.stages
        first = stages == 1 or rng.random() < 0.3
        side = min(self._patch_size, *(record.truth.shape[-1] for record in self._records))
        patches, conditions, errors = [], [], []
        places = np.zeros(count, int) if first else rng.integers(1, stages, count)
        for place in places:
            record = self._records[rng.integers(len(self))]
            spare = record.truth.shape[-1] - side
            top, left = (rng.beta(1.6, 1.6, 2) * spare).round().astype(int)  # less of empty corners
            window = ..., slice(top, top + side), slice(left, left + side)
            patch = torch.cat([record.inputs[place][window], record.truth[window]])
            patches.append(patch.flip([axis for axis in (1, 2) if rng.random() < 0.5]))
            conditions.append(record.conditions)
            errors.append(record.errors[place])
        image, correction, truth = torch.stack(patches).split(1, 1)
        place = torch.tensor(places).to(image).view(-1, 1, 1, 1)
        guess = self._model.guess(first, place, image, correction, torch.stack(conditions))
        return (squared_error(guess, truth) / torch.stack(errors)).mean()
