"""Trains any network until its CPU time is spent. All share the optimiser and the schedule."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from experiments.learned.network import Network
from experiments.learned.scans import FULL_SIZE
from ihqsp.training.descent import Descent, Pace
from ihqsp.training.slices import Slice

MOST_STEPS = 10**6  # so that the time ends the run
DECAY_SHARE = 0.6  # of the budget, over which the learning rate falls to zero
SMALL_SIZES = (128, 192, 256)
FULL_SIZE_SHARE = 0.2  # of the budget, at its end
CHECKPOINT_EVERY_S = 120


def image_size(spent_share: float, rng: np.random.Generator) -> int:
    """Small images give many more steps for the same time."""
    return FULL_SIZE if spent_share >= 1 - FULL_SIZE_SHARE else int(rng.choice(SMALL_SIZES))


def train(
    network: Network, slices: Sequence[Slice], budget_s: float, checkpoint: Path, seed: int = 0
) -> dict[str, Any]:
    """Resumes from the checkpoint, leaves the last one there, and returns what the run took."""

    def losses(step: int, spent_share: float) -> list[Tensor]:
        rng = np.random.default_rng([step, seed])
        return [network.loss(slices, image_size(spent_share, rng), rng)]

    descent = Descent(
        network.train(), checkpoint, "study", CHECKPOINT_EVERY_S, budget_s, time.process_time
    )
    if not descent.steps_taken:
        pace = Pace(network.parameter_groups(), [MOST_STEPS], DECAY_SHARE, refresh_steps=50)
        descent.run_phase(pace, losses, checkpoint.stem)
    return {
        "parameters": sum(one.numel() for one in network.parameters() if one.requires_grad),
        "steps": descent.steps_taken[0],
        "core_minutes": round(descent.clock.spent_s / 60, 2),
    }
