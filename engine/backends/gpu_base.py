"""What the GPU backends share: fixed batches, and no use before a check against the CPU."""

import math
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np
import onnx

from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.backends.gpu_graph import graph_shapes, precision_of, with_fixed_shapes
from ihqsp.engine.backends.gpu_loops import without_loops
from ihqsp.engine.backends.gpu_memory import VALUES_PER_TURN
from ihqsp.engine.backends.gpu_requirements import gpu_name, notify
from ihqsp.engine.backends.self_check import (
    TOLERANCES,
    SelfCheck,
    is_quick_to_check,
    on_small_scanner,
)
from ihqsp.engine.errors import InputError
from ihqsp.engine.forks import PerProcess
from ihqsp.engine.graph import is_cone_model
from ihqsp.engine.kernels import FULL_SPEED_SLICES, Floats
from ihqsp.engine.progress import part, watch

VALUES_PER_BATCH = FULL_SPEED_SLICES * 512 * 512


class Runner(Protocol):
    """Runs inputs of one shape, in fixed buffers. The next call may overwrite the result."""

    def run(self, sinograms: Floats) -> Floats: ...

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        """The same, with times by the device's clock, counted from the first node's start."""


OwnRunner = TypeVar("OwnRunner", bound=Runner)


class GpuBackend(ABC, Generic[OwnRunner]):
    """One runner takes a slice or a cone-beam scan. The first stack opens another, for batches.

    A runner's shapes never change, so its self-check covers every later call. One that is too
    large for the CPU is checked through a small one, unless `checks_full_size`.
    """

    name: str

    def __init__(
        self, graph: onnx.ModelProto, threads: int, checks_full_size: bool = False
    ) -> None:
        self._graph, self._threads, self.device = graph, threads, gpu_name()
        self._sinogram_shape, self._image_shape = graph_shapes(graph)
        self._is_cone = is_cone_model(graph)
        values = max(math.prod(self._sinogram_shape[1:]), math.prod(self._image_shape[1:]))
        self.batch = min(max(VALUES_PER_BATCH // values, 1), FULL_SPEED_SLICES)
        self._lock = threading.RLock()
        if checks_full_size or is_quick_to_check(graph):
            self._runners = {1: self._open_checked(graph)}
        else:
            self._open_checked(on_small_scanner(graph, threads))
            self._runners = {1: self._open(self._to_run(with_fixed_shapes(graph)), None)}
        self._process, self._kept = os.getpid(), PerProcess(list[object])
        self._kept.get().append(self._runners)  # which a forked child must not free

    @abstractmethod
    def _open(self, graph: onnx.ModelProto, check: SelfCheck | None) -> OwnRunner:
        """A runner for a graph of fixed shapes. It has passed `check`."""

    def _lowered(self, graph: onnx.ModelProto) -> onnx.ModelProto:
        """The graph in the precision that this backend computes in."""
        return graph

    def _to_run(self, graph: onnx.ModelProto) -> onnx.ModelProto:
        if self._is_cone:
            size = graph_shapes(graph)[1][-1]
            graph = without_loops(graph, max(VALUES_PER_TURN // size**2, 1))
        return self._lowered(graph)

    def _open_checked(self, graph: onnx.ModelProto, slices: int = 1) -> OwnRunner:
        """A batch must give what its slices give alone, which needs no time of the CPU."""
        graph = with_fixed_shapes(graph, slices)
        with watch(lambda share: None):  # its solves are no part of the user's
            check = SelfCheck(graph, self._threads, self._one_by_one if slices > 1 else None)
            graph = self._to_run(graph)
            check.tolerance = TOLERANCES[precision_of(graph)]
            return self._open(graph, check)

    def _one_by_one(self, sinograms: Floats) -> Floats:
        return np.concatenate([self.run(sinogram[None]) for sinogram in sinograms])

    def _batch_for(self, slices: int) -> int:
        with self._lock:
            if slices > 1 and self.batch not in self._runners:
                try:
                    self._runners[self.batch] = self._open_checked(self._graph, self.batch)
                except Exception as error:  # such as a full GPU, in any package's own class
                    notify(f"warning: running one slice at a time, which is slower: {error}")
                    self.batch = 1
            return self.batch if slices > 1 else 1

    def _in_batches(self, sinograms: Floats, run: Callable[[Runner, Floats], Floats]) -> Floats:
        if os.getpid() != self._process and self.device != "cpu":
            raise InputError(
                "a forked process cannot use its parent's GPU; start it with multiprocessing's "
                '"spawn" method'
            )
        if self._is_cone:
            if sinograms.shape != self._sinogram_shape:
                raise ValueError(f"expected one scan of {self._sinogram_shape}: {sinograms.shape}")
            with self._lock:
                return np.array(run(self._runners[1], sinograms))
        if sinograms.shape[1:] != self._sinogram_shape[1:]:
            raise ValueError(f"expected slices of {self._sinogram_shape[1:]}: {sinograms.shape}")
        images = np.empty((len(sinograms), *self._image_shape[1:]), np.float32)
        size = self._batch_for(len(sinograms))
        for start in range(0, len(sinograms), size):
            batch = sinograms[start : start + size]
            count = len(batch)
            if count < size:
                batch = np.pad(batch, [(0, size - count), (0, 0), (0, 0)], "edge")
            with self._lock, part(start / len(images), (start + count) / len(images)):
                images[start : start + size] = run(self._runners[size], batch)[:count]
        return images

    def run(self, sinograms: Floats) -> Floats:
        return self._in_batches(sinograms, lambda runner, batch: runner.run(batch))

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        nodes, origin_s = list[NodeTime](), time.perf_counter()

        def run(runner: Runner, batch: Floats) -> Floats:
            start_s = time.perf_counter() - origin_s
            images, timed = runner.run_timed(batch)
            nodes.extend(replace(node, start_s=start_s + node.start_s) for node in timed)
            return images

        return self._in_batches(sinograms, run), nodes
