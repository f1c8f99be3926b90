"""The clock of a run that is not profiled. `profiling.Recorder` takes its place in one that is."""

import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any


class Clock:
    profile: Any = None

    def __init__(self) -> None:
        self._origin_s = time.perf_counter()

    @property
    def elapsed_s(self) -> float:
        return time.perf_counter() - self._origin_s

    def step(self, name: str) -> AbstractContextManager[None]:
        return nullcontext()

    def reconstruct(self, reconstructor: Any, sinogram: Any) -> Any:
        return reconstructor(sinogram)


def start_clock(is_profiled: bool) -> Any:
    if not is_profiled:
        return Clock()
    from ihqsp.runtime.profiling import Recorder

    return Recorder()
