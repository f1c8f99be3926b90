"""The transpose of the FDK of engine/core/orbit.hpp, in PyTorch's own operators, on any device."""

import numpy as np
import torch
from torch import Tensor

from ihqsp.engine.fbp_tables import OrbitFdkTables
from ihqsp.training.fbp_adjoint import beside, filter_adjoint

_FARTHEST_ROW, _LEAST_TRUST = 2, 1e-6


def orbit_fdk_adjoint(tables: OrbitFdkTables, volumes: Tensor) -> Tensor:
    """Volumes [batch, slices, 1, size, size] to projections [batch, rows, 1, views, cells]."""
    rows, views, cells = tables.scanner.sinogram_shape
    projections = volumes.new_zeros(len(volumes), rows, 1, views, cells)
    if not len(volumes):
        return projections
    x, y, z = (beside(volumes, one) for one in tables.voxels_mm)
    matrices = beside(volumes, tables.matrices)

    def form(view: int, index: int) -> Tensor:
        factors = matrices[view, index]
        return (factors[0] * x + factors[1] * y + (factors[2] * z + factors[3])).flatten()

    def trust(view: int) -> Tensor:
        height = (form(view, 1) / form(view, 2)).abs() / max(rows / 2, 1)
        return (1 / (0.1 + height**8) - 1 / 256.1).square() * (height < _FARTHEST_ROW)

    seen = torch.zeros_like(form(0, 2))
    for view in range(views):
        seen = seen.maximum(1 + rows / 2 - (form(view, 1) / form(view, 2)).abs())
    voxels, stride = volumes.flatten(1) * seen.clamp(max=1), tables.width + 3
    for share, parts in tables.sectors:
        total = sum(part * trust(view) for view, part in parts.items()) + _LEAST_TRUST
        for view, part in parts.items():
            inverse = 1 / form(view, 2)
            values = voxels * (share * part * trust(view) / total * inverse.square())
            row = (form(view, 1) * inverse + (rows - 1) / 2).clamp(0, rows - 1)
            column = (form(view, 0) * inverse + (tables.width + 1) / 2).clamp(0, tables.width + 1)
            corner = (row.long() * stride + column.long()).expand(len(volumes), -1)
            spread = volumes.new_zeros(len(volumes), (rows + 1) * stride)
            for up, across in np.ndindex(2, 2):
                weight = (1 - up - row.frac()).abs() * (1 - across - column.frac()).abs()
                spread[:, up * stride + across :].scatter_add_(1, corner, values * weight)
            filtered = filter_adjoint(tables, spread.unflatten(1, (-1, stride))[:, :-1, 1:-2], view)
            projections[:, :, 0, view] += filtered * beside(volumes, tables.ray_gains(view))
    return projections
