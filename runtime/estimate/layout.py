"""Which axis holds the slices, which the views and which the cells.

As a scan turns, its views change shape but keep their sum. That shows at little cost which other
orders are worth a fit.
"""

import math
import re
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_CELLS, MAX_VIEWS
from ihqsp.runtime.estimate.sample import LEAST_VIEWS
from ihqsp.runtime.messages import Notify, note
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.arrays import (
    SINOGRAM_ORDER,
    Array,
    Layout,
    as_stack,
    chunks_of,
    squeezed,
)
from ihqsp.runtime.read.geometry import known_lengths
from ihqsp.runtime.read.metadata import Metadata
from ihqsp.runtime.read.scan_file import MAX_SLICES, describe_shape

_LIMITS = {"slices": MAX_SLICES, "views": MAX_VIEWS, "cells": MAX_CELLS}
_SYNONYMS = {"rows": "slices", "angles": "views", "columns": "cells"}
_SAMPLE_LENGTH = 32
_LEAST_CHANGE = 0.002
CLEAR_DRIFT, _MOST_DRIFT = 0.02, 0.1
_MANY_VALUES = 50_000_000


def without_spare_axes(array: Array, name: object) -> Array:
    """Two or three axes. Tensors often come with more, of length 1."""
    result = squeezed(array) if len(array.shape) > 3 else array
    if len(result.shape) not in (2, 3) or sum(length > 1 for length in result.shape) < 2:
        raise InputError(
            f"{name} has the shape {describe_shape(array.shape)}; expected a sinogram "
            "[views, cells] or a stack [slices, views, cells]"
        )
    return result


def find_layout(array: Array, metadata: Metadata, options: ScanOptions, notify: Notify) -> Layout:
    scan, fields = metadata.scan, metadata.fields
    if options.layout is not None:
        layout = _parse_layout(options.layout, array.shape)
    elif scan.layout is not None and len(scan.layout) == len(array.shape):
        layout = scan.layout
    else:
        layout = _first_layout(array.shape, fields)
        if layout != SINOGRAM_ORDER[-len(layout) :]:
            text = f"nothing states the order of the axes, and they fit [{', '.join(layout)}]"
            notify(note("layout-found", text))
            metadata.origins["layout"] = "data"
    _check_limits(array.shape, layout)
    if array.shape[layout.index("views")] < 2 or array.shape[layout.index("cells")] < 2:
        raise InputError("a scan needs at least 2 views and 2 cells; check --layout")
    return layout


def _parse_layout(text: str, shape: tuple[int, ...]) -> Layout:
    words = re.findall("[a-z]+", text.lower())
    layout = tuple(_SYNONYMS.get(word, word) for word in words)
    expected = SINOGRAM_ORDER[-len(shape) :]
    if sorted(layout) != sorted(expected):
        raise InputError(
            f"--layout {text} does not fit data of {describe_shape(shape)}; "
            f"name each axis in order, as in --layout {','.join(expected)}"
        )
    return layout


def _check_limits(shape: tuple[int, ...], layout: Layout) -> None:
    for axis, length in zip(layout, shape, strict=True):
        if length > _LIMITS[axis]:
            raise InputError(
                f"data of {describe_shape(shape)} have {length} {axis}, past the limit of "
                f"{_LIMITS[axis]}. Check the file and --layout"
            )


def _fitting(shape: tuple[int, ...], fields: dict[str, Any]) -> list[Layout]:
    """The orders that agree with the scanner's views, rows and cells, from the most usual."""
    orders = sorted(permutations(SINOGRAM_ORDER[-len(shape) :]), key=lambda one: one[-1] != "cells")
    known = known_lengths(fields).items()
    return [
        layout
        for layout in orders
        if known <= (lengths := dict(zip(layout, shape, strict=True))).items()
        and min(lengths["views"], lengths["cells"]) > 1
    ]


