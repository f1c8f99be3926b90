"""Which axis holds the slices, which the views and which the cells."""

import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_CELLS, MAX_VIEWS
from ihqsp.runtime.read.arrays import Arranged, squeezed
from ihqsp.runtime.read.source import MAX_SLICES, SINOGRAM_ORDER, Array, Layout, describe_shape

_LIMITS = {"slices": MAX_SLICES, "views": MAX_VIEWS, "cells": MAX_CELLS}
_SYNONYMS = {"rows": "slices", "angles": "views", "columns": "cells"}
_SAMPLE_LENGTH = 32
_LEAST_CHANGE = 0.002


class OpenLayout(InputError):
    """The scanner leaves the order of the axes open. Only the `likely` orders can be right."""

    def __init__(self, message: str, likely: Sequence[Layout] = ()) -> None:
        super().__init__(message)
        self.likely = list(likely)


def without_spare_axes(array: Array, name: object) -> Array:
    """Two or three axes. Tensors often come with more, of length 1."""
    result = squeezed(array) if len(array.shape) > 3 else array
    if len(result.shape) not in (2, 3) or sum(length > 1 for length in result.shape) < 2:
        raise InputError(
            f"{name} has the shape {describe_shape(array.shape)}; expected a sinogram "
            "[views, cells] or a stack [slices, views, cells]"
        )
    return result


def parse_layout(text: str, shape: tuple[int, ...]) -> Layout:
    words = re.findall("[a-z]+", text.lower())
    layout = tuple(_SYNONYMS.get(word, word) for word in words)
    expected = SINOGRAM_ORDER[-len(shape) :]
    if sorted(layout) != sorted(expected):
        raise InputError(
            f"--layout {text} does not fit data of {describe_shape(shape)}; "
            f"name each axis in order, as in --layout {','.join(expected)}"
        )
    return layout


def as_stack(array: Array, layout: Layout) -> Array:
    """The array as [slices, views, cells]."""
    return Arranged(array, [layout.index(a) if a in layout else None for a in SINOGRAM_ORDER])


def check_limits(shape: tuple[int, ...], layout: Layout) -> None:
    for axis, length in zip(layout, shape, strict=True):
        if length > _LIMITS[axis]:
            raise InputError(
                f"data of {describe_shape(shape)} have {length} {axis}, past the limit of "
                f"{_LIMITS[axis]}. Check the file and --layout"
            )


def settle_layout(array: Array, known: dict[str, int], default_cells: int | None) -> Layout:
    """The order that agrees with the known number of views and of cells.

    The usual order wins a tie, unless the values themselves speak against it. If they speak for an
    order that has the cells of the default scanner, where the usual one has not, that is taken.
    """
    shape = array.shape
    usual = SINOGRAM_ORDER[-len(shape) :]
    fitting = []
    for layout in sorted(permutations(usual), key=lambda layout: layout[-1] != "cells"):
        lengths = dict(zip(layout, shape, strict=True))
        if min(lengths["views"], lengths["cells"]) > 1 and known.items() <= lengths.items():
            fitting.append(layout)
    if not fitting:
        return _nearest_layout(shape, known)
    first, *rivals = fitting
    check_limits(shape, first)
    if first != usual and 1 not in shape:
        rivals = [] if first[-1] == "cells" else rivals
        if rivals:
            choices = " or ".join(f"--layout {','.join(layout)}" for layout in fitting)
            message = f"data of {describe_shape(shape)} can be read two ways: {choices}"
            raise OpenLayout(message, fitting)
    rival = _likelier_layout(array, first, rivals)
    if rival is None:
        return first
    if shape[rival.index("cells")] == default_cells != shape[first.index("cells")]:
        return rival
    raise OpenLayout(
        f"the data ({describe_shape(shape)}) look like [{', '.join(rival)}], and the scanner does "
        f"not settle it. Pass --layout {','.join(rival)}, or --layout {','.join(first)} if that "
        "is their order",
        [rival],
    )


def _nearest_layout(shape: tuple[int, ...], known: dict[str, int]) -> Layout:
    """For a scanner that fits no order: the one in which its error makes most sense."""
    usual = SINOGRAM_ORDER[-len(shape) :]
    return min(
        permutations(usual),
        key=lambda layout: sum(abs(shape[layout.index(a)] - n) > 1 for a, n in known.items()),
    )


def _likelier_layout(array: Array, first: Layout, rivals: list[Layout]) -> Layout | None:
    """As a scan turns, its views change shape but keep their sum. No other axis does that."""
    if not rivals:
        return None
    change, drift = change_and_drift(as_stack(array, first))
    if change > _LEAST_CHANGE and drift < 0.1:
        return None
    for rival in rivals:
        stack = as_stack(array, rival)
        _, views, cells = stack.shape
        if not (8 <= views <= MAX_VIEWS and 8 <= cells <= MAX_CELLS):
            continue
        rival_change, rival_drift = change_and_drift(stack)
        if rival.index("cells") == first.index("views") and change * drift > 0.25:
            is_likelier = rival_change * rival_drift < 0.2 * change * drift
        else:
            turns = rival_change > _LEAST_CHANGE and rival_drift < 0.02
            is_likelier = turns and (change < 0.1 * rival_change or drift > 0.1)
        if is_likelier:
            return rival
    return None


def change_and_drift(stack: Array) -> tuple[float, float]:
    """The share of a sinogram's variance that lies between views, and of that, in their sums."""
    slices, views, _ = stack.shape
    middle = slice(slices // 2, slices // 2 + 1)
    sample = stack[middle, slice(None, None, max(1, views // _SAMPLE_LENGTH)), slice(None)][0]
    with np.errstate(all="ignore"):
        sinogram = _binned(sample.astype(np.float64))
        between_views = sinogram.var(0).mean()
        change = between_views / sinogram.var()
        drift = sinogram.mean(1).var() / between_views
    return float(np.nan_to_num(change)), float(np.nan_to_num(drift))


def _binned(sinogram: NDArray[np.float64]) -> NDArray[np.float64]:
    """Wide cells, so that noise does not count as change."""
    starts = np.arange(0, sinogram.shape[1], max(1, sinogram.shape[1] // _SAMPLE_LENGTH))
    known = np.isfinite(sinogram)
    sums = np.add.reduceat(np.where(known, sinogram, 0), starts, axis=1)
    counts = np.add.reduceat(known.astype(int), starts, axis=1)
    return (sums / np.maximum(counts, 1))[counts.any(1)]
