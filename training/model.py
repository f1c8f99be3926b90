"""IHQSp-Net: the unrolled stages, written once for training and for export."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, Self

import torch
from pydantic import BaseModel, ConfigDict, Field, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn import functional

from ihqsp.runtime.methods.ihqsp_cg import COARSE_PIXELS
from ihqsp.runtime.noise import fit_noise, object_scale, peak
from ihqsp.training.networks import DnCNN, UNet
from ihqsp.training.ops import Operators

# The conditions of a scan are logarithms relative to these, kept within what training has seen.
TYPICAL_NOISE = 0.025
TYPICAL_VIEWS_PER_PIXEL = 100 / 512
TYPICAL_SIZE = 512
SCHEDULE_TERMS = 7  # 1, noise, views, size, noise², noise · views, views²


class Architecture(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    network: Literal["unet", "dncnn"] = "unet"
    widths: tuple[PositiveInt, ...] = Field(default=(16, 32, 48, 64), min_length=1, max_length=16)
    stages: int = Field(default=6, ge=1, le=64)
    cg_iterations: int = Field(default=7, ge=1, le=100)
    p: float = Field(default=0.7, gt=0, le=1)
    alpha: float = Field(default=0.3, ge=0, lt=1)
    beta: float = Field(default=0.1, ge=0, lt=0.618)
    # The last prox sees ū + last_lead · Net(ū). At the paper's 0, the last solve pulls the image
    # back to what it was before the last network ran.
    last_lead: float = Field(default=0, ge=0, le=1)

    @model_validator(mode="after")
    def _check_widths(self) -> Self:
        if self.network == "unet" and len(self.widths) > 4:
            raise ValueError("a unet has at most 4 widths")
        if self.network == "dncnn" and self.widths[0] != self.widths[-1]:
            raise ValueError("a dncnn's first and last widths must be equal")
        return self


class Problem(NamedTuple):
    """A batch of sinograms, in units where each object's bulk has the value 1."""

    data: Tensor
    weights: Tensor
    conditions: Tensor  # noise, views per pixel and size: [batch, 3, 1, 1]
    unit: Tensor


class State(NamedTuple):
    image: Tensor  # ū
    prior: Tensor  # Wᵀz̄, which is all that is ever used of z̄
    guess: Tensor  # û, the network's start for the solve that gave ū
    correction: Tensor  # what that solve added to it


