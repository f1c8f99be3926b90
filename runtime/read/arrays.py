"""Views of arrays on disk that read nothing until they are indexed."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.runtime.read.scan_file import Array, Index


def chunks_of(array: Array) -> tuple[int, ...]:
    return getattr(array, "chunks", None) or (1,) * len(array.shape)


def load(array: Array) -> NDArray[Any]:
    return np.asarray(array[(slice(None),) * len(array.shape)])


def take(array: Array, axis: int, part: slice) -> NDArray[Any]:
    return array[tuple(part if k == axis else slice(None) for k in range(len(array.shape)))]


class Arranged:
    """Axis k is the inner array's ``axes[k]``, or new if None. Axes left out have length 1."""

    def __init__(self, inner: Array, axes: Sequence[int | None]) -> None:
        self._inner, self._axes = inner, axes
        self.dtype = inner.dtype
        self.shape = tuple(1 if axis is None else inner.shape[axis] for axis in axes)
        self.chunks = tuple(1 if axis is None else chunks_of(inner)[axis] for axis in axes)

    def __getitem__(self, index: Index) -> NDArray[Any]:
        parts = dict(zip(self._axes, index, strict=True))
        inner_axes = range(len(self._inner.shape))
        block = self._inner[tuple(parts.get(axis, slice(None)) for axis in inner_axes)]
        kept = [axis for axis in self._axes if axis is not None]
        block = block.transpose(kept + [axis for axis in inner_axes if axis not in kept])
        return block.reshape([len(range(n)[i]) for n, i in zip(self.shape, index, strict=True)])


def reversed_axes(array: Array) -> Array:
    """What MATLAB or Fortran stored, in the shape that its user sees."""
    return Arranged(array, range(len(array.shape))[::-1])


def squeezed(array: Array) -> Array:
    return Arranged(array, [axis for axis, length in enumerate(array.shape) if length != 1])


class Picked:
    """Some positions along the first axis of another array."""

    def __init__(self, inner: Array, positions: Sequence[int]) -> None:
        self._inner, self._positions = inner, positions
        self.dtype = inner.dtype
        self.shape = (len(positions), *inner.shape[1:])
        self.chunks = chunks_of(inner)

    def __getitem__(self, index: Index) -> NDArray[Any]:
        blocks = []
        for run in self._runs(self._positions[index[0]]):
            block = self._inner[(slice(run[0], run[-1] + 1), *index[1:])]
            blocks.append(block if len(block) == len(run) else block[np.subtract(run, run[0])])
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def _runs(self, positions: Sequence[int]) -> Iterator[Sequence[int]]:
        """Rising positions that are neighbours, or share a chunk, are read together."""
        start, chunk = 0, self.chunks[0]
        for end, (here, then) in enumerate(pairwise(positions), 1):
            if then != here + 1 and not (then > here and then // chunk == here // chunk):
                yield positions[start:end]
                start = end
        yield positions[start:]


class Flipped:
    """Another array, with its first axis reversed."""

    def __init__(self, inner: Array) -> None:
        self._inner, self.dtype, self.shape = inner, inner.dtype, inner.shape
        self.chunks = chunks_of(inner)

    def __getitem__(self, index: Index) -> NDArray[Any]:
        places = range(self.shape[0])[::-1][index[0]][::-1]
        return self._inner[(slice(places.start, places.stop, places.step), *index[1:])][::-1]


class Stacked:
    """Arrays of one shape, along a new first axis."""

    def __init__(self, frames: Sequence[Array]) -> None:
        self._frames = frames
        self.dtype = np.result_type(*{frame.dtype for frame in frames})
        self.shape = (len(frames), *frames[0].shape)
        self.chunks = (1, *max(chunks_of(frame) for frame in frames))

    def __getitem__(self, index: Index) -> NDArray[Any]:
        return np.stack([frame[index[1:]] for frame in self._frames[index[0]]])
