"""What training and export need of a network: a subclass of `Unrolled` with a `solve`."""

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
from ihqsp.training.conditions import Conditions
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


class Unrolled(nn.Module):
    """It estimates the scale and the noise, takes the FBP, and puts the detail back."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        self.conditions = Conditions(architecture.revision)

    def solve(self, problem: Problem, image: Tensor, ops: Operators, stages: int) -> Tensor:
        """From the FBP to the image, both [batch, 1, size, size] and in the problem's unit."""
        raise NotImplementedError

    def schedule_parameters(self) -> list[nn.Parameter]:
        """Those that learn at `schedule_learning_rate`, such as the lengths of steps."""
        return []

    def parameter_groups(
        self, rate: float, schedule_rate: float
    ) -> list[tuple[list[nn.Parameter], float]]:
        """Each with its learning rate."""
        schedule = self.schedule_parameters()
        others = [one for one in self.parameters() if all(one is not it for it in schedule)]
        return [(others, rate), (schedule, schedule_rate)]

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
        problem, image = self.pose(sinograms.unsqueeze(1), ops, weights)
        image = self.solve(problem, image, ops, stages or self.architecture.stages)
        if problem.detail_gain is not None:
            image = image + _detail(
                ops.begin(DETAIL_STEP, image), problem.detail_gain, problem, ops
            )
        return ops.wanted_slices(ops.begin("scale", image) * problem.unit).squeeze(1)

    def pose(
        self, sinograms: Tensor, ops: Operators, weights: Tensor | None = None
    ) -> tuple[Problem, Tensor]:
        """The problem and its FBP. A cone beam's estimates come from a few rows, as fan beams."""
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
        if is_cone:
            return problem, ops.begin("scale", ops.fbp(ops.begin("fbp", problem.f)))
        return problem, first / bulk


def _detail(image: Tensor, gain: Tensor, problem: Problem, ops: Operators) -> Tensor:
    constants = ops.constants
    residual, trust = problem.f - ops.linear("Project", image), problem.ray_weights
    rays = problem.f, trust / constants["data_weight"], constants["cells_per_pixel"]
    gain = constants["detail"] * gain
    return ops.fbp(filtered_residual(residual, *rays, torch) * gain) * share_by_place(image, torch)
