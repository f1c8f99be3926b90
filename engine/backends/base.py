"""The shape that every backend has."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class NodeTime:
    """One graph node's run. Its name starts with its step, as in ``stage3/cg/CgSolve_12``."""

    name: str
    start_s: float  # from the start of the run
    duration_s: float


def step_times(steps: Sequence[str], edges_s: Sequence[float]) -> list[NodeTime]:
    """For a backend that times whole steps, from the clock before each and after the last."""
    spans = zip(steps, itertools.pairwise(edges_s), strict=True)
    return [
        NodeTime(f"{step}/all", start - edges_s[0], end - start) for step, (start, end) in spans
    ]


class Backend(Protocol):
    """Runs one graph that is bound to one scanner. Safe to share between threads."""

    name: str
    device: str  # "cpu", or the GPU's name

    def run(self, sinograms: NDArray[np.float32]) -> NDArray[np.float32]:
        """Turn contiguous [slices, views, cells] into a new array [slices, size, size].

        For a cone beam, the input is one scan of [rows, views, cells].
        """

    def run_timed(
        self, sinograms: NDArray[np.float32]
    ) -> tuple[NDArray[np.float32], list[NodeTime]]:
        """The same, with the time of every node."""
