"""Tells a sinogram's noise from its fine structure, where the noise may be correlated.

Wavelet details hold both. Noise is also in the air, is Gaussian, differs from view to view, and
stops growing at coarse scales; structure does none of that, and leaves smooth regions where only
noise shows. We measure these signs, and a small regression, fitted on simulated scans by
`ihqsp.training.fit_noise`, weighs them.
Like `noise`, this is written for NumPy and PyTorch alike, so it is part of the exported graph.
"""

import functools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ihqsp.runtime.estimate.noise import SLICE_AXES, details, log_magnitude, object_share, peak
from ihqsp.runtime.registry import MODELS_FOLDER

OCTAVES = 4
# The checks of a scan use this regression, which is quicker, as it takes no smooth regions.
LAYERS_FILE = MODELS_FOLDER / "noise.json"
# A mean over few values is drawn towards 0, as if this many more had been 0.
_PRIOR_COUNT = 20
_SIGNS_WITHOUT_SMOOTH = 20  # as in that file, and in weights of revision 2


class Spectrum(NamedTuple):
    """Of a typical ray through the object. Each is [slices, 1, 1, 1]."""

    sigma: Any  # the noise's standard deviation
    white_sigma: Any  # that of white noise which is as strong at periods of 4 to 16 cells
    log_correlation: Any  # the noise at periods of 8 to 16 cells over that at 2 to 4; 0 if white
    log_structure: Any  # all detail at periods of 8 to 16 cells, over `white_sigma`


def octaves(sinograms: Any) -> Iterator[tuple[Any, Any]]:
    """Details and local means, of ever wider cells. White noise has one size in all the details."""
    for octave in range(OCTAVES):
        if octave:
            sinograms = (sinograms[..., 0:-1:2] + sinograms[..., 1::2]) / 2
        detail, level = details(sinograms)
        yield detail * 2 ** (octave / 2), level


def mean_over(weights: Any, *values: Any, prior_count: float = _PRIOR_COUNT) -> list[Any]:
    count = weights.sum(SLICE_AXES, keepdims=True) + prior_count
    return [(weights * one).sum(SLICE_AXES, keepdims=True) / count for one in values]


def signs_of_noise(sinograms: Any, xp: Any, has_smooth: bool = True) -> tuple[Any, Any]:
    """The log of the finest details' size, and the regression's inputs, [slices, 1, 1, signs].

    The first `OCTAVES` signs are the logs of each octave's size, relative to the finest.
    """
    sizes, others, smooth, finest = [], [], [], None
    for octave, (detail, level) in enumerate(octaves(sinograms)):
        inside, logs = object_share(level, xp), log_magnitude(detail, xp)
        if finest is None:
            (finest,) = mean_over(inside, logs, prior_count=1e-3)
            others += [finest / 4 + 1, *mean_over(inside * 0 + 1, inside)]
        logs = logs - finest
        size, typical_level = mean_over(inside, logs, level)
        sizes.append(size)
        spread = level - typical_level
        trend, tails = mean_over(inside, spread * logs, xp.clip(logs - size, 1.2, 4.0))
        others += [trend * 10, tails * 10 - 12.5, *mean_over(1 - inside, xp.clip(logs, -6.0, None))]
        if has_smooth or octave % 2 == 0:
            changes = log_magnitude(detail[:, :, 1:] - detail[:, :, :-1], xp) - finest
        if octave % 2 == 0:
            others += mean_over(inside[:, :, 1:], changes)
        if has_smooth:
            smooth += _smooth_signs(abs(detail) / xp.exp(finest), inside, logs, changes, xp)
    return finest, xp.clip(xp.concatenate([*sizes, *others, *smooth], 3), -5.0, 5.0)


def _smooth_signs(magnitudes: Any, inside: Any, logs: Any, changes: Any, xp: Any) -> list[Any]:
    """One octave's details where their neighbours are small, in the object and in the air.

    The neighbours share no cell with a detail, so its own noise does not decide its weight.
    """
    beside = magnitudes[:, :, 1:-1, :-8] + magnitudes[:, :, 1:-1, 8:]
    activity = (beside + magnitudes[:, :, :-2, 4:-4] + magnitudes[:, :, 2:, 4:-4]) / 4
    smooth = 1 / (1 + activity * activity)
    smooth = smooth * smooth
    in_object = smooth * inside[:, :, 1:-1, 4:-4]
    values = [xp.clip(one, -6.0, None) for one in (logs[:, :, 1:-1, 4:-4], changes[:, :, 1:, 4:-4])]
    signs = []
    for weights in (in_object, smooth - in_object):
        count = weights.sum(SLICE_AXES, keepdims=True) + 1
        signs += [(weights * one).sum(SLICE_AXES, keepdims=True) / count for one in values]
        signs.append(xp.log(count) / 3 - 2)
    return signs


def regress(signs: Any, layers: Sequence[Any], xp: Any) -> Any:
    """A perceptron, given as weights and biases in turn."""
    values = signs
    for index in range(0, len(layers), 2):
        values = (xp.clip(values, 0.0, None) if index else values) @ layers[index]
        values = values + layers[index + 1]
    return values


def fit_spectrum(sinograms: Any, layers: Sequence[Any], xp: Any) -> Spectrum:
    """For sinograms [slices, 1, views, cells] whose peak is 1."""
    finest, signs = signs_of_noise(sinograms, xp, len(layers[0]) > _SIGNS_WITHOUT_SMOOTH)
    logs = xp.clip(regress(signs, layers, xp), -3.0, 4.0)
    total, white, correlation = (logs[..., index : index + 1] for index in range(3))
    structure = signs[..., 2:3] - white
    return Spectrum(xp.exp(finest + total), xp.exp(finest + white), correlation, structure)


@functools.cache
def shipped_layers(path: Path = LAYERS_FILE) -> tuple[NDArray[np.float32], ...]:
    return tuple(np.array(layer, np.float32) for layer in json.loads(path.read_text()))


def estimate_spectrum(sinograms: ArrayLike) -> Spectrum:
    """For each of [slices, views, cells]: arrays [slices], with both σ in the sinograms' unit."""
    stack = np.asarray(sinograms, np.float32)[:, None]
    peaks = peak(stack, np)
    sigma, white_sigma, *logs = fit_spectrum(stack / peaks, shipped_layers(), np)
    return Spectrum(*map(np.ravel, (sigma * peaks, white_sigma * peaks, *logs)))
