"""The part of the image that is made, and whether boxes are a much cheaper way to it."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.jobs.blocks import (
    Block,
    Box,
    join_blocks,
    overlap,
    thinnest_blocks,
    widened,
)
from ihqsp.runtime.read.selection import kept_range

MOST_BOX_VOXELS = 32_000_000
_COARSE_VOXELS = 10_000_000
_MARGIN_SLICES, _MARGIN_PIXELS = (3, 12), 16  # in which the outside's detail gathers
_COARSE_MARGIN_SLICES = 3
_WIDEST_SHARE = 0.7  # of the grid; from there, the faster kernels of the whole width win
_MOST_WORK = 0.7  # of that of the exact solve


class Region(NamedTuple):
    """Of the image."""

    columns: range
    rows: range

    @classmethod
    def parse(cls, text: str | None, size: int) -> "Region":
        columns, _, rows = (text or ":").partition(",")
        flag = f"--region {text}"
        return cls(
            kept_range(columns, size, flag, "columns", 1, "image has"),
            kept_range(rows or ":", size, flag, "rows", 1, "image has"),
        )


def exact_voxels(scanner: Scanner, slabs: Sequence[Block]) -> int:
    grid = range(scanner.image_slices)
    whole = join_blocks(slabs, lambda _: True)
    return sum(len(overlap(one.slices, grid)) for one in whole) * scanner.image_size**2


def as_boxes(
    scanner: Scanner, output_scanner: Scanner, slabs: Sequence[Block], region: Region, voxels: int
) -> list[Block] | None:
    """The thinnest slabs, as boxes of about so many voxels. None unless they save much work."""
    size, grid = scanner.image_size, range(scanner.image_slices)
    side = max(map(len, region)) + 2 * _MARGIN_PIXELS
    side = side if side < _WIDEST_SHARE * size else size
    row, column = (
        int(
            np.clip(
                (size - output_scanner.image_size + one.start + one.stop - side) // 2,
                0,
                size - side,
            )
        )
        for one in region[::-1]
    )
    room = voxels // side**2

    def boxed(slab: Block) -> Block:
        wanted = range(min(slab.numbers), max(slab.numbers) + 1)
        margin = int(np.clip((room - len(wanted)) // 2, *_MARGIN_SLICES))
        box = Box(widened(wanted, margin), (row, column), side, 1)
        while True:
            box = box._replace(factor=box.factor + 1)
            reach = max(margin, _COARSE_MARGIN_SLICES * box.factor)
            parts = thinnest_blocks(scanner, output_scanner, slab.numbers, False, reach)
            slab = reduce(Block.joined, parts)
            if exact_voxels(scanner, [slab]) / box.factor**3 <= _COARSE_VOXELS:
                return slab._replace(box=box._replace(slices=overlap(box.slices, slab.slices)))

    def is_compact(slab: Block) -> bool:
        span = max(slab.numbers) + 1 - min(slab.numbers)
        is_dense = span <= len(slab.numbers) + 2 * _MARGIN_SLICES[1]
        return is_dense and span <= max(room - 2 * _MARGIN_SLICES[0], room // 2)

    blocks = [boxed(one) if one.rows else one for one in join_blocks(slabs, is_compact)]
    work = sum(
        one.box.voxels + math.ceil(exact_voxels(scanner, [one]) / one.box.factor**3)
        for one in (block.within(grid) for block in blocks)
        if one.box
    )
    return blocks if work < _MOST_WORK * exact_voxels(scanner, slabs) else None
