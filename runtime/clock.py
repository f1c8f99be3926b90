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

    def progress(self, step: str, share: float) -> None:
        """A step that may take long says how much of it is done, from 0 to 1."""

    def reconstruct(self, reconstructor: Any, sinogram: Any) -> Any:
        return reconstructor(sinogram)
