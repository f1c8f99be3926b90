"""IHQSp-Net: the unrolled stages, written once for training and for export.

Equations carry the numbers and letters of Guo et al. (2024).
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ihqsp.engine.cone_graph import SURVEY_STEP
from ihqsp.engine.graph import require_beam
from ihqsp.engine.graph_steps import DETAIL_STEP, FILL_STEP
from ihqsp.runtime.estimate.arrays import peak
from ihqsp.runtime.estimate.scale import COARSE_PIXELS
from ihqsp.runtime.estimate.unmeasured import filled, measured_rays
from ihqsp.runtime.methods._detail import default_gain, filtered_residual, share_by_place
from ihqsp.training.architecture import Architecture
from ihqsp.training.conditions import COUNTS, Conditions
from ihqsp.training.networks import DnCNN, Features, UNet
from ihqsp.training.ops import Operators


class Problem(NamedTuple):
    """A batch of sinograms, in units where each object's bulk has the value 1.

    For a cone beam, rows and slices take the batch's place, and share their conditions and unit.
    """

    f: Tensor
    ray_weights: Tensor  # the diagonal of D
    conditions: Tensor  # [batch, conditions, 1, 1]
    unit: Tensor
    detail_gain: Tensor | None = None  # from revision 4


class State(NamedTuple):
    u_bar: Tensor  # ū, the image
    wt_z_bar: Tensor  # Wᵀz̄, which is all that is ever used of z̄
    u_hat: Tensor  # û, the network's start for the solve that gave ū
    correction: Tensor  # what that solve added to it
    features: Features  # of that network, for the next to recall


class IHQSpNet(nn.Module):
    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        network = UNet if architecture.network == "unet" else DnCNN
        # In revision 1, one network faces FBP's streaks and the other serves all later stages.
        self.networks = nn.ModuleList(
            network(architecture, is_first=index == 0)
            for index in range(2 if architecture.revision == 1 else architecture.stages)
        )
        self.conditions = Conditions(architecture.revision)
        # Each stage's log γ and log τ, as polynomials in the conditions.
        self.schedule = nn.Parameter(_initial_schedule(architecture))

    def forward(
        self,
        sinograms: Tensor,
        ops: Operators,
        stages: int | None = None,
        weights: Tensor | None = None,
    ) -> Tensor:
        """Sinograms [batch, views, cells] to images [batch, size, size], or rows to slices.

        `weights`, from 0 to 1, say how much each ray counts.
        """
        weights = None if weights is None else weights.unsqueeze(1)
        problem, state = self.start(sinograms.unsqueeze(1), ops, weights)
        *_, last = self.unroll(problem, state, ops, stages)
        image = last.u_bar
        if problem.detail_gain is not None:
            image = image + _detail(
                ops.begin(DETAIL_STEP, image), problem.detail_gain, problem, ops
            )
        return ops.wanted_slices(ops.begin("scale", image) * problem.unit).squeeze(1)

    def start(
        self, sinograms: Tensor, ops: Operators, weights: Tensor | None = None
    ) -> tuple[Problem, State]:
        """A cone beam's estimates are taken from a survey of a few rows, as fan beams."""
        require_beam(self.architecture.cone, ops.scanner, "these weights")
        is_cone, constants = ops.scanner.is_cone, ops.constants
        if weights is not None:
            sinograms = ops.begin("scale", filled(ops.begin(FILL_STEP, sinograms), weights, torch))
        if is_cone:
            rows, measured = ops.survey(ops.begin(SURVEY_STEP, sinograms), weights)
            survey = ops.end_to_end(rows)
        else:
            rows = survey = sinograms
            measured = None if weights is None else measured_rays(rows, weights, torch)
        largest = peak(survey, torch)
        noise = self.conditions.fit_noise(survey / largest, measured)

        # ū⁰ = u_FBP,  z̄⁰ = Wū⁰   (Algorithm 1)
        first = ops.begin("scale", ops.fan_fbp(ops.begin("fbp", rows / largest)))
        coarse = functional.avg_pool2d(ops.pad(first), COARSE_PIXELS)
        bulk = self.conditions.object_scale(ops.end_to_end(coarse) if is_cone else coarse)
        conditions = self.conditions(survey / largest, measured, noise, bulk, constants)
        weight = constants["data_weight"] if weights is None else constants["data_weight"] * weights
        problem = Problem(
            f=sinograms / largest / bulk,
            ray_weights=noise.ray_weights(sinograms / largest, torch) * weight,
            conditions=conditions,
            # An empty sinogram has the unit 0, and so an empty image whatever the networks add.
            unit=bulk * torch.amax(survey.abs(), (2, 3), keepdim=True),
        )
        if self.architecture.revision > 3:
            problem = problem._replace(detail_gain=default_gain(noise, bulk, constants, torch))
        u_bar = (
            ops.begin("scale", ops.fbp(ops.begin("fbp", problem.f))) if is_cone else first / bulk
        )
        return problem, State(u_bar, ops.penalty(u_bar), u_bar, u_bar * 0, [])

    def unroll(
        self, problem: Problem, state: State, ops: Operators, stages: int | None = None
    ) -> Iterator[State]:
        """The state after each stage."""
        for index, place in enumerate(self.places(stages or self.architecture.stages)):
            state = self._stage(f"stage{index + 1}", index == 0, place, problem, state, ops)
            yield state

    def places(self, stages: int) -> list[float]:
        """Each stage's index among the trained stages. With another count, they fall between."""
        last = self.architecture.stages - 1
        return [index * last / max(stages - 1, 1) for index in range(stages)]

    def network_index(self, is_first: bool, place: float) -> int:
        return 0 if is_first else min(max(round(place), 1), len(self.networks) - 1)

    def schedule_at(self, place: float) -> Tensor:
        return torch.lerp(self.schedule[int(place)], self.schedule[math.ceil(place)], place % 1)

    def guess(
        self,
        is_first: bool,
        place: float,
        images: Sequence[Tensor],
        conditions: Tensor,
        recalled: Features,
    ) -> tuple[Tensor, Features]:
        """û = ū + Net(ū), on whole images or on patches, and that network's features.

        The images are ū, the correction, and ū in each neighbouring slice.
        """
        u_bar, correction, *neighbours = images
        progress = conditions[:, :1] * 0 + place * (2 / self.architecture.stages) - 1
        planes = torch.cat([conditions[:, :3], progress, conditions[:, 3:]], 1)
        # Fixed gains bring what the network sees and what it returns near 1.
        seen = [u_bar * 4 - 2, correction * 16, *((one - u_bar) * 8 for one in neighbours)]
        step, features = self.networks[self.network_index(is_first, place)](seen, planes, recalled)
        return u_bar + step * (0.1 if is_first else 0.03), features

    def _stage(
        self, name: str, is_first: bool, place: float, problem: Problem, old: State, ops: Operators
    ) -> State:
        alpha, beta, p = self.architecture.alpha, self.architecture.beta, self.architecture.p
        lead = self.architecture.last_lead if place == self.architecture.stages - 1 else 0
        f, ray_weights, conditions, *_ = problem

        # û = ū + Net(ū)
        padded = ops.pad(ops.begin(f"{name}/network", old.u_bar)), ops.pad(old.correction)
        guess = partial(self.guess, is_first, place, conditions=conditions, recalled=old.features)
        if ops.scanner.is_cone:
            u_hat = ops.by_chunks(lambda slices: guess(with_neighbours(*padded, slices))[0])
            features = old.features  # none
        else:
            u_hat, features = guess(padded)
        u_hat = ops.crop(u_hat)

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
        noise, views = conditions[:, :1], conditions[:, 1:2]
        products = [noise * noise / 4, noise * views / 4, views * views / 4]
        terms = torch.cat([noise * 0 + 1, conditions[:, :3], *products, conditions[:, 3:]], 1)
        row = self.schedule_at(place)
        gamma, tau = ((terms * part).sum(1, keepdim=True).exp() for part in (row[:1], row[1:]))
        return gamma, tau


