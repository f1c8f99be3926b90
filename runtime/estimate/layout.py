"""Which axis holds the slices, which the views and which the cells.

As a scan turns, its views change shape but keep their sum. No other axis does that.
"""

import math
import re
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_CELLS, MAX_VIEWS
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.arrays import (
    PROJECTION_ORDER,
    SINOGRAM_ORDER,
    Array,
    Layout,
    as_stack,
    chunks_of,
    squeezed,
)
from ihqsp.runtime.read.geometry import PAPER_CELLS, describes_scanner, known_lengths
from ihqsp.runtime.read.metadata import Metadata
from ihqsp.runtime.read.scan_file import MAX_SLICES, describe_shape

_LIMITS = {"slices": MAX_SLICES, "views": MAX_VIEWS, "cells": MAX_CELLS}
_SYNONYMS = {"rows": "slices", "angles": "views", "columns": "cells"}
_SAMPLE_LENGTH = 32
_LEAST_CHANGE = 0.002
_MOST_DRIFT, _CLEAR_DRIFT = 0.1, 0.02
_MANY_VALUES = 50_000_000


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


def find_layout(array: Array, metadata: Metadata, options: ScanOptions, notify: Notify) -> Layout:
    scan, fields = metadata.scan, metadata.fields
    if options.layout is not None:
        layout = _parse_layout(options.layout, array.shape)
    elif scan.layout is not None and len(scan.layout) == len(array.shape):
        layout = scan.layout
    else:
        paper_cells = None if describes_scanner(fields) else PAPER_CELLS
        layout = _settle_layout(array, known_lengths(fields), paper_cells, notify)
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


def _settle_layout(
    array: Array, known: dict[str, int], default_cells: int | None, notify: Notify
) -> Layout:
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
    _check_limits(shape, first)
    if first != usual and 1 not in shape:
        if first[-1] == "cells" or not rivals:
            return first
        choices = " or ".join(f"--layout {','.join(layout)}" for layout in fitting)
        raise OpenLayout(
            f"data of {describe_shape(shape)} can be read two ways: {choices}", fitting
        )
    return _unless_contradicted(array, first, rivals, default_cells, notify) if rivals else first


def _nearest_layout(shape: tuple[int, ...], known: dict[str, int]) -> Layout:
    """For a scanner that fits no order: the one in which its error makes most sense."""
    usual = SINOGRAM_ORDER[-len(shape) :]
    known = {axis: length for axis, length in known.items() if axis in usual}
    return min(
        permutations(usual),
        key=lambda layout: sum(abs(shape[layout.index(a)] - n) > 1 for a, n in known.items()),
    )


def _unless_contradicted(
    array: Array, first: Layout, rivals: list[Layout], default_cells: int | None, notify: Notify
) -> Layout:
    shape, own = array.shape, measure_turning(as_stack(array, first))
    if own.clearly_turns:
        return first
    may_be_projections = False
    for rival in rivals:
        stack = as_stack(array, rival)
        _, views, cells = stack.shape
        if not (8 <= views <= MAX_VIEWS and 8 <= cells <= MAX_CELLS):
            continue
        if own.is_still and rival.index("views") == first.index("views"):
            continue  # a centred cylinder, whose rows differ only by their noise
        turning = measure_turning(stack)
        if turning.is_likelier(own, is_transposed=rival.index("cells") == first.index("views")):
            if cells == default_cells != shape[first.index("cells")]:
                return rival
            raise OpenLayout(
                f"the data ({describe_shape(shape)}) look like [{', '.join(rival)}], and the "
                f"scanner does not settle it. Pass --layout {','.join(rival)}, or --layout "
                f"{','.join(first)} if that is their order",
                [rival],
            )
        may_be_projections |= rival == PROJECTION_ORDER and turning.is_steadier(own)
    if may_be_projections:
        text = (
            f"nothing states the order of the axes, so it is taken as [{', '.join(first)}]"
            f". If these are projections, pass --layout {','.join(PROJECTION_ORDER)}"
        )
        notify(warning("layout-doubtful", text))
    return first


class Turning(NamedTuple):
    change: float  # the share of a sinogram's variance that lies between views
    drift: float  # the share of that which lies in their sums

    @property
    def is_still(self) -> bool:
        return self.change <= _LEAST_CHANGE

    @property
    def turns(self) -> bool:
        return self.change > _LEAST_CHANGE and self.drift < _MOST_DRIFT

    @property
    def clearly_turns(self) -> bool:
        return self.turns and self.drift < _CLEAR_DRIFT

    def is_likelier(self, other: "Turning", is_transposed: bool) -> bool:
        if other.turns:
            return False
        if is_transposed and other.change * other.drift > 0.25:
            return self.change * self.drift < 0.2 * other.change * other.drift
        return self.clearly_turns and (
            other.change < 0.1 * self.change or other.drift > _MOST_DRIFT
        )

    def is_steadier(self, other: "Turning") -> bool:
        """A hint, and no more."""
        return self.clearly_turns and other.drift > 4 * self.drift


def measure_turning(stack: Array) -> Turning:
    """In the middle slice of [slices, views, cells]."""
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
            return Turning(0, 0)
        if sinogram.min() > 0 and np.median(sinogram[:, [0, -1]]) > sinogram.mean():
            sinogram = np.log(sinogram)  # counts keep their sum only after the logarithm
        between_views = sinogram.var(0).mean()
        shares = between_views / sinogram.var(), sinogram.mean(1).var() / between_views
    return Turning(*np.nan_to_num(shares).tolist())


def _binned(sinogram: NDArray[np.float64]) -> NDArray[np.float64]:
    """Wide cells, so that noise does not count as change."""
    starts = np.arange(0, sinogram.shape[1], max(1, sinogram.shape[1] // _SAMPLE_LENGTH))
    known = np.isfinite(sinogram)
    sums = np.add.reduceat(np.where(known, sinogram, 0), starts, axis=1)
    counts = np.add.reduceat(known.astype(int), starts, axis=1)
    return (sums / np.maximum(counts, 1))[counts.any(1)]


def is_sinogram(array: Array) -> bool:
    """Whether the values plainly show the usual order of the axes."""
    return measure_turning(as_stack(array, SINOGRAM_ORDER[-len(array.shape) :])).clearly_turns
