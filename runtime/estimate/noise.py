"""The noise of each slice, from its own data. NumPy and PyTorch both run `fit_noise`.

A small regression weighs the signs of `noise_signs`. `ihqsp.training.fit_noise` fits it on
simulated scans.
"""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ihqsp.runtime.estimate.arrays import peak
from ihqsp.runtime.estimate.noise_signs import all_signs
from ihqsp.runtime.registry import MODELS_FOLDER

LAYERS_FILE = MODELS_FOLDER / "noise.json"
STEEPEST_SLOPE = 5.0
TYPICAL_NOISE = 0.025  # of a patient's scan: `white_sigma` over the scale, times `noise_gain`
# No projector models detail finer than a pixel, so this much of it acts as noise.
UNMODELLED_SHARE = 0.3
_EDGE_ERROR, SHARPEST = 0.13, 3.4  # a share of the structure, up to this `log_structure`
# Softens the weights: trusting clean rays without limit would slow conjugate gradients down.
_VARIANCE_FLOOR = 0.5


class Noise(NamedTuple):
    """Of a typical ray through the object. Each is [slices, 1, 1, 1]."""

    sigma: Any  # the noise's standard deviation
    white_sigma: Any  # that of white noise which is as strong at periods of 4 to 16 cells
    log_correlation: Any  # the noise at periods of 8 to 16 cells over that at 2 to 4; 0 if white
    log_structure: Any  # all detail at periods of 8 to 16 cells, over `white_sigma`
    typical_level: Any  # that ray's value
    slope: Any  # of log `model_sigma` against a ray's value. Photon noise grows so

    def model_sigma(self, xp: Any) -> Any:
        """`white_sigma`, with what a grid of pixels leaves unexplained of sharp edges."""
        return self.white_sigma * xp.sqrt(_excess_variance(self.log_structure, xp))

    def ray_weights(self, sinograms: Any, xp: Any) -> Any:
        """1 for a typical ray, and less for noisier ones."""
        variance = xp.exp(2 * self.slope * (abs(sinograms) - self.typical_level))
        return (1 + _VARIANCE_FLOOR) / (variance + _VARIANCE_FLOOR)


def _excess_variance(log_structure: Any, xp: Any) -> Any:
    return 1 + _EDGE_ERROR**2 * xp.exp(2 * xp.clip(log_structure, None, SHARPEST))


def regress(signs: Any, layers: Sequence[Any], xp: Any) -> Any:
    """A perceptron, given as weights and biases in turn."""
    values = signs
    for index in range(0, len(layers), 2):
        values = (xp.clip(values, 0.0, None) if index else values) @ layers[index]
        values = values + layers[index + 1]
    return values


def fit_noise(sinograms: Any, layers: Sequence[Any], xp: Any, measured: Any = None) -> Noise:
    """For sinograms whose peak is 1. `measured` is 0 for each ray that is only a stand-in."""
    finest, typical_level, signs = all_signs(sinograms, xp, measured)
    found = xp.clip(regress(signs, layers, xp), -7.0, STEEPEST_SLOPE)
    total, white, correlation, slope = (found[..., index : index + 1] for index in range(4))
    sigmas = xp.exp(finest + total), xp.exp(finest + white)
    structure = signs[..., 2:3] - white
    slope = xp.clip(slope, 0.0, None) / _excess_variance(structure, xp)  # edges err in any ray
    return Noise(*sigmas, correlation, structure, typical_level, slope)


@functools.cache
def shipped_layers(path: Path = LAYERS_FILE) -> tuple[NDArray[np.float32], ...]:
    return tuple(np.array(layer, np.float32) for layer in json.loads(path.read_text()))


def estimate_noise(sinograms: ArrayLike) -> Noise:
    """For each of [slices, views, cells]: arrays [slices], in the sinograms' unit."""
    stack = np.asarray(sinograms, np.float32)[:, None]
    peaks = peak(stack, np)
    sigma, white, *logs, level, slope = fit_noise(stack / peaks, shipped_layers(), np)
    return Noise(
        *map(np.ravel, (sigma * peaks, white * peaks, *logs, level * peaks, slope / peaks))
    )
