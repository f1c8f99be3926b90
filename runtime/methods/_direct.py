"""A function that calls the CPU kernels itself, in the shape of a backend."""

import time
from collections.abc import Callable

from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.kernels import Floats


class Direct:
    name = device = "cpu"

    def __init__(self, step: str, function: Callable[[Floats], Floats]) -> None:
        self._step, self.run = step, function

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        start_s = time.perf_counter()
        images = self.run(sinograms)
        return images, [NodeTime(f"{self._step}/all", 0, time.perf_counter() - start_s)]
