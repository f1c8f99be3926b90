"""What the networks and the schedule are told about a scan: a few numbers, each of size about 1.

The first three are the noise, the views and the size. Revision 2 adds the noise's correlation, the
fine structure, the gaps between directions, and how much of the sinogram is negative.
"""

import math
from pathlib import Path

import torch
from torch import Tensor, nn

from ihqsp.runtime.estimate.noise import SLICE_AXES
from ihqsp.runtime.estimate.noise_spectrum import LAYERS_FILE, fit_spectrum, shipped_layers

COUNTS = {1: 3, 2: 7, 3: 7}  # by revision
NOISE_LAYERS = {2: LAYERS_FILE, 3: Path(__file__).parent / "shipped" / "noise-revision-3.json"}
# The first three are logarithms relative to these. All are kept within what training has seen.
TYPICAL_NOISE = 0.025
TYPICAL_VIEWS_PER_PIXEL = 100 / 512
TYPICAL_SIZE = 512


class Conditions(nn.Module):
    def __init__(self, revision: int) -> None:
        super().__init__()
        self.revision = revision
        # Stored with the weights, so that a new fit never changes their images.
        for index, layer in enumerate(
            shipped_layers(NOISE_LAYERS[revision]) if revision > 1 else ()
        ):
            self.register_buffer(f"noise_layer{index}", torch.tensor(layer))

    def forward(
        self, sinograms: Tensor, finest_detail: Tensor, scale: Tensor, constants: dict[str, Tensor]
    ) -> Tensor:
        """[batch, conditions, 1, 1], for sinograms whose peak is 1 and objects of this scale."""
        zero = scale * 0  # gives the constants a batch
        sigma, more = finest_detail, []
        if self.revision > 1:
            spectrum = fit_spectrum(sinograms, list(self.buffers()), torch)
            sigma = spectrum.white_sigma
            more = [
                spectrum.log_correlation.clamp(0.0, 2.5),
                spectrum.log_structure.clamp(0.0, 4.0) / 2 - 0.5,
                (zero + constants["log_gap_ratio"]).clamp(0.0, 3.0) / 2,
                _negative_share(sinograms) * 2,
            ]
        level = sigma / scale * constants["noise_gain"] / TYPICAL_NOISE
        level = level.clamp(math.exp(-1.5), math.exp(2.5)) * constants["strength"]
        views = zero + constants["log_views_per_pixel"] - math.log(TYPICAL_VIEWS_PER_PIXEL)
        size = zero + constants["log_size"] - math.log(TYPICAL_SIZE)
        size = size.clamp(-1.0 if self.revision == 1 else -1.7, 0.4)
        return torch.cat([level.log().clamp(-2.5, 3.0), views.clamp(-1.8, 2.0), size, *more], 1)


def _negative_share(sinograms: Tensor) -> Tensor:
    """From 0 to 1. Noise in the air stays above -0.05."""
    negative, whole = (
        values.square().sum(SLICE_AXES, keepdim=True)
        for values in ((sinograms + 0.05).clamp(max=0.0), sinograms)
    )
    return (negative / whole.clamp(min=1.0)).sqrt()
