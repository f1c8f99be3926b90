"""The small networks that start conjugate gradients. Convolutions and ReLU only: nothing in them
depends on the batch, and nothing overflows in FP16."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ihqsp.engine.cone_graph import NEIGHBOURS
from ihqsp.training.architecture import Architecture
from ihqsp.training.conditions import COUNTS

Features = list[Tensor]  # one for each resolution, finest first


def _convolution(inputs: int, outputs: int, stride: int = 1, dilation: int = 1) -> nn.Conv2d:
    layer = nn.Conv2d(inputs, outputs, 3, stride, padding=dilation, dilation=dilation)
    nn.init.kaiming_normal_(layer.weight, a=1.0)
    nn.init.zeros_(layer.get_parameter("bias"))
    return layer


def _four_blocks_at_once(weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
    """A 3 x 3 layer for one block's pixels, as an equal 4 x 4 layer of stride 2 for 2 x 2 blocks.

    Four outputs leave a runtime's vectors mostly empty. Sixteen fill them.
    """
    shifted = [
        functional.pad(weight[2 * (row % 2) + column % 2], (right, 1 - right, down, 1 - down))
        for row, down in enumerate((0, 0, 1, 1))
        for column, right in enumerate((0, 0, 1, 1))
    ]
    return torch.stack(shifted), bias.view(2, 2).repeat(2, 2).flatten()


class _HalfResolution(nn.Module):
    """Works on blocks of 2 x 2 pixels, which is four times cheaper and loses nothing."""

    def __init__(self, widths: tuple[int, ...], architecture: Architecture, is_first: bool) -> None:
        super().__init__()
        self.revision = architecture.revision
        neighbours = len(NEIGHBOURS) * architecture.cone
        # It sees the image, what the last solve changed in it, the conditions, its own stage,
        # and how each neighbouring slice differs.
        inputs = 2 * 4 + COUNTS[self.revision] + 1 + neighbours * 4
        self.head = _convolution(inputs, widths[0])
        self.tail = _convolution(widths[0], 4)
        recalled = () if is_first or self.revision == 1 or neighbours else widths
        self.recalls = nn.ModuleList(nn.Conv2d(width, width, 1, bias=False) for width in recalled)
        for weight in (self.tail.weight, *self.recalls.parameters()):
            nn.init.zeros_(weight)  # training starts from the classical method

    def forward(
        self, images: list[Tensor], conditions: Tensor, recalled: Features
    ) -> tuple[Tensor, Features]:
        # One channel at a time, for which ONNX orders the blocks as PyTorch does.
        blocks = [functional.pixel_unshuffle(image, 2) for image in images]
        zeros = blocks[0] * 0  # spreads four conditions over the image, whatever its size
        fours = (conditions[:, first : first + 4] for first in range(0, conditions.shape[1], 4))
        inputs = torch.cat([*blocks[:2], *(zeros + four for four in fours), *blocks[2:]], 1)
        if self.training:
            inputs = inputs.contiguous(memory_format=torch.channels_last)
        features = self.body(self._recall(0, self.head(inputs), recalled), recalled)
        weight, bias = self._tail_parameters()
        if self.training:
            pixels = functional.conv2d(features[0], weight, bias, padding=1)
            return functional.pixel_shuffle(pixels, 2), features
        pixels = functional.conv2d(features[0], *_four_blocks_at_once(weight, bias), 2, 1)
        return functional.pixel_shuffle(pixels, 4), features

    def body(self, features: Tensor, recalled: Features) -> Features:
        raise NotImplementedError

    def _recall(self, level: int, features: Tensor, recalled: Features) -> Tensor:
        return features + self.recalls[level](recalled[level]) if self.recalls else features

    def _tail_parameters(self) -> tuple[Tensor, Tensor]:
        """Uniform features must give a block's four pixels one value, or a checkerboard shows."""
        weight, bias = self.tail.weight, self.tail.get_parameter("bias")
        if self.revision == 1:
            return weight, bias
        gains = weight.mean((2, 3), keepdim=True)
        return weight - gains + gains.mean(0, keepdim=True), bias * 0 + bias.mean()


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _convolution(width, width), _convolution(width, width)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(functional.relu(self.first(features)))


class UNet(_HalfResolution):
    def __init__(self, architecture: Architecture, is_first: bool) -> None:
        widths = architecture.widths
        super().__init__(widths, architecture, is_first)
        steps = list(pairwise(widths))
        self.encoders = nn.ModuleList(_convolution(width, width) for width in widths[:-1])
        self.downs = nn.ModuleList(_convolution(fine, coarse, 2) for fine, coarse in steps)
        self.decoders = nn.ModuleList(_Residual(width) for width in widths)
        self.ups = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in steps)

    def body(self, features: Tensor, recalled: Features) -> Features:
        skips = []
        for level, (encode, down) in enumerate(zip(self.encoders, self.downs, strict=True)):
            skips.append(features + encode(functional.relu(features)))
            features = self._recall(level + 1, down(skips[-1]), recalled)
        decoded = [self.decoders[-1](features)]
        for level in reversed(range(len(skips))):
            coarse = functional.interpolate(self.ups[level](decoded[0]), scale_factor=2.0)
            decoded.insert(0, self.decoders[level](skips[level] + coarse))
        return decoded


class DnCNN(_HalfResolution):
    """A plain chain, with a hidden layer between each two widths. Dilation lets it see streaks."""

    def __init__(self, architecture: Architecture, is_first: bool) -> None:
        widths = architecture.widths
        super().__init__(widths[:1], architecture, is_first)
        self.layers = nn.ModuleList(
            _convolution(*pair, dilation=(2, 4, 2, 1)[index % 4])
            for index, pair in enumerate(pairwise(widths))
        )

    def body(self, features: Tensor, recalled: Features) -> Features:
        for layer in self.layers:
            features = layer(functional.relu(features))
        return [functional.relu(features)]
