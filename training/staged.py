"""What our own models share: a small network for each stage, and a schedule of its settings."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from ihqsp.training.architecture import Architecture
from ihqsp.training.networks import DnCNN, Features, UNet
from ihqsp.training.ops import Operators
from ihqsp.training.unrolled import Unrolled


class Staged(Unrolled):
    def __init__(self, architecture: Architecture, schedule: Tensor) -> None:
        """The schedule has each stage's settings, as factors of `schedule_terms`."""
        super().__init__(architecture)
        network = UNet if architecture.network == "unet" else DnCNN
        # In revision 1, one network faces FBP's streaks and the other serves all later stages.
        self.networks = nn.ModuleList(
            network(architecture, is_first=index == 0)
            for index in range(2 if architecture.revision == 1 else architecture.stages)
        )
        self.schedule = nn.Parameter(schedule)

    def schedule_parameters(self) -> list[nn.Parameter]:
        return [self.schedule]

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

    def improved(
        self,
        index: int,
        place: float,
        images: tuple[Tensor, Tensor],
        conditions: Tensor,
        recalled: Features,
        ops: Operators,
    ) -> tuple[Tensor, Features]:
        """`guess`, for an image and its last correction of any size, or for two such volumes."""
        padded = ops.pad(ops.begin(f"stage{index + 1}/network", images[0])), ops.pad(images[1])
        guess = partial(self.guess, index == 0, place, conditions=conditions, recalled=recalled)
        if ops.scanner.is_cone:
            volume = ops.by_chunks(lambda slices: guess(with_neighbours(*padded, slices))[0])
            return ops.crop(volume), []
        image, features = guess(padded)
        return ops.crop(image), features


def schedule_terms(conditions: Tensor) -> Tensor:
    """[batch, terms, 1, 1]: a polynomial's, with squares of the noise and the views."""
    noise, views = conditions[:, :1], conditions[:, 1:2]
    products = [noise * noise / 4, noise * views / 4, views * views / 4]
    return torch.cat([noise * 0 + 1, conditions[:, :3], *products, conditions[:, 3:]], 1)


def with_neighbours(u_bar: Tensor, correction: Tensor, slices: Tensor) -> list[Tensor]:
    """A network's images. The first row of `slices` says which, and the others their neighbours."""
    own, *neighbours = (u_bar.index_select(0, slices[row]) for row in range(len(slices)))
    return [own, correction.index_select(0, slices[0]), *neighbours]
