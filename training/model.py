"""IHQSp-Net: the unrolled stages, written once for training and for export.

Equations carry the numbers and letters of Guo et al. (2024).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ihqsp.training.architecture import Architecture
from ihqsp.training.conditions import COUNTS
from ihqsp.training.networks import Features
from ihqsp.training.ops import Operators
from ihqsp.training.staged import Staged, schedule_terms
from ihqsp.training.unrolled import Problem


class State(NamedTuple):
    u_bar: Tensor  # ū, the image
    wt_z_bar: Tensor  # Wᵀz̄, which is all that is ever used of z̄
    u_hat: Tensor  # û, the network's start for the solve that gave ū
    correction: Tensor  # what that solve added to it
    features: Features  # of that network, for the next to recall


class IHQSpNet(Staged):
    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture, _initial_schedule(architecture))

    def solve(self, problem: Problem, image: Tensor, ops: Operators, stages: int) -> Tensor:
        *_, last = self.unroll(problem, first_state(image, ops), ops, stages)
        return last.u_bar

    def start(
        self, sinograms: Tensor, ops: Operators, weights: Tensor | None = None
    ) -> tuple[Problem, State]:
        problem, image = self.pose(sinograms, ops, weights)
        return problem, first_state(image, ops)

    def unroll(
        self, problem: Problem, state: State, ops: Operators, stages: int | None = None
    ) -> Iterator[State]:
        """The state after each stage."""
        for index, place in enumerate(self.places(stages or self.architecture.stages)):
            state = self._stage(index, place, problem, state, ops)
            yield state

    def _stage(
        self, index: int, place: float, problem: Problem, old: State, ops: Operators
    ) -> State:
        name = f"stage{index + 1}"
        alpha, beta, p = self.architecture.alpha, self.architecture.beta, self.architecture.p
        lead = self.architecture.last_lead if place == self.architecture.stages - 1 else 0
        f, ray_weights, conditions, *_ = problem

        # û = ū + Net(ū)
        images = old.u_bar, old.correction
        u_hat, features = self.improved(index, place, images, conditions, old.features, ops)

        # (5)  z = prox(Wū)
        gamma, tau = self._penalty_at(place, ops.begin(f"{name}/prox", conditions))
        wt_z = ops.sparsify(old.u_bar + lead * (u_hat - old.u_bar) if lead else old.u_bar, tau, p)
        # (6)  z̄ = z + α (z − z̄)
        wt_z_bar = wt_z + alpha * (wt_z - old.wt_z_bar)

        # (7)  (AᵀDA + γWᵀW) u = AᵀDf + γWᵀz̄, by conjugate gradients from û
        system = f, ray_weights, wt_z_bar, gamma
        u = ops.solve(ops.begin(f"{name}/cg", u_hat), *system, self.architecture.cg_iterations)
        # (8)  ū = u + β (u − ū)
        u_bar = u + beta * (u - old.u_bar)
        return State(u_bar, wt_z_bar, u_hat, u - u_hat, features)

    def _penalty_at(self, place: float, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """γ, and the threshold τ of (10), which stands for λ."""
        terms, row = schedule_terms(conditions), self.schedule_at(place)
        gamma, tau = ((terms * part).sum(1, keepdim=True).exp() for part in (row[:1], row[1:]))
        return gamma, tau


def first_state(u_bar: Tensor, ops: Operators) -> State:
    """ū⁰ = u_FBP,  z̄⁰ = Wū⁰   (Algorithm 1)"""
    return State(u_bar, ops.penalty(u_bar), u_bar, u_bar * 0, [])


def _initial_schedule(architecture: Architecture) -> Tensor:
    """Of log γ and log τ. γ rises and τ falls over the stages, and both grow with the noise."""
    stages = architecture.stages
    schedule = torch.zeros(stages, 2, 4 + COUNTS[architecture.revision], 1, 1)
    schedule[:, 0, :4, 0, 0] = torch.tensor([0, 0.9, -0.3, -1])
    schedule[:, 1, :4, 0, 0] = torch.tensor([0, 0.6, -0.2, 0])
    schedule[:, 0, 0, 0, 0] = torch.linspace(math.log(0.02), math.log(0.55), stages)
    schedule[:, 1, 0, 0, 0] = torch.linspace(math.log(0.046), math.log(0.01), stages)
    schedule[-1, :, 0, 0, 0] += architecture.last_lead * torch.tensor([1.3, -1.3])
    return schedule
