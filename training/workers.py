"""Processes that compute results ahead of their use.

PyTorch's DataLoader needs room in /dev/shm, and reports a killed worker from a signal handler, at
any line. Here each worker has one pipe and shares nothing else, so either end may die at any time.
"""

import gc
import multiprocessing
import signal
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import cycle, islice
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import torch

from ihqsp.engine.errors import InputError

Job = TypeVar("Job")
Result = TypeVar("Result")


@contextmanager
def computed_ahead(
    function: Callable[[Job], Result], jobs: Iterable[Job], workers: int
) -> Iterator[Callable[[], Result]]:
    """Yields a function that gives each job's result in turn. With no workers, it computes it."""
    if not workers:
        yield map(function, jobs).__next__
        return
    context = multiprocessing.get_context("fork")  # shares the slices, and imports nothing again
    pipes: list[Connection] = []
    with ExitStack() as stack:
        for index in range(workers):
            results = map(function, islice(jobs, index, None, workers))
            try:
                ours, theirs = context.Pipe()
                pipes.append(stack.enter_context(ours))
                process = context.Process(target=_serve, args=(results, theirs, pipes))
                with theirs, _interrupts_blocked():  # for good in the worker, which we end
                    process.start()
                    stack.callback(process.join)
                    stack.callback(process.kill)
            except OSError as error:
                raise InputError(f"cannot start a worker: {error}; lower --workers") from None
        yield map(_receive, cycle(pipes)).__next__


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(results: Iterator[Any], pipe: Connection, inherited: Sequence[Connection]) -> None:
    gc.freeze()  # to collect the parent's garbage might call CUDA, which a fork cannot use
    torch.set_num_threads(1)
    for other in inherited:  # so that sending fails once the parent is gone
        other.close()
    with suppress(ConnectionError):
        try:
            for result in results:
                pipe.send(result)
        except (InputError, MemoryError) as error:
            pipe.send(error)
        except Exception as error:
            pipe.send(InputError(f"a worker failed with {error!r}; --workers 0 shows where"))


def _receive(pipe: Connection) -> Any:
    try:
        result = pipe.recv()
    except (EOFError, OSError):
        raise InputError(
            "a worker was killed, perhaps for lack of memory; run again with fewer --workers"
        ) from None
    if isinstance(result, Exception):
        raise result
    return result
