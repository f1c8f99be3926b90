"""Follows a run: the time that each step takes, if it is profiled, and how much of it is done."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from ihqsp.engine.progress import part, watch

Progress = Callable[[str, float], object]  # given a step's name, and its share that is done


class Clock:
    def __init__(self, progress: Progress | None = None, is_profiled: bool = False) -> None:
        self.progress: Progress = progress or (lambda step, share: None)
        self._origin_s, self._recorder = time.perf_counter(), None
        if is_profiled:
            from ihqsp.runtime.profiling import Recorder

            self._recorder = Recorder()
        self.profile: Any = self._recorder and self._recorder.profile

    @property
    def elapsed_s(self) -> float:
        return time.perf_counter() - self._origin_s

    def step(self, name: str) -> AbstractContextManager[None]:
        return self._recorder.step(name) if self._recorder else nullcontext()

    @contextmanager
    def following(self, step: str, start: float = 0.0, stop: float = 1.0) -> Iterator[None]:
        """The solves within this take the step's progress from the share `start` to `stop`."""
        self.progress(step, start)
        with watch(lambda share: self.progress(step, share)), part(start, stop):
            yield
        self.progress(step, stop)

    def reconstruct(self, reconstructor: Any, sinogram: Any, weights: Any = None) -> Any:
        if self._recorder:
            return self._recorder.reconstruct(reconstructor, sinogram, weights)
        return reconstructor(sinogram, weights)
