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

from ihqsp.training.losses import ERROR_FLOOR, squared_error
from ihqsp.training.model import IHQSpNet, State
from ihqsp.training.networks import Features
from ihqsp.training.ops import Operators
from ihqsp.training.staged import with_neighbours
from ihqsp.training.unrolled import Problem

LEAST_RECORDS = 24  # before the first step


class _Record(NamedTuple):
    inputs: Tensor  # [stage, (image, correction, neighbours...), size, size]
    truth: Tensor  # [1, size, size]
    truth_on_host: Tensor  # to choose patches without waiting for the device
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
        seen: list[Sequence[Tensor]] = [(one.u_bar, one.correction) for one in states[:-1]]
        kept: Sequence[int] = range(len(truth))
        if ops.scanner.is_cone:
            slices = ops.constants["chunks"].transpose(0, 1).flatten(1)
            seen = [with_neighbours(u_bar, change, slices) for u_bar, change in seen]
            kept = _some_slices(len(truth))
        truth, conditions = ops.pad(truth), problem.conditions.expand(len(truth), -1, -1, -1)
        on_host = truth.cpu()
        for index in kept:
            stages = [torch.cat([image[index] for image in images]) for images in seen]
            others = truth[index], on_host[index], conditions[index], errors[:, index]
            self._records.append(_Record(ops.pad(torch.stack(stages)), *others))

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


def scans_to_start(capacity: int, slices_per_scan: int) -> int:
    return math.ceil(min(LEAST_RECORDS, capacity) / len(_some_slices(slices_per_scan)))


def _some_slices(count: int) -> list[int]:
    """Neighbours are too alike to all be worth their memory."""
    return np.linspace(0, count - 1, math.ceil(count / 3)).round().astype(int).tolist()


def _random_patch(record: _Record, side: int, rng: np.random.Generator) -> Tensor:
    """The truth, and then each stage's inputs. It avoids empty air, as far as a retry does."""
    for _ in range(2):
        top, left = (rng.beta(1.6, 1.6, 2) * (record.truth.shape[-1] - side)).round().astype(int)
        window = ..., slice(top, top + side), slice(left, left + side)
        if record.truth_on_host[window].abs().mean() > 0.1:
            break
    patch = torch.cat([record.truth[window], record.inputs[window].flatten(0, 1)])
    return patch.flip([axis for axis in (1, 2) if rng.random() < 0.5])
