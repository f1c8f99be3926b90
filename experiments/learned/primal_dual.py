"""Learned primal-dual (Adler and Öktem 2018), which the paper calls PDNet.

Each iteration updates five channels of sinograms h, and five of images u:

    h = h + Γ(h, K u₂, g)
    u = u + Λ(u, Kᵀh₁)

The original trains for days from zero. Here the channels are mixed and scaled so that the untrained
network is Landweber's iteration from FBP, and Λ works on blocks of 2 x 2 pixels.
"""

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from experiments.learned.network import TISSUE, Network, convolution, side_by_side
from ihqsp.training.ops import Operators

ITERATIONS = 10
CHANNELS = 5
PRIMAL_WIDTH, DUAL_WIDTH = 32, 16
GAIN = 16  # brings misfits and updates near 1


class Transform:
    """K = RA, of norm 1, where R is the root of the ramp filter. The data are g = Rf.

    Ten steps with A alone would hardly reach the fine detail of a 512² image.
    """

    def __init__(self, ops: Operators) -> None:
        self._ops, self._cells = ops, ops.scanner.detector_cells
        frequencies = torch.fft.rfftfreq(2 * self._cells)
        self._filter = frequencies.clamp(min=frequencies[1].item() / 2).sqrt()
        image = torch.randn(1, 1, *ops.scanner.image_shape, generator=torch.Generator())
        for _ in range(20):  # the power method
            image = self.adjoint(self(image / image.norm()))
        self._filter = self._filter / image.norm().sqrt()

    def filtered(self, sinogram: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(sinogram, 2 * self._cells) * self._filter
        return torch.fft.irfft(spectrum)[..., : self._cells]

    def __call__(self, image: Tensor) -> Tensor:
        return self.filtered(self._ops.linear("Project", image))

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return self._ops.linear("Backproject", self.filtered(sinogram))


_transform = cache(Transform)


def _block(inputs: int, width: int, outputs: int) -> nn.Sequential:
    first, second = convolution(inputs, width), convolution(width, width)
    last = convolution(width, outputs, is_last=True)
    return nn.Sequential(first, nn.PReLU(), second, nn.PReLU(), last)


class PrimalDual(Network):
    def __init__(self) -> None:
        super().__init__()
        dual = CHANNELS + 2, DUAL_WIDTH, CHANNELS
        primal = 4 * (CHANNELS + 1), PRIMAL_WIDTH, 4 * CHANNELS
        self.duals = nn.ModuleList(_block(*dual) for _ in range(ITERATIONS))
        self.primals = nn.ModuleList(_block(*primal) for _ in range(ITERATIONS))

    def forward(self, sinogram: Tensor, ops: Operators) -> Tensor:
        transform = _transform(ops)
        g = transform.filtered(sinogram / TISSUE)
        u = pixel_unshuffle(ops.fbp(sinogram / TISSUE), 2)
        # The other channels of u are kept as their differences from the first, times GAIN.
        others = side_by_side(*[u * 0] * (CHANNELS - 1))
        h = side_by_side(*[g * 0] * CHANNELS)
        for dual, primal in zip(self.duals, self.primals, strict=True):
            misfit = (transform(pixel_shuffle(u + others[:, :4] / GAIN, 2)) - g) * GAIN
            h = h + dual(side_by_side(h, misfit, g))
            gradient = pixel_unshuffle(transform.adjoint(h[:, :1] + misfit), 2)
            update = primal(side_by_side(u * 4 - 2, others, gradient))
            step, change = update.split([4, others.shape[1]], 1)
            u, others = u + (step / 2 - gradient) / GAIN, others + change
        return pixel_shuffle(u, 2) * TISSUE