def _detail(image: Tensor, gain: Tensor, problem: Problem, ops: Operators) -> Tensor:
    constants = ops.constants
    residual, trust = problem.f - ops.linear("Project", image), problem.ray_weights
    rays = problem.f, trust / constants["data_weight"], constants["cells_per_pixel"]
    gain = constants["detail"] * gain
    return ops.fbp(filtered_residual(residual, *rays, torch) * gain) * share_by_place(image, torch)


def with_neighbours(u_bar: Tensor, correction: Tensor, slices: Tensor) -> list[Tensor]:
    """A network's images. The first row of `slices` says which, and the others their neighbours."""
    own, *neighbours = (u_bar.index_select(0, slices[row]) for row in range(len(slices)))
    return [own, correction.index_select(0, slices[0]), *neighbours]


def _initial_schedule(architecture: Architecture) -> Tensor:
    """γ rises and τ falls over the stages, and both grow with the noise."""
    stages = architecture.stages
    schedule = torch.zeros(stages, 2, 4 + COUNTS[architecture.revision], 1, 1)
    schedule[:, 0, :4, 0, 0] = torch.tensor([0, 0.9, -0.3, -1])
    schedule[:, 1, :4, 0, 0] = torch.tensor([0, 0.6, -0.2, 0])
    schedule[:, 0, 0, 0, 0] = torch.linspace(math.log(0.02), math.log(0.55), stages)
    schedule[:, 1, 0, 0, 0] = torch.linspace(math.log(0.046), math.log(0.01), stages)
    schedule[-1, :, 0, 0, 0] += architecture.last_lead * torch.tensor([1.3, -1.3])
    return schedule
