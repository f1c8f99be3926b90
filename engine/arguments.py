"""Checks the values that callers hand to the public API."""

import math
import sys
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ihqsp.engine.errors import InputError

# A ray with a smaller weight counts as missing, so that it cannot spoil the start or the estimates.
LEAST_WEIGHT = 1e-3


def as_array(values: ArrayLike, what: str) -> NDArray[Any]:
    """Like np.asarray, but it takes any PyTorch tensor, and never drops a mask."""
    try:
        return np.asarray(_plain(values, what))
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot read the {what} as an array ({error}); "
            "give a NumPy array or a dense tensor, or a list of them with one shape"
        ) from error


def _is_a(value: object, module: str, kind: str) -> bool:
    """Whoever has such a value has imported its module. Another thread may be half-way through."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def _plain(values: Any, what: str) -> Any:
    if isinstance(values, list | tuple | deque):
        if {*map(type, values)} <= {int, float}:
            return values
        return [_plain(one, what) for one in values]
    if _is_a(values, "torch", "Tensor"):
        is_narrow = values.is_floating_point() and values.itemsize < 4  # NumPy has no bfloat16
        return (values.float() if is_narrow else values).numpy(force=True)
    array: Any = np.asanyarray(values)
    if _is_a(array, "numpy.ma.core", "MaskedArray") and (count := np.count_nonzero(array.mask)):
        raise InputError(
            f"{count} values of the {what} are masked, and ihqsp cannot leave them out; "
            "interpolate them, or give array.filled(0) if they are air"
        )
    return array


def check_shape(
    given: tuple[int, ...], shape: tuple[int, ...], what: str, any_batch: bool = False
) -> None:
    """A slice of this shape, or a stack of them; with `any_batch`, stacks of stacks too.

    A cone beam's shape has three axes, and only `any_batch` allows a stack of those.
    """
    if len(shape) == 3:
        if (given[-3:] if any_batch else given) != shape:
            axes = "slices, size, size" if what == "image" else "rows, views, cells"
            raise InputError(
                f"the cone-beam scanner needs the {what} as [{axes}] = {shape}, got {given}"
                + ("; reorder its axes" if sorted(given) == sorted(shape) else "")
            )
        return
    has_rank = any_batch or len(given) <= 3
    if not has_rank or given[-2:] != shape:
        article = "an" if what == "image" else "a"
        raise InputError(
            f"the scanner needs {article} {what} of shape {shape}, or a stack of them, got {given}"
            + ("; exchange its last two axes" if has_rank and given[-2:] == shape[::-1] else "")
        )


def as_stack(
    values: ArrayLike, shape: tuple[int, ...], what: str
) -> tuple[NDArray[np.float32], bool]:
    """Return a finite, contiguous float32 [slices, *shape[-2:]], and whether a stack was given."""
    array = as_array(values, what)
    if array.dtype.kind not in "biuf":
        raise InputError(f"the {what} must hold real numbers, got {array.dtype}")
    check_shape(array.shape, shape, what)
    with np.errstate(over="ignore"):
        stack = np.require(array, np.float32, ["C", "A"]).reshape(-1, *shape[-2:])
    if not np.isfinite(stack).all():
        count = np.count_nonzero(~np.isfinite(stack))
        raise InputError(
            f"{count} values of the {what} are NaN, infinite or too large for float32; "
            "repair them first, as ihqsp-infer does"
        )
    return stack, array.ndim == 3


def as_weighted_stack(
    sinogram: ArrayLike, weights: ArrayLike, shape: tuple[int, ...]
) -> tuple[NDArray[np.float32], bool]:
    """Like `as_stack`, with each row's views followed by their weights. A ray of weight 0 is 0."""
    values, shares = as_array(sinogram, "sinogram"), as_array(weights, "weights")
    check_shape(values.shape, shape, "sinogram")
    if shares.dtype.kind not in "biuf" or not ((shares >= 0) & (shares <= 1)).all():
        raise InputError("the weights must be numbers from 0 to 1; give an ordinary ray 1")
    try:
        shares = np.where(shares < LEAST_WEIGHT, 0, shares).astype(np.float32)
        shares = np.broadcast_to(shares, values.shape)
    except ValueError:
        raise InputError(
            f"weights of shape {shares.shape} do not fit a sinogram of shape {values.shape}; "
            "give one for each ray, or a shape that broadcasts to that"
        ) from None
    stack, is_stack = as_stack(
        np.where(shares > 0, values, np.zeros_like(values)), shape, "sinogram"
    )
    if not shares.reshape(-1, math.prod(shape)).any(1).all():
        raise InputError(
            f"all the weights of a scan are 0, or under {LEAST_WEIGHT:g}, so it has no image; "
            "leave it out"
        )
    return np.concatenate([stack, shares.reshape(stack.shape)], 1), is_stack


def check_strength(strength: float) -> None:
    if not 0.01 <= strength <= 100:
        raise InputError(f"strength must be from 0.01 to 100, got {strength}")
