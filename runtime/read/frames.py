"""Flat and dark frames, averaged to one value for each cell of each detector row."""

from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_VIEWS
from ihqsp.runtime.clock import Progress
from ihqsp.runtime.read.arrays import (
    PROJECTION_ORDER,
    Array,
    Layout,
    arranged,
    as_stack,
    load,
    picked,
    squeezed,
    take,
)
from ihqsp.runtime.read.scan_file import describe_shape

_MOST_COUNTS = 1e25  # sums of larger values overflow in single precision


def mean_frame(
    frames: Array,
    layout: Layout,
    shape: tuple[int, ...],
    rows: list[int],
    name: str,
    progress: Progress,
) -> NDArray[np.float32]:
    """[len(rows), cells]. The shape is the data's as a stack, and the layout that of its file."""
    slices, _, cells = shape
    stack = _as_frames(frames, layout, slices, cells, name)
    if stack.shape[1] > MAX_VIEWS:
        raise InputError(f"{name} claim {stack.shape[1]} frames, past the limit of {MAX_VIEWS}")
    chosen = picked(stack, rows if stack.shape[0] == slices else [0])
    total, count = np.zeros((2, chosen.shape[0], cells))
    for number in range(stack.shape[1]):
        frame = take(chosen, 1, slice(number, number + 1))[:, 0]
        if frame.any():  # a frame that was never taken is stored as zeros
            known = np.isfinite(frame)
            total += np.where(known, frame, 0)
            count += known
        progress("average flats and darks", (number + 1) / stack.shape[1])
    if not count.any():
        return np.zeros((len(rows), cells), np.float32)
    with np.errstate(invalid="ignore"):
        mean = total / count
    is_absurd = np.abs(mean) > _MOST_COUNTS
    if is_absurd.mean() > 0.5:
        raise InputError(f"{name} reach {np.nanmax(np.abs(mean)):.3g}; is the file damaged?")
    return np.broadcast_to(np.where(is_absurd, np.nan, mean).astype(np.float32), (len(rows), cells))


def _as_frames(frames: Array, layout: Layout, slices: int, cells: int, name: str) -> Array:
    """[slices or 1, frames, cells]."""
    if set(frames.shape) <= {1}:
        return np.full((1, 1, cells), load(frames).item())
    array = squeezed(frames)
    if array.shape == (cells,):
        return arranged(array, [None, None, 0])
    if len(array.shape) == 1 and array.shape[0] % (slices * cells) == 0:  # raw binary
        values = take(array, 0, slice(None))
        lengths = {"slices": slices, "views": -1, "cells": cells}
        return as_stack(values.reshape([lengths[axis] for axis in layout]), layout)
    axes = {"views", "cells"} if slices == 1 else set(PROJECTION_ORDER)
    if len(array.shape) == 2 and slices > 1:
        axes.remove("views")
    likely = [tuple(axis for axis in order if axis in axes) for order in (layout, PROJECTION_ORDER)]
    for order in (*likely, *permutations(sorted(axes))):
        if len(order) == len(array.shape):
            stack = as_stack(array, order)
            if (stack.shape[0], stack.shape[2]) == (slices, cells):
                return stack
    raise InputError(
        f"{name} are {describe_shape(frames.shape)}, but the detector has {slices} rows of "
        f"{cells} cells; give one or more frames of that size"
    )
