"""Reconstruct slices as a scanner delivers them."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from ihqsp.engine.arguments import as_array
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import FULL_SPEED_SLICES, Floats

Reconstruct = Callable[[Floats], Floats]


def stream_images(
    reconstruct: Reconstruct, sinograms: Iterable[ArrayLike], queue_size: int = 16
) -> Generator[Floats, None, None]:
    """Yield one image for each [views, cells] sinogram, in order.

    A thread reads `sinograms`, at most `queue_size` slices ahead of the images handed out, and
    copies each, so the source may reuse its buffer. No slice waits for a later one; those that
    pile up are reconstructed together, which is faster. An error, in the source or in a slice,
    is raised in its turn, after the images of all earlier slices.
    """
    if queue_size < 1:
        raise InputError(f"queue_size must be 1 or more, not {queue_size}.")
    return _images(reconstruct, _Intake(iter(sinograms), queue_size))


class _Intake(threading.Thread):
    """Draws on the source while there is room. Its last arrival is the exception that ended it."""

    def __init__(self, source: Iterator[ArrayLike], queue_size: int) -> None:
        # A daemon, since a source that waits for a scanner cannot be interrupted.
        super().__init__(name="ihqsp-stream", daemon=True)
        self.source = source
        self.room = threading.Semaphore(queue_size)
        self.arrivals: queue.SimpleQueue[Floats | BaseException] = queue.SimpleQueue()
        self.closed = False

    def run(self) -> None:
        try:
            while self.room.acquire() and not self.closed:
                self.arrivals.put(as_array(next(self.source), "sinogram").copy())
        except BaseException as ending:
            self.arrivals.put(ending)

    def take(self) -> tuple[list[Floats], BaseException | None]:
        """Wait for one arrival, and take with it those that are already there."""
        batch: list[Floats] = []
        while not batch or (len(batch) < FULL_SPEED_SLICES and not self.arrivals.empty()):
            arrival = self.arrivals.get()
            if isinstance(arrival, BaseException):
                return batch, arrival
            batch.append(arrival)
        return batch, None

    def close(self) -> None:
        self.closed = True
        self.room.release()


def _images(reconstruct: Reconstruct, intake: _Intake) -> Generator[Floats, None, None]:
    intake.start()
    count, ending = 0, None
    try:
        while ending is None:
            batch, ending = intake.take()
            for image in _reconstruct_batch(reconstruct, batch, count):
                count += 1
                intake.room.release()
                yield image
        if not isinstance(ending, StopIteration):
            raise ending
    finally:
        intake.close()


def _reconstruct_batch(
    reconstruct: Reconstruct, batch: list[Floats], first_number: int
) -> Iterator[Floats]:
    if len(batch) > 1 and all(each.ndim == 2 and each.shape == batch[0].shape for each in batch):
        try:
            images = reconstruct(np.stack(batch))
        except InputError:
            pass  # one by one, below, the slices before the bad one still come out
        else:
            yield from (image.copy() for image in images)  # keeping one must not keep all
            return
    for number, sinogram in enumerate(batch, first_number):
        try:
            if sinogram.ndim != 2:
                raise InputError(f"expected [views, cells], but its shape is {sinogram.shape}.")
            image = reconstruct(sinogram)
        except InputError as error:
            raise InputError(f"slice {number} of the stream: {error}") from error
        yield image