def _first_layout(shape: tuple[int, ...], fields: dict[str, Any]) -> Layout:
    return next(iter(_fitting(shape, fields)), None) or _nearest_layout(
        shape, known_lengths(fields)
    )


def other_layouts(array: Array, first: Layout, metadata: Metadata, is_free: bool) -> list[Layout]:
    """That could be fitted. If the order is not free, the frames may still be turned."""
    return [
        layout
        for layout in _fitting(array.shape, metadata.fields)
        if layout != first
        and (is_free or layout.index("views") == first.index("views"))
        and LEAST_VIEWS <= array.shape[layout.index("views")] <= MAX_VIEWS
        and LEAST_VIEWS <= array.shape[layout.index("cells")] <= MAX_CELLS
    ]


def rival_layouts(array: Array, first: Layout, others: list[Layout]) -> dict[Layout, float]:
    """Those that are worth a fit, with their drifts."""
    rivals = {layout: as_stack(array, layout) for layout in others}
    own = as_stack(array, first)
    least = drift_of(own) if rivals and min(own.shape[1:]) >= LEAST_VIEWS else math.inf
    most = least if least == math.inf else min(least, _MOST_DRIFT)
    drifts = {layout: drift_of(one) for layout, one in rivals.items() if least >= CLEAR_DRIFT}
    return {
        layout: drifts[layout]
        for layout in sorted(drifts, key=drifts.__getitem__)
        if drifts[layout] < most
    }


def _nearest_layout(shape: tuple[int, ...], known: dict[str, int]) -> Layout:
    """For a scanner that fits no order: the one in which its error makes most sense."""
    usual = SINOGRAM_ORDER[-len(shape) :]
    known = {axis: length for axis, length in known.items() if axis in usual}
    return min(
        permutations(usual),
        key=lambda layout: sum(abs(shape[layout.index(a)] - n) > 1 for a, n in known.items()),
    )


def drift_of(stack: Array) -> float:
    """The share of the change between views that lies in their sums, and 1 if there is none.

    It is taken in the middle slice of [slices, views, cells].
    """
    slices, views, cells = stack.shape
    # In a rival order the cells may be the file's frames, too many to read for a guess.
    is_costly = (
        chunks_of(stack)[2] == 1 < max(chunks_of(stack)) and math.prod(stack.shape) > _MANY_VALUES
    )
    some_cells = slice(None, None, max(1, is_costly * cells // (2 * _SAMPLE_LENGTH)))
    middle = slice(slices // 2, slices // 2 + 1)
    sample = stack[middle, slice(None, None, max(1, views // _SAMPLE_LENGTH)), some_cells][0]
    with np.errstate(all="ignore"):
        sinogram = _binned(sample.astype(np.float64))
        if not sinogram.size:
            return 1.0
        if sinogram.min() > 0 and np.median(sinogram[:, [0, -1]]) > sinogram.mean():
            sinogram = np.log(sinogram)  # counts keep their sum only after the logarithm
        between_views = sinogram.var(0).mean()
        is_still = not between_views > _LEAST_CHANGE * sinogram.var()
    return 1.0 if is_still else float(sinogram.mean(1).var() / between_views)


def _binned(sinogram: NDArray[np.float64]) -> NDArray[np.float64]:
    """Wide cells, so that noise does not count as change."""
    starts = np.arange(0, sinogram.shape[1], max(1, sinogram.shape[1] // _SAMPLE_LENGTH))
    known = np.isfinite(sinogram)
    sums = np.add.reduceat(np.where(known, sinogram, 0), starts, axis=1)
    counts = np.add.reduceat(known.astype(int), starts, axis=1)
    return (sums / np.maximum(counts, 1))[counts.any(1)]


def is_sinogram(array: Array) -> bool:
    """Whether the values plainly show the usual order of the axes."""
    return drift_of(as_stack(array, SINOGRAM_ORDER[-len(array.shape) :])) < CLEAR_DRIFT
