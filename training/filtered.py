"""A model with one projection and one back-projection a stage, in place of conjugate gradients.

With few views, AAᵀ is nearly a filter along the detector. R is its inverse, so one step nearly
reaches the images that fit the data.
"""

import torch
from torch import Tensor

from ihqsp.training.architecture import Architecture
from ihqsp.training.conditions import COUNTS
from ihqsp.training.networks import Features
from ihqsp.training.ops import SMALLEST_DIVISOR, Operators
from ihqsp.training.staged import Staged, schedule_terms
from ihqsp.training.unrolled import Problem

_KNOT_OCTAVES = 1, 0, -1, -2, -3.5  # above the filter's knee


class FilteredNet(Staged):
    def __init__(self, architecture: Architecture) -> None:
        # The logarithm of the step, the inertia, and the logarithm of R's gain at each knot.
        shape = architecture.stages, 4 + COUNTS[architecture.revision], 1, 2 + len(_KNOT_OCTAVES)
        super().__init__(architecture, torch.zeros(shape))

    def solve(self, problem: Problem, image: Tensor, ops: Operators, stages: int) -> Tensor:
        f, ray_weights, conditions, *_ = problem
        terms, trust = (
            schedule_terms(conditions),
            (ray_weights / ops.constants["data_weight"]).sqrt(),
        )
        frequencies = ops.constants["frequencies"]
        octaves = frequencies.log() / 0.6931 - frequencies.new_tensor(_KNOT_OCTAVES)[:, None]
        knots, ramp = (1 - octaves.abs()).clamp(min=0.0), 1.25 * frequencies / (frequencies + 1)
        u, before, features = image, image, Features()
        for index, place in enumerate(self.places(stages)):
            u = ops.begin(f"stage{index + 1}/data", u)
            settings = (terms * self.schedule_at(place)).sum(1, keepdim=True)
            if index:
                u, before = u + settings[..., 1:2] * (u - before), u

            # r = f − Au,  p = Rr,  g = Aᵀp,  c = g (r·p) / (g·g)
            r = trust * (f - ops.linear("Project", u))
            p = ops.filter_cells(r, ramp * (settings[..., 2:] @ knots).exp())
            g = ops.linear("Backproject", trust * p)
            length = ops.dot(r, p) / ops.dot(g, g).clamp(min=SMALLEST_DIVISOR)
            c = g * (length * settings[..., :1].exp())

            # u = u + c,  u = u + Net(u, c)
            u, features = self.improved(index, place, (u + c, c), conditions, features, ops)
        return u
