"""Data that a Python caller holds: an array, a masked array, a tensor or nested lists."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.source import Array, Index, check_numeric


class _Masked:
    """A masked value reads as NaN, and so is repaired as a missing reading."""

    def __init__(self, values: Any) -> None:
        self._values, self.shape, self.dtype = values, values.shape, np.dtype(np.float32)

    def __getitem__(self, index: Index) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            return np.asarray(self._values[index].astype(np.float32).filled(np.nan))


def _stacked(values: Any) -> Any:
    """NumPy would drop the masks of arrays inside a list."""
    is_nested = isinstance(values, list | tuple) and len(values) and not np.isscalar(values[0])
    return np.ma.stack([*map(_stacked, values)]) if is_nested else np.ma.asanyarray(values)


def in_memory(values: Any, name: str) -> Array:
    # Whoever has a masked array has loaded numpy.ma, which is slow to import.
    masks = sys.modules.get("numpy.ma")
    try:
        if hasattr(values, "detach"):  # NumPy has no bfloat16
            values = values.detach().cpu()
            values = values.float() if values.is_floating_point() else values
        is_nested = masks is not None and isinstance(values, list | tuple)
        array = _stacked(values) if is_nested else np.asanyarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a path or an array of numbers: {error}") from error
    if array.dtype.hasobject:
        raise InputError(f"{name} must be a path or an array of numbers, got {values!r:.60}")
    check_numeric(array.dtype, name)
    if not array.size:
        raise InputError(f"{name} must not be an empty array")
    return _Masked(array) if masks and masks.is_masked(array) else np.asarray(array)
