"""Tells a callback how much of a solve is done, on the thread that started the solve."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

REPORT_EVERY_S = 0.1


@dataclass
class _Watcher:
    callback: Callable[[float], object]
    span: tuple[float, float] | None = None  # of the outermost call, that the running part fills
    told: float | None = None  # the last share of this outermost call
    told_at_s: float = -math.inf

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
