"""Which axis holds the slices, which the views and which the cells."""

import re
from collections.abc import Sequence
from itertools import permutations

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import MAX_CELLS, MAX_VIEWS
from ihqsp.runtime.estimate.layout import measure_turning
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.read.arrays import Arranged, squeezed
from ihqsp.runtime.read.scan_file import (
    MAX_SLICES,
    PROJECTION_ORDER,
    SINOGRAM_ORDER,
    Array,
    Layout,
    describe_shape,
)

_LIMITS = {"slices": MAX_SLICES, "views": MAX_VIEWS, "cells": MAX_CELLS}
_SYNONYMS = {"rows": "slices", "angles": "views", "columns": "cells"}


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


def settle_layout(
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
    check_limits(shape, first)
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
        notify(
            f"warning: nothing states the order of the axes, so it is taken as [{', '.join(first)}]"
            f". If these are projections, pass --layout {','.join(PROJECTION_ORDER)}"
        )
    return first
