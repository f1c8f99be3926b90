"""IHQSp-Net with parts switched off, and the network just as the paper writes it."""

import math
from collections.abc import Sequence
from typing import Any, Final

import numpy as np
import torch
from torch import Tensor

from experiments.learned.network import TISSUE, Network
from experiments.learned.scans import FULL_SIZE, draw_scan
from ihqsp.engine.projector import window_index
from ihqsp.runtime.methods.ihqsp_cg import threshold
from ihqsp.training.architecture import Architecture
from ihqsp.training.conditions import COUNTS
from ihqsp.training.losses import psnr_loss, ssim
from ihqsp.training.model import IHQSpNet, State
from ihqsp.training.networks import Features, UNet
from ihqsp.training.ops import Operators
from ihqsp.training.slices import Slice

REVISION: Final = 2  # of the architecture. The study's noise is white, so it needs no later one.
SCHEDULE_LEARNING_RATE = 0.01
# Soft thresholding shrinks every coefficient by τ, so it starts from a smaller τ.
L1_THRESHOLD_SHARE = 0.5
# The paper gives λ from 0.001 to 0.004, and γ from 0.01 to 0.06.
PAPER_LAMBDA, PAPER_GAMMA = 0.001, 0.06


class _WithoutCorrection(IHQSpNet):
    def guess(
        self,
        is_first: bool,
        place: float,
        images: Sequence[Tensor],
        conditions: Tensor,
        recalled: Features,
    ) -> tuple[Tensor, Features]:
        return super().guess(is_first, place, [images[0], images[1] * 0], conditions, recalled)


class Stages(Network):
    """The further keywords are fields of `Architecture`."""

    def __init__(
        self, weighs_rays: bool = True, sees_correction: bool = True, **fields: Any
    ) -> None:
        super().__init__()
        architecture = Architecture(**{"revision": REVISION, "last_lead": 0.75, **fields})
        self.model = (IHQSpNet if sees_correction else _WithoutCorrection)(architecture)
        self._weighs_rays = weighs_rays
        if architecture.p == 1:
            self.model.schedule.data[:, 1, 0] += math.log(L1_THRESHOLD_SHARE)

    def forward(self, sinogram: Tensor, ops: Operators) -> Tensor:
        states, unit = self._states(sinogram, ops)
        return states[-1].u_bar * unit

    def loss(self, slices: Sequence[Slice], size: int, rng: np.random.Generator) -> Tensor:
        sinogram, truth, ops = draw_scan(slices, size, rng)
        states, unit = self._states(sinogram, ops)
        return psnr_loss(states, truth / unit)

    def parameter_groups(self) -> list[tuple[list[torch.nn.Parameter], float]]:
        networks = list(self.model.networks.parameters())
        return [(networks, self.learning_rate), ([self.model.schedule], SCHEDULE_LEARNING_RATE)]

    def _states(self, sinogram: Tensor, ops: Operators) -> tuple[list[State], Tensor]:
        problem, start = self.model.start(sinogram, ops)
        if not self._weighs_rays:
            uniform = torch.ones_like(problem.f) * ops.constants["data_weight"]
            problem = problem._replace(ray_weights=uniform)
        return list(self.model.unroll(problem, start, ops)), problem.unit


class AsWritten(Network):
    """Algorithm 1 with one network for all stages, fixed λ and γ, and the paper's loss.

    Nothing is estimated from the scan. The paper does not give the scale of A, so it has ours.
    """

    def __init__(self) -> None:
        super().__init__()
        self._settings = Architecture(revision=REVISION)
        self.net = UNet(self._settings, is_first=True)

    def forward(self, sinogram: Tensor, ops: Operators) -> Tensor:
        return self.iterates(sinogram, ops)[0]

    def loss(self, slices: Sequence[Slice], size: int, rng: np.random.Generator) -> Tensor:
        """(1/K) Σₖ Σ‖ûᵏ − u‖² + 1 − SSIM(ûᵏ, u). The sum is scaled to that of a whole image."""
        sinogram, truth, ops = draw_scan(slices, size, rng)
        terms = [
            (u_hat - truth).square().mean() * FULL_SIZE**2 + 1 - ssim(u_hat, truth)
            for u_hat in self.iterates(sinogram, ops)[1]
        ]
        return torch.stack(terms).mean()

    def iterates(self, f: Tensor, ops: Operators) -> tuple[Tensor, list[Tensor]]:
        """The last ū, and every û."""
        settings, one = self._settings, torch.ones(1, 1, 1, 1)
        tau = one * threshold(PAPER_LAMBDA, PAPER_GAMMA, settings.p)
        # On a small training scan, this keeps the balance of data and penalty in fine detail.
        weight = ops.constants["data_weight"] * (ops.scanner.image_size / FULL_SIZE)
        weights, no_conditions = (
            torch.ones_like(f) * weight,
            torch.zeros(1, COUNTS[REVISION] + 1, 1, 1),
        )

        u_bar = ops.run("Fbp", {**ops.geometry, "window": window_index("ramp")}, f)
        wt_z_bar, guesses = ops.penalty(u_bar), []
        for _ in range(settings.stages):
            # (5), (6)  z = prox(Wū),  z̄ = z + α (z − z̄)
            wt_z = ops.sparsify(u_bar, tau, settings.p)
            wt_z_bar = wt_z + settings.alpha * (wt_z - wt_z_bar)
            # û = ū + Net(ū)
            step, _ = self.net([u_bar * (4 / TISSUE) - 2, u_bar * 0], no_conditions, [])
            guesses.append(u_bar + step * (0.05 * TISSUE))
            # (7), (8)  u = CG(û, z̄, γ),  ū = u + β (u − ū)
            system = f, weights, wt_z_bar, one * PAPER_GAMMA
            u = ops.solve(guesses[-1], *system, settings.cg_iterations)
            u_bar = u + settings.beta * (u - u_bar)
        return u_bar, guesses


class LastGuess(AsWritten):
    """The same weights. Its image is the last û, which the paper's loss sees, and not ū."""

    def forward(self, sinogram: Tensor, ops: Operators) -> Tensor:
        return self.iterates(sinogram, ops)[1][-1]
