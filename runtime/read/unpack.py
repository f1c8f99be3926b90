"""Unpack, once, data whose slices cannot be read apart: compressed projections, for instance."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.clock import Progress
from ihqsp.runtime.messages import Notify, note
from ihqsp.runtime.read.arrays import Array, arranged, chunks_of, take
from ihqsp.runtime.read.binary import BinaryArray

_CHEAP_SLICES = 16  # decoding this many to get one costs less than a copy does
_BLOCK_BYTES = 4 << 20
_QUIET_BYTES = 256 << 20


def readable_by_slice(
    stack: Array, resources: ExitStack, notify: Notify, progress: Progress
) -> Array:
    """The same [slices, views, cells], from a temporary file if each read would decode all."""
    chunks = chunks_of(stack)
    if chunks[0] <= _CHEAP_SLICES:
        return stack
    size = math.prod(stack.shape) * stack.dtype.itemsize
    folder = Path(tempfile.gettempdir())
    if size > _QUIET_BYTES:
        text = f"unpacking {size / 1e9:.2g} GB into {folder}, to read them slice by slice"
        notify(note("unpacking", text))
    # Go along views or cells, whichever the stored chunks cut finer, so that each is decoded once.
    outer = min((1, 2), key=lambda axis: chunks[axis] / stack.shape[axis])
    inner = 3 - outer
    order = (outer, 0, inner)
    plane_bytes = max(chunks[0], stack.shape[0]) * stack.shape[inner] * stack.dtype.itemsize
    step = chunks[outer] * max(1, _BLOCK_BYTES // (plane_bytes * chunks[outer]))
    with _space_checked(folder):
        file = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    for start in range(0, stack.shape[outer], step):
        block = take(stack, outer, slice(start, start + step)).transpose(order)
        with _space_checked(folder):
            file.write(np.ascontiguousarray(block, stack.dtype).tobytes())
            file.flush()
        progress("unpack", min((start + step) / stack.shape[outer], 1))
    shape = tuple(stack.shape[axis] for axis in order)
    unpacked = BinaryArray(folder, shape, stack.dtype, 0, lambda: nullcontext(file))
    return arranged(unpacked, [order.index(axis) for axis in range(3)])


@contextmanager
def _space_checked(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot unpack the data into {folder} ({error}); set TMPDIR to a disk with room, "
            "or take fewer --slices"
        ) from error
