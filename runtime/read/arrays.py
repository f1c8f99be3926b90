"""Arrays on disk, and views of them that read nothing until they are indexed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ihqsp.runtime.clock import Progress

Index = tuple[slice, ...]
Layout = tuple[str, ...]

SINOGRAM_ORDER = ("slices", "views", "cells")
PROJECTION_ORDER = ("views", "slices", "cells")


class Array(Protocol):
    """As much of a NumPy array or an HDF5 dataset as we use: one forward slice for each axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, index: Index, /) -> NDArray[Any]: ...


@dataclass(eq=False)
class LazyArray:
    read: Callable[[Index], NDArray[Any]]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] = ()  # the shape of the least that it can read at once

    def __getitem__(self, index: Index) -> NDArray[Any]:
        return self.read(index)


def chunks_of(array: Array) -> tuple[int, ...]:
    return getattr(array, "chunks", None) or (1,) * len(array.shape)


def load(array: Array) -> NDArray[Any]:
    return np.asarray(array[(slice(None),) * len(array.shape)])


def take(array: Array, axis: int, part: slice) -> NDArray[Any]:
    return array[tuple(part if k == axis else slice(None) for k in range(len(array.shape)))]


def arranged(inner: Array, axes: Sequence[int | None]) -> Array:
    """Axis k is the inner array's ``axes[k]``, or new if None. Axes left out have length 1."""
    shape, chunks = (
        tuple(1 if axis is None else lengths[axis] for axis in axes)
        for lengths in (inner.shape, chunks_of(inner))
    )
    kept, inner_axes = [axis for axis in axes if axis is not None], range(len(inner.shape))

    def read(index: Index) -> NDArray[Any]:
        parts = dict(zip(axes, index, strict=True))
        block = inner[tuple(parts.get(axis, slice(None)) for axis in inner_axes)]
        block = block.transpose(kept + [axis for axis in inner_axes if axis not in kept])
        return block.reshape([len(range(n)[i]) for n, i in zip(shape, index, strict=True)])

    return LazyArray(read, shape, inner.dtype, chunks)


def as_stack(array: Array, layout: Layout) -> Array:
    """The array as [slices, views, cells]."""
    return arranged(array, [layout.index(a) if a in layout else None for a in SINOGRAM_ORDER])


def reversed_axes(array: Array) -> Array:
    """What MATLAB or Fortran stored, in the shape that its user sees."""
    return arranged(array, range(len(array.shape))[::-1])


def squeezed(array: Array) -> Array:
    return arranged(array, [axis for axis, length in enumerate(array.shape) if length != 1])


def cut(inner: Array, parts: Sequence[range]) -> Array:
    """A range along each axis. One may run backwards."""

    def read(index: Index) -> NDArray[Any]:
        wanted = [part[one] for part, one in zip(parts, index, strict=True)]
        rising = [one if one.step > 0 else one[::-1] for one in wanted]
        block = inner[tuple(slice(one.start, one.stop, one.step) for one in rising)]
        return np.flip(block, tuple(axis for axis, one in enumerate(wanted) if one.step < 0))

    return LazyArray(read, tuple(map(len, parts)), inner.dtype, chunks_of(inner))


def flipped(array: Array, axis: int) -> Array:
    return cut(array, [range(n)[:: -1 if k == axis else 1] for k, n in enumerate(array.shape)])


def picked(inner: Array, positions: Sequence[int]) -> Array:
    """Some positions along the first axis."""

    def read(index: Index) -> NDArray[Any]:
        blocks = []
        for run in _runs(positions[index[0]], chunks_of(inner)[0]):
            block = inner[(slice(min(run), max(run) + 1), *index[1:])]
            places = np.subtract(run, min(run))
            step = 1 if run[0] <= run[-1] else -1
            blocks.append(block[::step] if len(block) == len(run) else block[places])
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    return LazyArray(read, (len(positions), *inner.shape[1:]), inner.dtype, chunks_of(inner))


def _runs(positions: Sequence[int], chunk: int) -> Iterator[Sequence[int]]:
    """Positions that go one way are read together if they are neighbours, or share a chunk."""
    start, sense = 0, 1 if positions[0] <= positions[-1] else -1
    for end, (here, then) in enumerate(pairwise(positions), 1):
        step = sense * (then - here)
        if step != 1 and not (step > 0 and then // chunk == here // chunk):
            yield positions[start:end]
            start = end
    yield positions[start:]


class Stacked:
    """Arrays of one shape, along a new first axis."""

    def __init__(self, frames: Sequence[Array]) -> None:
        self.frames = frames
        self.dtype = np.result_type(*{frame.dtype for frame in frames})
        self.shape = (len(frames), *frames[0].shape)
        self.chunks = (1, *max(chunks_of(frame) for frame in frames))

    def __getitem__(self, index: Index) -> NDArray[Any]:
        return np.stack([frame[index[1:]] for frame in self.frames[index[0]]])


class FileSeries:
    """A frame in each file. Files are opened as they are read, so the first stands for all."""

    def __init__(self, open_frame: Callable[[int], Array], count: int) -> None:
        self.open_frame, first = open_frame, open_frame(0)
        self.dtype, self.shape = first.dtype, (count, *first.shape)
        self.chunks = (1, *chunks_of(first))

    def __getitem__(self, index: Index) -> NDArray[Any]:
        return np.stack([self.open_frame(k)[index[1:]] for k in range(self.shape[0])[index[0]]])


def fully_opened(array: Array, progress: Progress) -> Array:
    """With the header of every file checked, and a type and chunks that hold for them all."""
    if not isinstance(array, FileSeries):
        return array
    frames = []
    for number in range(array.shape[0]):
        frames.append(array.open_frame(number))
        progress("open files", len(frames) / array.shape[0])
    return Stacked(frames)
