"""Cuts a cone beam's volume into slabs: the slices that each gives, and all that it solves.

Rays are tilted, so the rows through a slab also pass through the slices beside it. Those are solved
too, and dropped. Slabs far from the orbit's plane therefore overlap the most.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.geometry.extent import rows_meeting, slices_met, with_rows, with_slices
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.long_object import rows_needed
from ihqsp.runtime.jobs.memory import Size

THINNEST_SLICES = 4  # thinner slabs would take longer, and save almost no memory
_FAR_APART_SLICES = 32


class Slab(NamedTuple):
    numbers: list[int]  # the slices that it gives, in the output's order
    rows: range  # empty if no ray meets them
    slices: range  # those that it solves

    def part_of(self, scanner: Scanner) -> Scanner:
        return with_slices(with_rows(scanner, self.rows), self.slices)

    def size_in(self, scanner: Scanner) -> Size:
        row_rays = scanner.views * scanner.detector_cells
        return Size(len(self.slices), scanner.image_size**2, len(self.rows), row_rays)

    def pick(self, volume: Floats) -> Floats:
        """From the slices solved to those given. One that no ray meets is 0."""
        places = np.array(self.numbers) - self.slices.start
        is_solved = (places >= 0) & (places < len(volume))
        if is_solved.all() and (np.diff(places) == 1).all():
            return volume[places[0] : places[-1] + 1]
        picked = np.zeros((len(places), *volume.shape[1:]), np.float32)
        for index in np.flatnonzero(is_solved):
            picked[index] = volume[places[index]]
        return picked

    def within(self, extent: range) -> "Slab":
        return self._replace(slices=_overlap(self.slices, extent))

    def joined(self, other: "Slab") -> "Slab":
        rows, slices = span(self.rows, other.rows), span(self.slices, other.slices)
        return Slab(self.numbers + other.numbers, rows, slices)


def thinnest_slabs(
    scanner: Scanner, output_scanner: Scanner, numbers: Sequence[int], is_direct: bool
) -> list[Slab]:
    """For an object of any length. A direct method computes each slice on its own."""
    corner_mm = output_scanner.image_size * output_scanner.pixel_mm / math.sqrt(2)
    radius_mm = corner_mm if is_direct else min(corner_mm, reach_mm(output_scanner))
    groups: list[list[int]] = []
    for number in numbers:
        if not groups or np.ptp([*groups[-1], number]) >= THINNEST_SLICES:
            groups.append([])
        groups[-1].append(number)

    def slab_of(group: list[int]) -> Slab:
        wanted = range(min(group), max(group) + 1)
        if is_direct:  # which interpolates between rows
            half_row = math.ceil(scanner.row_mm / scanner.slice_mm)
            wider = range(wanted.start - half_row, wanted.stop + half_row)
            rows, slices = rows_meeting(scanner, wider, radius_mm), wanted
        else:
            rows = rows_needed(scanner, wanted, radius_mm)
            slices = slices_met(scanner, rows)
        is_met = rows and _overlap(slices, wanted)
        return Slab(group, rows, slices) if is_met else Slab(group, range(0), range(0))

    return list(map(slab_of, groups))


def join_slabs(slabs: Sequence[Slab], fits: Callable[[Slab], bool]) -> list[Slab]:
    """As few as fit. Slices that are far apart, and share no row, stay apart."""
    joined = [slabs[0]]
    for slab in slabs[1:]:
        last = joined[-1]
        is_far = abs(slab.numbers[0] - last.numbers[-1]) > _FAR_APART_SLICES
        if (_overlap(last.rows, slab.rows) or not is_far) and fits(both := last.joined(slab)):
            joined[-1] = both
        else:
            joined.append(slab)
    return joined


def slabs_after(slabs: Sequence[Slab], slices_done: int) -> list[Slab]:
    """What is left of a job, though the slices that are done may have come from other slabs."""
    left = []
    for slab in slabs:
        if numbers := slab.numbers[slices_done:]:
            left.append(slab._replace(numbers=numbers))
        slices_done = max(0, slices_done - len(slab.numbers))
    return left


def span(*ranges: range) -> range:
    filled = [one for one in ranges if one] or [range(0)]
    return range(min(one.start for one in filled), max(one.stop for one in filled))


def _overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))
