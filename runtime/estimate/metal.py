"""Metal: what is far denser than the bulk of the object."""

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.filters import Mask
from ihqsp.runtime.estimate.scale import COARSE_PIXELS, object_scale

_LEAST_METAL = 4  # times the bulk; bone is below it


def block_means(images: Floats, side: int) -> Floats:
    """Of squares in the last two axes. What is left over is dropped."""
    side = min(side, images.shape[-1])
    count = images.shape[-1] // side
    blocks = images[..., : count * side, : count * side].reshape(-1, count, side, count, side)
    return np.asarray(blocks.mean((2, 4))).reshape(*images.shape[:-2], count, count)


def least_metal(images: Floats, side: int = COARSE_PIXELS) -> float:
    """The value from which a pixel of these images is metal. `side` pixels are averaged first."""
    coarse = np.nan_to_num(block_means(images, side))
    return _LEAST_METAL * object_scale(coarse.reshape(1, 1, -1, coarse.shape[-1]), np).item()


def grown(is_set: Mask, axes: tuple[int, ...]) -> Mask:
    """By one place along each of these axes."""
    for axis in axes:
        before = np.moveaxis(is_set, axis, 0)
        after = np.moveaxis(is_set := is_set.copy(), axis, 0)
        after[1:] |= before[:-1]
        after[:-1] |= before[1:]
    return is_set
