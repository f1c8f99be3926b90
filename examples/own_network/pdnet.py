"""Learned primal-dual (Adler and Öktem 2018) as a network of your own, for fan and parallel beams.

Each stage updates channels of sinograms h, and then channels of images u:

    h = h + Γ(h, f − Au, f)
    u = u + Λ(u, Aᵀh₁)

The misfit is filtered and the step is scaled, so that the untrained network already fits the data.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from ihqsp.training.architecture import Architecture
from ihqsp.training.ops import Operators
from ihqsp.training.unrolled import Problem, Unrolled

CHANNELS = 4
GAIN = 16  # brings misfits and updates near 1


def block(inputs: int, width: int, outputs: int) -> nn.Sequential:
    last = nn.Conv2d(width, outputs, 3, padding=1, bias=False)
    nn.init.zeros_(last.weight)
    first, second = (nn.Conv2d(count, width, 3, padding=1) for count in (inputs, width))
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)


class PrimalDual(Unrolled):
    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        stages, (dual, primal) = range(architecture.stages), architecture.widths[:2]
        self.duals = nn.ModuleList(block(CHANNELS + 2, dual, CHANNELS) for _ in stages)
        self.primals = nn.ModuleList(block(8 + CHANNELS, primal, 4 + CHANNELS) for _ in stages)

    def solve(self, problem: Problem, image: Tensor, ops: Operators, stages: int) -> Tensor:
        trust = problem.ray_weights / ops.constants["data_weight"]
        frequencies = ops.constants["frequencies"]
        ramp = 1.25 * frequencies / (frequencies + 1)
        f = problem.f * ops.constants["data_weight"].sqrt()  # which takes out the unit of length
        h = torch.cat([f * 0] * CHANNELS, 1)
        memory = pixel_unshuffle(ops.pad(image), 2) * 0  # Λ works on blocks of 2 x 2 pixels
        for stage, (dual, primal) in enumerate(zip(self.duals, self.primals, strict=True), 1):
            image = ops.begin(f"stage{stage}/data", image)
            misfit = trust * (problem.f - ops.linear("Project", image))
            filtered = ops.filter_cells(misfit, ramp)
            unit = (ops.dot(filtered, filtered) / ops.dot(trust, trust)).sqrt() + 1e-9
            h = h + dual(torch.cat([h, filtered / unit, f / (f.abs() + 1)], 1))
            rays = filtered + h[:, :1] * unit
            direction = ops.linear("Backproject", trust * rays)
            step = (
                direction * ops.dot(misfit, rays) / ops.dot(direction, direction).clamp(min=1e-30)
            )

            image = ops.begin(f"stage{stage}/network", image + step)
            blocks = [pixel_unshuffle(ops.pad(one), 2) for one in (image * 4 - 2, step * GAIN)]
            update = primal(torch.cat([*blocks, memory], 1))
            image = image + ops.crop(pixel_shuffle(update[:, :4], 2)) / GAIN
            memory = memory + update[:, 4:]
        return image
