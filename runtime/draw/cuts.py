"""Three orthogonal cuts through a volume that is read one slice at a time."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ihqsp.engine.kernels import Floats


class Cuts(NamedTuple):
    axial: Floats
    coronal: Floats  # [slices, columns], with the last slice at the top
    sagittal: Floats  # [slices, rows], likewise
    at: tuple[int, int, int]  # the slice, row and column in which they meet


def cuts_of(
    slices: Iterable[Floats],
    numbers: Sequence[int],
    number: int,
    row: int | None = None,
    column: int | None = None,
) -> Cuts:
    """By default they meet in the slice's centre of mass, which reads the slices twice.

    Each slice lies at its own height, and stands in for those above it that were not asked for.
    """
    if row is None or column is None:
        image = next(s for n, s in zip(numbers, slices, strict=True) if n == number)
        mass = np.maximum(image, 0, dtype=np.float64) + np.finfo(np.float64).tiny
        row, column = (
            round(np.average(range(len(line)), weights=line)) for line in (mass.sum(1), mass.sum(0))
        )
    lines = {}
    for one, image in zip(numbers, slices, strict=True):
        lines[one] = image[row].copy(), image[:, column].copy()
        if one == number:
            axial = image.copy()
    known = sorted(lines)
    below = np.searchsorted(known, np.arange(known[-1], known[0] - 1, -1), side="right") - 1
    coronal, sagittal = map(np.array, zip(*(lines[known[place]] for place in below), strict=True))
    return Cuts(axial, coronal, sagittal, (number, row, column))
