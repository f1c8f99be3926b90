"""What the page can cut through: volumes of which only some slices may be known."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats

_stamps = itertools.count(1)


def every_nth(shape: tuple[int, ...], most_values: int) -> int:
    """The step between the slices that are kept of a volume."""
    return min(-(-int(np.prod(shape, dtype=np.float64)) // most_values), max(shape[0] // 2, 1))


class Layer:
    """[slices, rows, columns]. One thread puts slices in, while others cut it."""

    def __init__(
        self, shape: tuple[int, ...], step: int = 1, read: Callable[[int], Floats] | None = None
    ) -> None:
        """In a cut across them, each slice stands for `step`. `read` gives any other."""
        self.shape, self.step, self._read = shape, step, read
        self.slices: dict[int, Floats] = {}
        self._stamp = next(_stamps)

    def put(self, numbers: Iterable[int], slices: Iterable[Floats]) -> None:
        self.slices = self.slices | {n: np.array(x) for n, x in zip(numbers, slices, strict=True)}
        self._stamp = next(_stamps)

    def describe(self) -> dict[str, Any]:
        return {"shape": self.shape, "stamp": self._stamp}

    def cut(self, axis: int, index: int) -> Floats | None:
        """Across the slices, the last is at the top, and unknown ones are NaN."""
        if axis not in range(3) or index not in range(self.shape[axis]):
            raise InputError(f"this volume is {self.shape}, and has no such cut")
        slices = self.slices
        if axis == 0:
            return self._read(index) if self._read and index not in slices else slices.get(index)
        cut = np.full((self.shape[0], self.shape[3 - axis]), np.nan, np.float32)
        for number in sorted(slices):
            cut[number : number + self.step] = slices[number].take(index, axis - 1)
        return cut[::-1]
