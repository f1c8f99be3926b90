"""Uncompressed arrays at a known place in a file: raw binary, and the body of a .npy or TIFF."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import Index
from ihqsp.runtime.read.scan_file import Damaged, check_numeric, describe_shape, reading

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


class BinaryArray:
    """A C-ordered array, read with plain reads: pages of a memory map would stay resident."""

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        offset: int,
        opener: Opener | None = None,
    ) -> None:
        self._path, self._offset = path, offset
        self._open: Opener = opener or (lambda: path.open("rb"))
        self.shape, self.dtype = shape, dtype
        self.chunks = (1,) * (len(shape) - 1) + shape[-1:]

    def __getitem__(self, index: Index) -> NDArray[Any]:
        ranges = [range(length)[part] for length, part in zip(self.shape, index, strict=True)]
        block = np.empty([len(positions) for positions in ranges], self.dtype)
        with reading(self._path), self._open() as file:
            self._fill(file, block, ranges, self._offset)
        return block

    def _fill(self, file: IO[bytes], block: NDArray[Any], ranges: list[range], offset: int) -> None:
        inner_shape = self.shape[len(self.shape) - len(ranges) + 1 :]
        stride = math.prod(inner_shape) * self.dtype.itemsize
        if block.shape[1:] == inner_shape and ranges[0].step == 1:
            file.seek(offset + ranges[0].start * stride)
            if file.readinto(block.reshape(-1).view(np.uint8)) != block.nbytes:  # type: ignore[attr-defined]
                raise Damaged("it ends early")
        elif len(ranges) <= 2 and ranges[-1] != range(self.shape[-1]):  # whole rows, then a part
            rows = np.empty((*block.shape[:-1], self.shape[-1]), self.dtype)
            self._fill(file, rows, [*ranges[:-1], range(self.shape[-1])], offset)
            block[:] = rows[..., ranges[-1].start : ranges[-1].stop : ranges[-1].step]
        else:
            for part, position in zip(block, ranges[0], strict=True):
                self._fill(file, part, ranges[1:], offset + position * stride)


def check_complete(name: object, shape: tuple[int, ...], item_bytes: int, stored: int) -> None:
    needed = math.prod(shape) * item_bytes
    if needed > stored or min(shape, default=0) < 0:
        raise InputError(
            f"{name} is truncated or damaged: its header claims {describe_shape(shape)} values "
            f"({needed} bytes), but {max(stored, 0)} bytes follow; copy or export it again"
        )


def open_raw(path: Path, shape: tuple[int, ...], dtype_name: str, header_bytes: int) -> BinaryArray:
    """One length in the shape may be -1, for whatever the size of the file leaves."""
    try:
        dtype = np.dtype({"float": "f4"}.get(dtype_name, dtype_name))
    except (TypeError, ValueError, SyntaxError):
        raise InputError(
            f"--dtype {dtype_name} is not a type; use one like uint16, float32, or '>u2' for "
            "big-endian"
        ) from None
    check_numeric(dtype, f"--dtype {dtype_name}")
    stored = path.stat().st_size - header_bytes
    fitting = max(1, stored // (abs(math.prod(shape)) * dtype.itemsize))
    shape = tuple(fitting if length == -1 else length for length in shape)
    needed = math.prod(shape) * dtype.itemsize
    if needed != stored:
        fix = "is it truncated" if needed > stored else "does it need --header-bytes"
        raise InputError(
            f"{describe_shape(shape)} values of {dtype.name} take {needed} bytes, but {path} "
            f"has {stored}. Check --shape and --dtype; or {fix}?"
        )
    return BinaryArray(path, shape, dtype, header_bytes)
