"""FBPConvNet (Jin, McCann, Froustey and Unser 2017): a residual U-Net on the FBP image.

To learn in minutes, it has 16 to 96 channels in place of 64 to 1024, and no batch normalisation.
"""

from collections import deque
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from experiments.learned.network import TISSUE, Network, convolution, side_by_side
from experiments.learned.scans import FULL_SIZE, draw_scan
from ihqsp.training.losses import squared_error
from ihqsp.training.ops import Operators
from ihqsp.training.slices import Slice

WIDTHS = (16, 32, 48, 64, 96)  # the original's 64 to 1024 would get too few steps
BUFFERED_SCANS = 64
STEPS_PER_SCAN = 4
TYPICAL_ERROR = 3e-4


def _two_layers(inputs: int, width: int) -> nn.Sequential:
    first, second = convolution(inputs, width), convolution(width, width)
    return nn.Sequential(first, nn.ReLU(inplace=True), second, nn.ReLU(inplace=True))


class FBPConvNet(Network):
    def __init__(self) -> None:
        super().__init__()
        self.encoders = nn.ModuleList(_two_layers(*pair) for pair in pairwise((1, *WIDTHS)))
        self.ups = nn.ModuleList(
            nn.ConvTranspose2d(coarse, fine, 2, 2) for fine, coarse in pairwise(WIDTHS)
        )
        self.decoders = nn.ModuleList(_two_layers(2 * width, width) for width in WIDTHS[:-1])
        self.tail = convolution(WIDTHS[0], 1, is_last=True)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._pairs: deque[Tensor] = deque(maxlen=BUFFERED_SCANS)  # FBP and truth

    def forward(self, sinogram: Tensor, ops: Operators) -> Tensor:
        return self._restore(ops.fbp(sinogram))

    def loss(self, slices: Sequence[Slice], size: int, rng: np.random.Generator) -> Tensor:
        """It needs no projector, so it can learn on patches of full scans, with their streaks."""
        if len(self._pairs) < BUFFERED_SCANS or rng.random() < 1 / STEPS_PER_SCAN:
            sinogram, truth, ops = draw_scan(slices, FULL_SIZE, rng)
            self._pairs.append(torch.cat([ops.fbp(sinogram), truth]))
        top, left = (rng.beta(1.6, 1.6, 2) * (FULL_SIZE - size)).round().astype(int)
        pair = self._pairs[rng.integers(len(self._pairs))]
        fbp, truth = pair[..., top : top + size, left : left + size].split(1)
        return squared_error(self._restore(fbp), truth).mean() / TYPICAL_ERROR

    def _restore(self, fbp: Tensor) -> Tensor:
        skips = [self.encoders[0](fbp * (4 / TISSUE) - 2)]
        for encode in self.encoders[1:]:
            skips.append(encode(functional.max_pool2d(skips[-1], 2)))
        features = skips.pop()
        for up, decode in zip(self.ups[::-1], self.decoders[::-1], strict=True):
            features = decode(side_by_side(skips.pop(), up(features)))
        return fbp + self.tail(features) * (0.1 * TISSUE)
