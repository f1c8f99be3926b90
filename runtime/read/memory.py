"""Data that a Python caller holds: an array, a masked array, a tensor or nested lists."""

from typing import Any

import numpy as np

from ihqsp.engine.arguments import as_array
from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.scan_file import Array, is_numeric


def in_memory(values: Any, role: str) -> Array:
    array = as_array(_masks_as_nan(values), role)
    if not (is_numeric(array.dtype) and array.size):
        raise InputError(f"the {role} must be a path or an array of real numbers: {values!r:.60}")
    return array


def _masks_as_nan(values: Any) -> Any:
    """A masked value is then repaired as a missing reading."""
    if isinstance(values, list | tuple):
        return [_masks_as_nan(part) for part in values]
    if isinstance(values, np.ndarray) and np.any(getattr(values, "mask", False)):
        return np.where(np.ma.getmask(values), np.float32("nan"), np.asarray(values))
    return values
