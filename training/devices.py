"""What training does differently on a GPU."""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor


def to_device(values: NDArray[Any], device: torch.device | str) -> Tensor:
    """A plain copy to a GPU would first wait for all the work that is queued there."""
    tensor = torch.from_numpy(values)
    if torch.device(device).type == "cuda":
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)


def precise(values: Tensor) -> Tensor:
    """In float64 on a GPU, for the few results that its float32 routines would spoil."""
    return values if values.is_cpu else values.double()
