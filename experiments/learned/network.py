"""What the trainer needs of a learned method."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from experiments.learned.scans import draw_scan, operators
from experiments.study import Reconstruct
from ihqsp.engine.kernels import Floats
from ihqsp.training.losses import ERROR_FLOOR, squared_error
from ihqsp.training.ops import Operators
from ihqsp.training.slices import Slice

TISSUE = 0.4  # about the value of soft tissue in a slice that spans 0 to 1


class Network(nn.Module):
    learning_rate = 1e-3

    def forward(self, sinogram: Tensor, ops: Operators) -> Tensor:
        """[1, 1, views, cells] to [1, 1, size, size]."""
        raise NotImplementedError

    def loss(self, slices: Sequence[Slice], size: int, rng: np.random.Generator) -> Tensor:
        """Of one training step on `size`² pixels. The logarithm makes it the PSNR."""
        sinogram, truth, ops = draw_scan(slices, size, rng)
        return (squared_error(self(sinogram, ops), truth) / TISSUE**2 + ERROR_FLOOR).log().mean()

    def parameter_groups(self) -> list[tuple[list[nn.Parameter], float]]:
        return [(list(self.parameters()), self.learning_rate)]

    def for_views(self, views: int) -> Reconstruct:
        @torch.no_grad()
        def reconstruct(sinogram: Floats) -> Floats:
            return self(torch.from_numpy(sinogram)[None, None], operators(views))[0, 0].numpy()

        return reconstruct


def convolution(inputs: int, outputs: int, is_last: bool = False) -> nn.Conv2d:
    """A last layer starts at zero, so that training starts from the method without a network."""
    layer = nn.Conv2d(inputs, outputs, 3, padding=1)
    nn.init.kaiming_normal_(layer.weight, a=0.25)
    nn.init.zeros_(layer.get_parameter("bias"))
    if is_last:
        nn.init.zeros_(layer.weight)
    return layer


def side_by_side(*features: Tensor) -> Tensor:
    """Joins channels, in the layout in which a CPU convolves fastest."""
    return torch.cat([one.permute(0, 2, 3, 1) for one in features], 3).permute(0, 3, 1, 2)
