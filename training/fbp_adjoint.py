"""The transpose of filtered back-projection, in PyTorch's own operators, on any device."""

import torch
from torch import Tensor

from ihqsp.engine.fbp_tables import FbpTables

VALUES_PER_PASS = 2**20  # bounds the memory: a pass takes as many views as fit


def fbp_adjoint(tables: FbpTables, images: Tensor) -> Tensor:
    """Images [batch, 1, size, size] to sinograms [batch, 1, views, cells].

    FBP weighs the rays, filters each view and back-projects. These are the three transposes.
    """
    views, cells = tables.weights.shape
    if not len(images):
        return images.new_zeros(0, 1, views, cells)
    angles = images.new_tensor(tables.angles_rad, dtype=torch.float64)
    passes = angles.split(max(1, VALUES_PER_PASS // images.numel()))
    spread = torch.cat([_project_pixels(tables, images.flatten(2), part) for part in passes], 1)
    # Filtering with the filter reversed. No value that is kept wraps around.
    length = len(tables.filter)
    response = torch.fft.rfft(angles.new_tensor(tables.filter).flip(0))
    filtered = torch.fft.irfft(torch.fft.rfft(spread.double(), length) * response, length)
    return (filtered[:, None, :, -cells:] * angles.new_tensor(tables.weights)).to(images.dtype)


def _project_pixels(tables: FbpTables, pixels: Tensor, angles: Tensor) -> Tensor:
    """Add each of [batch, 1, pixels] to the two entries of a filtered view that it reads."""
    x = torch.arange(tables.size, device=pixels.device) - (tables.size - 1) / 2
    x, y = x.to(pixels.dtype), -x.to(pixels.dtype)[:, None]
    cos, sin = (one.to(pixels.dtype)[:, None, None] for one in (angles.cos(), angles.sin()))
    across = (x * cos + y * sin).flatten(1)
    depth = 1 + (y * cos - x * sin).flatten(1) * tables.inverse_distance
    if tables.curved:
        side = across * tables.inverse_distance
        place, gain = torch.atan2(side, depth), 1 / (depth * depth + side * side)
    else:
        place, gain = across / depth, 1 / (depth * depth)
    # One entry before the view and two after it take what falls outside.
    place = (place * tables.scale + (tables.origin + 1)).clamp(0, tables.width + 1)
    left, fraction = place.long().expand(len(pixels), -1, -1), place.frac()
    spread = pixels.new_zeros(len(pixels), len(angles), tables.width + 3)
    spread.scatter_add_(2, left, pixels * (gain * (1 - fraction)))
    spread[..., 1:].scatter_add_(2, left, pixels * (gain * fraction))
    return spread[..., 1:-2]
