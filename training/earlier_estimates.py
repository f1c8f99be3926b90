"""The estimates of noise and scale with which weights of revisions 1 to 3 were trained."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from ihqsp.runtime.estimate.arrays import SLICE_AXES, TINY, peak
from ihqsp.runtime.estimate.noise import Noise, regress
from ihqsp.runtime.estimate.noise_signs import fit_line, log_magnitude, octaves, signs_of_size

_SIGNS_OF_REVISION_2 = 20


def layers_file(revision: int) -> Path:
    return Path(__file__).parent / "shipped" / f"noise-revision-{revision}.json"


def fit_noise(sinograms: Tensor, layers: Sequence[Tensor]) -> Noise:
    """With no layers, the finest details are taken for white noise."""
    found = list(octaves(sinograms, torch))
    detail, level, inside, _ = found[0]
    line = fit_line(log_magnitude(detail, torch), level, inside, torch)
    of_weights = line.typical_level, line.slope.clamp(0.0, 4.0)
    if not layers:
        return Noise(line.log_size.exp(), line.log_size.exp(), None, None, *of_weights)
    finest, parts = signs_of_size(found, torch, len(layers[0]) > _SIGNS_OF_REVISION_2)
    signs = torch.cat(parts, 3).clamp(-5.0, 5.0)
    logs = regress(signs, layers, torch).clamp(-3.0, 4.0)
    total, white, correlation = (logs[..., index : index + 1] for index in range(3))
    sigmas = (finest + total).exp(), (finest + white).exp()
    return Noise(*sigmas, correlation, signs[..., 2:3] - white, *of_weights)


def object_scale(coarse_images: Tensor) -> Tensor:
    largest = peak(coarse_images, torch)
    magnitude = coarse_images.abs() / largest
    energy = magnitude * magnitude
    total = energy.sum(SLICE_AXES, keepdim=True).clamp(min=1.0)  # below 1 only if all is 0
    bulk = (energy * magnitude).sum(SLICE_AXES, keepdim=True) / total
    return (bulk * largest).clamp(min=TINY)
