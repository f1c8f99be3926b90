"""Losses over the stages of one reconstruction."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ihqsp.training.devices import precise
from ihqsp.training.model import State
from ihqsp.training.simulation.troubles import MOST_SIGNALS

# Keeps objects that are easy to reconstruct, such as flat shapes, from ruling the logarithm.
ERROR_FLOOR = 1e-4


class Target(NamedTuple):
    """The true images, with the fields of `Sample` that say which errors matter."""

    truth: Tensor
    care: Tensor | None = None
    signals: Tensor | None = None
    signal_labels: Tensor | None = None


def squared_error(images: Tensor, truth: Tensor) -> Tensor:
    return (images - truth).square().mean((1, 2, 3))


def ssim(images: Tensor, truth: Tensor) -> Tensor:
    """Wang et al. 2004, for a data range of 1, with a Gaussian window of σ = 1.5."""
    images, truth = precise(images), precise(truth)  # TF32 convolutions would lose the variances
    offsets = torch.arange(-5, 6, dtype=images.dtype, device=images.device)
    taps = torch.exp(-(offsets**2) / (2 * 1.5**2))
    taps = taps / taps.sum()

    def local_mean(values: Tensor) -> Tensor:
        across = functional.conv2d(values, taps.view(1, 1, 1, -1))
        return functional.conv2d(across, taps.view(1, 1, -1, 1))

    a, b = local_mean(images), local_mean(truth)
    variances = local_mean(images**2 + truth**2) - a**2 - b**2
    covariance = local_mean(images * truth) - a * b
    brightness = (2 * a * b + 0.01**2) / (a**2 + b**2 + 0.01**2)
    return (brightness * (2 * covariance + 0.03**2) / (variances + 0.03**2)).mean((1, 2, 3))


def paper_loss(states: Sequence[State], truth: Tensor) -> Tensor:
    """L2 + (1 − SSIM) of each stage's û, averaged, with the true image scaled to a peak of 1."""
    peak = truth.amax((1, 2, 3), keepdim=True)
    pairs = [(state.u_hat / peak, truth / peak) for state in states]
    return torch.stack([squared_error(*pair) + 1 - ssim(*pair) for pair in pairs]).mean()


def psnr_loss(states: Sequence[State], truth: Tensor) -> Tensor:
    return target_loss(states[-1].u_bar, Target(truth))


def target_loss(
    images: Tensor, target: Target, signal_weight: float = 0, is_volume: bool = False
) -> Tensor:
    """The logarithm of each image's squared error, which weighs every dose alike.

    The part of the error that has the shape of a planted signal counts `signal_weight` more times.
    """
    errors = images - target.truth
    cared = errors if target.care is None else errors * target.care
    squares = (errors * cared).mean((1, 2, 3))
    if signal_weight and target.signals is not None and target.signal_labels is not None:
        scans = 1 if is_volume else len(images)
        labels = target.signal_labels.reshape(scans, -1).long()
        along, norms = (
            errors.new_zeros(scans, MOST_SIGNALS + 1).scatter_add(1, labels, one.reshape(scans, -1))
            for one in (cared * target.signals, target.signals.square())
        )
        lost = (along.square() / norms.clamp(min=1e-12)).sum(1)
        squares = squares + signal_weight * lost / labels.shape[1]
    return (squares + ERROR_FLOOR).log().mean()
