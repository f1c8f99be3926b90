"""Tells a callback how much of a solve is done, on the thread that started the solve."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
REPORT_EVERY_S = 0.1


class _Watcher:
    span: tuple[float, float] | None = None  # of the outermost call, that the running part fills
    told: float | None = None  # the last share of this outermost call
    told_at_s: float = -math.inf

    def __init__(self, callback: Callable[[float], object]) -> None:
        self.callback = callback

    def tell(self, share: float) -> None:
        self.told, self.told_at_s = max(share, self.told or 0.0), time.monotonic()
        _thread.watcher = None  # the callback may itself solve
        try:
            self.callback(self.told)
        finally:
            _thread.watcher = self


class _Thread(threading.local):
    watcher: _Watcher | None = None


_thread = _Thread()


@contextmanager
def watch(callback: Callable[[float], object]) -> Iterator[None]:
    """Within this, each solve that this thread starts calls `callback(share)` on this thread.

    The share is that of the outermost solve or `part`, and rises from 0 to 1. Calls come up to ten
    times a second, so a short solve may make none. What the callback raises stops the solve.
    """
    outer = _thread.watcher
    try:
        _thread.watcher = _Watcher(callback)
        yield
    finally:
        _thread.watcher = outer


def is_watched() -> bool:
    return _thread.watcher is not None


@contextmanager
def part(start: float = 0.0, stop: float = 1.0) -> Iterator[None]:
    """What runs within this takes the enclosing part from the share `start` to `stop`."""
    if (watcher := _thread.watcher) is None:
        yield
        return
    outer = watcher.span
    low, high = outer or (0.0, 1.0)
    try:
        watcher.span = low + start * (high - low), low + stop * (high - low)
        if outer is None:
            watcher.told = None
        yield
        if outer is None and watcher.told is not None and watcher.told < stop:
            watcher.tell(stop)
        else:
            report(1.0)
    finally:
        watcher.span = outer


def report(share: float) -> None:
    """Say that this share of the innermost `part` is done."""
    watcher = _thread.watcher
    if watcher and watcher.span and time.monotonic() - watcher.told_at_s >= REPORT_EVERY_S:
        low, high = watcher.span
        watcher.tell(high if share >= 1 else low + share * (high - low))


def map_in_turn(solve: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Each item is an equal part."""
    results = []
    with part():
        for index, item in enumerate(items):
            with part(index / len(items), (index + 1) / len(items)):
                results.append(solve(item))
    return results


def map_on_threads(
    solve: Callable[[Item], Result], items: Sequence[Item], hurry: Callable[[], None] = lambda: None
) -> list[Result]:
    """Each item has a thread. This one reports their mean share, and what stops it stops them.

    It calls `hurry` before it waits for them to end.
    """
    from concurrent.futures import CancelledError, ThreadPoolExecutor, wait

    shares, is_over = [0.0] * len(items), False

    def solve_watched(index: int) -> Result:
        def note(share: float) -> None:
            if is_over:
                raise CancelledError
            shares[index] = share

        with watch(note):
            return solve(items[index])

    with part(), ThreadPoolExecutor(len(items)) as pool:
        try:
            futures = [pool.submit(solve_watched, index) for index in range(len(items))]
            while wait(futures, REPORT_EVERY_S).not_done:
                report(sum(shares) / len(shares))
        finally:
            is_over = True
            hurry()
        return [future.result() for future in futures]


def last_of(iterates: Iterator[Item], most: int, nearness: Callable[[Item], float]) -> Item:
    """Follow from 1 to `most` iterations. `nearness` guesses the share that one has reached."""
    with part():
        with part(0, done := 1 / most):
            last = next(iterates)
        while True:
            done = min(max(done, nearness(last)), 1)
            with part(done, done := min(done + 1 / most, 1)):
                if (following := next(iterates, None)) is None:
                    return last
            last = following
