"""The transposes of FBP and FDK, in PyTorch's own operators, on any device."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ihqsp.engine.fbp_tables import FbpTables, FdkTables
from ihqsp.training.devices import to_device

VALUES_PER_PASS = 2**20  # bounds the memory: a pass takes as many views or slices as fit


def fbp_adjoint(tables: FbpTables, images: Tensor) -> Tensor:
    """Images [batch, 1, size, size] to sinograms [batch, 1, views, cells].

    FBP weighs the rays, filters each view and back-projects. These are the three transposes.
    """
    views, cells = tables.weights.shape
    if not len(images):
        return images.new_zeros(0, 1, views, cells)
    angles = beside(images, tables.angles_rad, torch.float64)
    passes = angles.split(max(1, VALUES_PER_PASS // images.numel()))
    spread = torch.cat([_project_pixels(tables, images.flatten(2), part) for part in passes], 1)
    return filter_adjoint(tables, spread, slice(None))[:, None]


def fdk_adjoint(tables: FdkTables, volumes: Tensor) -> Tensor:
    """Volumes [batch, slices, 1, size, size] to projections [batch, rows, 1, views, cells]."""
    (rows, cells), views = tables.secants.shape, len(tables.angles_rad)
    projections = volumes.new_zeros(len(volumes), rows, 1, views, cells)
    if not len(volumes):
        return projections
    voxels = volumes.flatten(2).clone()
    for index in range(voxels.shape[1]):
        voxels[:, index] *= beside(voxels, tables.visibility(index).ravel())
    for view, angle in enumerate(beside(volumes, tables.angles_rad, torch.float64)):
        spread = _project_voxels(tables, voxels, angle[None])
        projections[:, :, 0, view] = filter_adjoint(tables, spread, view)
    return projections.div_(beside(projections, tables.secants)[:, None, None])


def beside(values: Tensor, table: ArrayLike, dtype: torch.dtype | None = None) -> Tensor:
    """A table on the device of `values`, and by default of its type."""
    return to_device(np.array(table), values.device).to(dtype or values.dtype)


def filter_adjoint(tables: FbpTables, spread: Tensor, views: int | slice) -> Tensor:
    """Filter with the filter reversed, and weigh. No value that is kept wraps around."""
    taps, weights = (
        beside(spread, table, torch.float64) for table in (tables.filter, tables.weights[views])
    )
    spectrum = torch.fft.rfft(spread.double(), len(taps)) * torch.fft.rfft(taps.flip(0))
    filtered = torch.fft.irfft(spectrum, len(taps))[..., -weights.shape[-1] :]
    return (filtered * weights).to(spread.dtype)


def _project_pixels(tables: FbpTables, pixels: Tensor, angles: Tensor) -> Tensor:
    """Add each of [batch, 1, pixels] to the two entries of a filtered view that it reads."""
    place, gain, _ = _locate(tables, angles, pixels.dtype)
    left, fraction = place.long().expand(len(pixels), -1, -1), place.frac()
    spread = pixels.new_zeros(len(pixels), len(angles), tables.width + 3)
    spread.scatter_add_(2, left, pixels * (gain * (1 - fraction)))
    spread[..., 1:].scatter_add_(2, left, pixels * (gain * fraction))
    return spread[..., 1:-2]


def _project_voxels(tables: FdkTables, voxels: Tensor, angle: Tensor) -> Tensor:
    """Add each of [batch, slices, pixels] to the four entries of a filtered view that it reads."""
    place, gain, depth = _locate(tables, angle, voxels.dtype)
    gains = gain * (1 - place.frac()), gain * place.frac()
    rows, stride = len(tables.secants), tables.width + 3
    spread = voxels.new_zeros(len(voxels), (rows + 1) * stride)
    step = max(1, VALUES_PER_PASS // voxels[:, 0].numel())
    heights = beside(voxels, tables.rows_on_axis)[:, None]
    for part, part_heights in zip(voxels.split(step, 1), heights.split(step), strict=True):
        row = (tables.orbit_row + part_heights / depth).clamp(0, rows - 1)
        corner = (row.long() * stride + place.long()).flatten().expand(len(voxels), -1)
        upper = part * row.frac()
        for first, values in ((0, part - upper), (stride, upper)):
            for side in (0, 1):
                spread[:, first + side :].scatter_add_(1, corner, (values * gains[side]).flatten(1))
    return spread.unflatten(1, (rows + 1, stride))[:, :-1, 1:-2]


def _locate(tables: FbpTables, angles: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Each pixel's place in a filtered view, its gain and its depth, as [views, pixels]."""
    x = torch.arange(tables.size, device=angles.device) - (tables.size - 1) / 2
    x, y = x.to(dtype), -x.to(dtype)[:, None]
    cos, sin = (one.to(dtype)[:, None, None] for one in (angles.cos(), angles.sin()))
    across = (x * cos + y * sin).flatten(1)
    depth = 1 + (y * cos - x * sin).flatten(1) * tables.inverse_distance
    if tables.curved:
        side = across * tables.inverse_distance
        place, gain = torch.atan2(side, depth), 1 / (depth * depth + side * side)
    else:
        place, gain = across / depth, 1 / (depth * depth)
    # One entry before the view and two after it take what falls outside.
    return (place * tables.scale + (tables.origin + 1)).clamp(0, tables.width + 1), gain, depth
