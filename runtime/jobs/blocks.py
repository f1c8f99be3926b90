"""Cuts a volume into blocks: the slices that each gives, its rows, and all that it solves.

A stack's block is a few slices, with no overlap. A cone beam's rays are tilted, so the rows through
its block, a slab, also pass through the slices beside it. Those are solved too, and dropped.
A slab of a long scan, such as a helix, takes only some of the views.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.geometry.extent import with_rows, with_slices, with_views
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import FULL_SPEED_SLICES, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.long_object import region_needed
from ihqsp.runtime.jobs.memory import Size

CHUNK_VALUES = 2**22  # large slices go fewer at a time, since working memory follows this
THINNEST_SLICES = 4  # thinner slabs would take longer, and save almost no memory
_FAR_APART_SLICES = 32


class Box(NamedTuple):
    """The part of a slab that is solved finely."""

    slices: range
    corner: tuple[int, int]  # its first row and column
    side: int
    factor: int  # the other voxels are so many times as wide

    @property
    def voxels(self) -> int:
        return len(self.slices) * self.side**2

    def counted_from(self, first: int) -> "Box":
        return self._replace(slices=range(self.slices.start - first, self.slices.stop - first))


class Block(NamedTuple):
    numbers: Sequence[int]  # the slices that it gives, in the output's order
    rows: range  # empty if no ray meets them
    slices: range  # those that it solves
    views: range | None = None  # None for all
    box: Box | None = None

    def part_of(self, scanner: Scanner) -> Scanner:
        if not geometry_of(scanner).couples_slices:
            return scanner
        scanner = with_views(scanner, self.views or slice(None))
        return with_slices(with_rows(scanner, self.rows), self.slices)

    def size_in(self, scanner: Scanner) -> Size:
        """Each run of views counts as further rows."""
        run_views = geometry_of(scanner).run_views
        rows = math.ceil(len(self.rows) * len(self.views or range(scanner.views)) / run_views)
        slices, pixels = len(self.slices), scanner.image_size**2
        if box := self.box:  # the larger of its two solves
            coarse = math.ceil(slices / box.factor), math.ceil(pixels / box.factor**2)
            pixels = max(box.side**2, coarse[1])
            slices = math.ceil(max(box.voxels, math.prod(coarse)) / pixels)
        return Size(slices, pixels, rows, run_views * scanner.detector_cells)

    def pick(self, volume: Floats) -> Floats:
        """From the slices solved to those given. One that no ray meets is 0."""
        places = np.array(self.numbers) - (self.box or self).slices.start
        is_solved = (places >= 0) & (places < len(volume))
        if is_solved.all() and (np.diff(places) == 1).all():
            return volume[places[0] : places[-1] + 1]
        picked = np.zeros((len(places), *volume.shape[1:]), np.float32)
        for index in np.flatnonzero(is_solved):
            picked[index] = volume[places[index]]
        return picked

    def within(self, extent: range) -> "Block":
        box = self.box and self.box._replace(slices=overlap(self.box.slices, extent))
        return self._replace(slices=overlap(self.slices, extent), box=box)

    def joined(self, other: "Block") -> "Block":
        rows, slices = span(self.rows, other.rows), span(self.slices, other.slices)
        views = span(self.views or range(0), other.views or range(0)) or None
        return Block([*self.numbers, *other.numbers], rows, slices, views)

    def shares_rays(self, other: "Block") -> bool:
        share_views = not (self.views and other.views) or overlap(self.views, other.views)
        return bool(share_views and overlap(self.rows, other.rows))


def slices_per_chunk(scanner: Scanner) -> int:
    values = max(scanner.image_size**2, scanner.views * scanner.detector_cells)
    return max(1, min(FULL_SPEED_SLICES, CHUNK_VALUES // values))


def chunk(start: int, count: int = 1) -> Block:
    """Of a stack, whose slices count from the first that was chosen."""
    numbers = range(start, start + count)
    return Block(numbers, numbers, numbers)


def thinnest_blocks(
    scanner: Scanner,
    output_scanner: Scanner,
    numbers: Sequence[int],
    is_direct: bool,
    margin_slices: int = 0,
) -> list[Block]:
    """For an object of any length. A direct method computes each slice on its own.

    `margin_slices` adds the rays through so many more on each side.
    """
    geometry, count = geometry_of(scanner), len(numbers)
    if not geometry.couples_slices:
        size = slices_per_chunk(scanner)
        return [chunk(start, min(size, count - start)) for start in range(0, count, size)]
    corner_mm = output_scanner.image_size * output_scanner.pixel_mm / math.sqrt(2)
    radius_mm = corner_mm if is_direct else min(corner_mm, reach_mm(output_scanner))
    groups: list[list[int]] = []
    for number in numbers:
        if not groups or np.ptp([*groups[-1], number]) >= THINNEST_SLICES:
            groups.append([])
        groups[-1].append(number)

    is_long, all_rows = geometry.run_views < scanner.views, range(scanner.detector_rows)
    # A long scan's FDK also weighs the views in which a voxel falls beyond the detector.
    trusted = geometry_of(scanner.replace(detector_rows=2 * len(all_rows))) if is_long else geometry

    def slab_of(group: list[int]) -> Block:
        wanted = range(min(group), max(group) + 1)
        if is_direct:  # which interpolates between rows
            half_row = math.ceil(scanner.row_mm / scanner.slice_mm)
            rows, views = trusted.region_for(widened(wanted, half_row), radius_mm)
            rows = all_rows if is_long and rows else rows
        else:
            rows, views = region_needed(scanner, widened(wanted, margin_slices), radius_mm)
        start = max(min(views.start, scanner.views - geometry.run_views), 0)
        some = range(start, max(views.stop, start + geometry.run_views)) if is_long else None
        slices = wanted if is_direct else geometry.slices_met(rows, views=some)
        is_met = rows and overlap(slices, wanted)
        return Block(group, rows, slices, some) if is_met else Block(group, range(0), range(0))

    return list(map(slab_of, groups))


def join_blocks(blocks: Sequence[Block], fits: Callable[[Block], bool]) -> list[Block]:
    """As few as fit. Slices that are far apart, and share no ray, stay apart."""
    joined = [blocks[0]]
    for block in blocks[1:]:
        last = joined[-1]
        is_far = abs(block.numbers[0] - last.numbers[-1]) > _FAR_APART_SLICES
        may_join = (last.shares_rays(block) or not is_far) and not (last.box or block.box)
        if may_join and fits(both := last.joined(block)):
            joined[-1] = both
        else:
            joined.append(block)
    return joined


def blocks_after(blocks: Sequence[Block], slices_done: int) -> list[Block]:
    """What is left of a job, though the slices that are done may have come from other blocks."""
    left = []
    for block in blocks:
        if numbers := block.numbers[slices_done:]:
            left.append(block._replace(numbers=numbers))
        slices_done = max(0, slices_done - len(block.numbers))
    return left


def span(*ranges: range) -> range:
    filled = [one for one in ranges if one] or [range(0)]
    return range(min(one.start for one in filled), max(one.stop for one in filled))


def widened(numbers: range, margin: int) -> range:
    return range(numbers.start - margin, numbers.stop + margin)


def overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))
