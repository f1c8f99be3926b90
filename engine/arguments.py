"""Checks the values that callers hand to the public API."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ihqsp.engine.errors import InputError


def as_stack(
    values: ArrayLike, shape: tuple[int, int], what: str
) -> tuple[NDArray[np.float32], bool]:
    """Return a finite, contiguous float32 [slices, *shape], and whether a stack was given."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"the {what} must hold real numbers, got {array.dtype}")
    if array.ndim not in (2, 3) or array.shape[-2:] != shape:
        turned = array.ndim in (2, 3) and array.shape[-2:] == shape[::-1]
        raise InputError(
            f"the scanner needs a {what} of shape {shape}, or a stack of them, got {array.shape}"
            + ("; exchange its last two axes" if turned else "")
        )
    with np.errstate(over="ignore"):
        stack = np.require(array, np.float32, ["C", "A"]).reshape(-1, *shape)
    if not np.isfinite(stack).all():
        count = np.count_nonzero(~np.isfinite(stack))
        raise InputError(
            f"{count} values of the {what} are NaN, infinite or too large for float32; "
            "repair them first, as ihqsp-infer does"
        )
    return stack, array.ndim == 3


def check_strength(strength: float) -> None:
    if not 0.01 <= strength <= 100:
        raise InputError(f"strength must be from 0.01 to 100, got {strength}")
