"""What the networks and the schedule are told about a scan: a few numbers, each of size about 1.

The first three are the noise, the views and the size. Revision 2 adds the noise's correlation, the
fine structure, the gaps between directions, and how much of the sinogram is negative.
"""

import math

import torch
from torch import Tensor, nn

from ihqsp.runtime.estimate import noise, scale
from ihqsp.runtime.estimate.arrays import SLICE_AXES, mean_over
from ihqsp.runtime.estimate.noise import TYPICAL_NOISE, Noise
from ihqsp.runtime.methods._detail import TYPICAL_VIEWS_PER_PIXEL
from ihqsp.training import earlier_estimates

COUNTS = {1: 3, 2: 7, 3: 7, 4: 7}  # by revision
# The first three are logarithms relative to typical values, and stay within what training has seen.
TYPICAL_SIZE = 512


class Conditions(nn.Module):
    """Every sinogram here has the peak 1."""

    def __init__(self, revision: int) -> None:
        super().__init__()
        self.revision = revision
        file = noise.LAYERS_FILE if revision > 3 else earlier_estimates.layers_file(revision)
        # Stored with the weights, so that a new fit never changes their images.
        for index, layer in enumerate(noise.shipped_layers(file) if revision > 1 else ()):
            self.register_buffer(f"noise_layer{index}", torch.tensor(layer))

    def fit_noise(self, sinograms: Tensor, measured: Tensor | None) -> Noise:
        if self.revision > 3:
            return noise.fit_noise(sinograms, list(self.buffers()), torch, measured)
        return earlier_estimates.fit_noise(sinograms, list(self.buffers()))

    def object_scale(self, coarse_images: Tensor) -> Tensor:
        if self.revision > 3:
            return scale.object_scale(coarse_images, torch)
        return earlier_estimates.object_scale(coarse_images)

    def forward(
        self,
        sinograms: Tensor,
        measured: Tensor | None,
        found: Noise,
        bulk: Tensor,
        constants: dict[str, Tensor],
    ) -> Tensor:
        """[batch, conditions, 1, 1], for objects whose bulk has this attenuation."""
        zero = bulk * 0  # gives the constants a batch
        level = found.white_sigma / bulk * constants["noise_gain"] / TYPICAL_NOISE
        level = level.clamp(math.exp(-1.5), math.exp(2.5)) * constants["strength"]
        views = zero + constants["log_views_per_pixel"] - math.log(TYPICAL_VIEWS_PER_PIXEL)
        if measured is not None:  # rays that are missing count as fewer views
            (share,) = mean_over(sinograms.abs(), measured, prior_count=1e-3)
            views = views + share.clamp(min=0.1).log()
        size = zero + constants["log_size"] - math.log(TYPICAL_SIZE)
        size = size.clamp(-1.0 if self.revision == 1 else -1.7, 0.4)
        conditions = [level.log().clamp(-2.5, 3.0), views.clamp(-1.8, 2.0), size]
        if self.revision > 1:
            conditions += [
                found.log_correlation.clamp(0.0, 2.5),
                found.log_structure.clamp(0.0, 4.0) / 2 - 0.5,
                (zero + constants["log_gap_ratio"]).clamp(0.0, 3.0) / 2,
                _negative_share(sinograms) * 2,
            ]
        return torch.cat(conditions, 1)


def _negative_share(sinograms: Tensor) -> Tensor:
    """From 0 to 1. Noise in the air stays above -0.05."""
    negative, whole = (
        values.square().sum(SLICE_AXES, keepdim=True)
        for values in ((sinograms + 0.05).clamp(max=0.0), sinograms)
    )
    return (negative / whole.clamp(min=1.0)).sqrt()