class IHQSpNet(nn.Module):
    """One network serves the first stage, which faces FBP's streaks, and one serves the rest."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        network = UNet if architecture.network == "unet" else DnCNN
        self.networks = nn.ModuleList(network(architecture.widths) for _ in range(2))
        # Each stage's log γ and log τ, as polynomials in the conditions.
        self.schedule = nn.Parameter(_initial_schedule(architecture))

    def forward(self, sinograms: Tensor, ops: Operators, stages: int | None = None) -> Tensor:
        """Sinograms [batch, views, cells] to images [batch, size, size]."""
        problem, state = self.start(sinograms.unsqueeze(1), ops)
        *_, last = self.unroll(problem, state, ops, stages)
        return (ops.begin("scale", last.image) * problem.unit).squeeze(1)

    def start(self, sinograms: Tensor, ops: Operators) -> tuple[Problem, State]:
        constants = ops.constants
        largest = peak(sinograms, torch)
        data = sinograms / largest
        noise = fit_noise(data, torch)
        image = ops.begin("scale", ops.fbp(ops.begin("fbp", data)))
        scale = object_scale(functional.avg_pool2d(ops.pad(image), COARSE_PIXELS), torch)
        level = noise.sigma / scale * constants["noise_gain"] / TYPICAL_NOISE
        level = level.clamp(math.exp(-1.5), math.exp(2.5)) * constants["strength"]
        zero = scale * 0  # gives the constants a batch
        views = zero + constants["log_views_per_pixel"] - math.log(TYPICAL_VIEWS_PER_PIXEL)
        size = zero + constants["log_size"] - math.log(TYPICAL_SIZE)
        conditions = [level.log().clamp(-2.5, 3.0), views.clamp(-1.8, 2.0), size.clamp(-1.0, 0.4)]
        weights = noise.ray_weights * constants["data_weight"]
        # An empty sinogram has the unit 0, and so an empty image whatever the networks add.
        unit = scale * torch.amax(sinograms.abs(), (2, 3), keepdim=True)
        problem = Problem(data / scale, weights, torch.cat(conditions, 1), unit)
        image = image / scale
        return problem, State(image, ops.penalty(image), image, image * 0)

    def unroll(
        self, problem: Problem, state: State, ops: Operators, stages: int | None = None
    ) -> Iterator[State]:
        """The state after each stage.

        A stage's `place` is its index among the trained stages. With another count of stages
        than was trained, places fall between them, and the schedule is interpolated.
        """
        trained = self.architecture.stages
        stages = stages or trained
        for index in range(stages):
            place = index * (trained - 1) / max(stages - 1, 1)
            state = self._stage(f"stage{index + 1}", index == 0, place, problem, state, ops)
            yield state

    def guess(
        self,
        first: bool,
        place: Tensor | float,
        image: Tensor,
        correction: Tensor,
        conditions: Tensor,
    ) -> Tensor:
        """û = ū + Net(ū), on whole images or on patches."""
        noise = conditions[:, :1]
        progress = noise * 0 + place * (2 / self.architecture.stages) - 1
        # Fixed gains bring what the network sees and what it returns near 1.
        inputs = [image * 4 - 2, correction * 16]
        network = self.networks[0 if first else 1]
        return image + network(inputs, torch.cat([conditions, progress], 1)) * (
            0.1 if first else 0.03
        )

    def _stage(
        self, name: str, first: bool, place: float, problem: Problem, state: State, ops: Operators
    ) -> State:
        settings = self.architecture
        image = state.image
        padded = ops.pad(ops.begin(f"{name}/network", image)), ops.pad(state.correction)
        guess = ops.crop(self.guess(first, place, *padded, problem.conditions))

        gamma, tau = self._penalty_at(place, ops.begin(f"{name}/prox", problem.conditions))
        lead = settings.last_lead if place == settings.stages - 1 else 0
        sparse = ops.sparsify(image + lead * (guess - image) if lead else image, tau, settings.p)
        prior = sparse + settings.alpha * (sparse - state.prior)

        system = problem.data, problem.weights, prior, gamma
        solution = ops.solve(ops.begin(f"{name}/cg", guess), *system, settings.cg_iterations)
        return State(solution + settings.beta * (solution - image), prior, guess, solution - guess)

    def _penalty_at(self, place: float, conditions: Tensor) -> tuple[Tensor, Tensor]:
        noise, views = conditions[:, :1], conditions[:, 1:2]
        products = [noise * noise / 4, noise * views / 4, views * views / 4]
        terms = torch.cat([noise * 0 + 1, conditions, *products], 1)
        row = torch.lerp(self.schedule[int(place)], self.schedule[math.ceil(place)], place % 1)
        gamma, tau = ((terms * part).sum(1, keepdim=True).exp() for part in (row[:1], row[1:]))
        return gamma, tau


def _initial_schedule(architecture: Architecture) -> Tensor:
    """γ rises and τ falls over the stages, and both grow with the noise."""
    stages = architecture.stages
    schedule = torch.zeros(stages, 2, SCHEDULE_TERMS, 1, 1)
    schedule[:, 0, :4, 0, 0] = torch.tensor([0, 0.9, -0.3, -1])
    schedule[:, 1, :4, 0, 0] = torch.tensor([0, 0.6, -0.2, 0])
    schedule[:, 0, 0, 0, 0] = torch.linspace(math.log(0.02), math.log(0.55), stages)
    schedule[:, 1, 0, 0, 0] = torch.linspace(math.log(0.046), math.log(0.01), stages)
    schedule[-1, :, 0, 0, 0] += architecture.last_lead * torch.tensor([1.3, -1.3])
    return schedule
