"""Metal: what is far denser than the bulk of the object."""

import math
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.filters import Mask, block_means, ranked, robust_sigma
from ihqsp.runtime.estimate.scale import COARSE_PIXELS, object_scale

_LEAST_METAL, _PLAIN_METAL = 4, 7  # times the bulk. At a low energy, bone lies between them
_LEAST_DEPTH = 0.2  # the line integral across the bulk; a foam has less
_BLOCKS = 64
_LEVELS = 2 ** -np.arange(0, 9, 0.5)
_LEAST_MASS = 0.04  # of the object's
Values = TypeVar("Values", Floats, Mask)


def least_metal(images: Floats) -> float:
    """The value from which a pixel of these images is metal, if they are known to hold some."""
    return _LEAST_METAL * _commonest(block_means(images, COARSE_PIXELS))


def metal_in(slices: Iterable[Floats], pixel_mm: float, stride: int = 1) -> float:
    """The same, but infinite unless metal plainly lies in an object that is more than a holder."""
    peak, kept = 0.0, []
    for index, image in enumerate(slices):
        side = min(max(len(image) // _BLOCKS, 4), *image.shape)
        peak = max(peak, float(np.fmax.reduce(block_means(image, 2), None, initial=0)))
        if index % stride == 0:
            kept.append(
                (block_means(image, side), image[:: -(-side // 2), :: -(-side // 2)].copy())
            )
    coarse, samples = map(np.array, zip(*kept, strict=True))
    bulk = _commonest(coarse)
    blocks = np.count_nonzero(coarse > bulk / 2, axis=(-2, -1)).max()
    bulk_area = np.count_nonzero((samples > bulk / 2) & (samples < 2 * bulk))
    is_plain = (
        peak > _PLAIN_METAL * bulk
        and bulk * side * pixel_mm * math.sqrt(blocks) > _LEAST_DEPTH
        and bulk_area > 4 * np.count_nonzero(samples > _LEAST_METAL * bulk)
    )
    return _LEAST_METAL * bulk if is_plain else math.inf


def _commonest(coarse: Floats) -> float:
    """The density that fills the most area. Much metal can outweigh it, and set the scale."""
    values = np.nan_to_num(coarse).ravel()
    scale = object_scale(values.reshape(1, 1, 1, -1), np).item()
    clutter = 2 * robust_sigma(values[values < 0])
    modes = [values[(values > level / 1.5) & (values < 1.5 * level)] for level in scale * _LEVELS]
    solid = [one for one in modes if one.sum() > _LEAST_MASS * abs(values.sum())]
    # Lungs may fill more of a slice than the tissue does, but not so much more.
    wide = [one for one in solid if len(one) > 3 * (values > _LEAST_METAL * one.mean()).sum()]
    found = max((one for one in wide if one.mean() > clutter), key=len, default=values[:0])
    return float(ranked(found)) if len(found) else float(scale)


def grown(values: Values, axes: tuple[int, ...], places: int = 1) -> Values:
    """Each becomes the greatest within so many places along these axes."""
    for axis in axes * places:
        before = np.moveaxis(values, axis, 0)
        after = np.moveaxis(values := values.copy(), axis, 0)
        np.maximum(after[1:], before[:-1], out=after[1:])
        np.maximum(after[:-1], before[1:], out=after[:-1])
    return values
