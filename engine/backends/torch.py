"""Runs a graph on PyTorch and our kernels: as one CUDA graph, or else on CPU tensors."""

import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import onnx
import torch

from ihqsp.engine.backends.base import NodeTime, step_times
from ihqsp.engine.backends.gpu_base import GpuBackend, Runner
from ihqsp.engine.backends.gpu_graph import graph_shapes, precision_of
from ihqsp.engine.backends.gpu_requirements import torch_has_gpu, warn_of_no_cuda_graph
from ihqsp.engine.backends.self_check import SelfCheck, SelfCheckError
from ihqsp.engine.backends.torch_program import Program
from ihqsp.engine.errors import InputError
from ihqsp.engine.fp16 import to_fp16
from ihqsp.engine.kernels import Floats

GPU = torch.device("cuda", 0)
# PyTorch records one graph at a time, and a wait for the device in another thread would spoil it.
_gpu_lock = threading.RLock()


class _CpuRunner:
    def __init__(self, graph: onnx.ModelProto, threads: int) -> None:
        self._threads = threads
        with self._own_settings():
            self._program = Program(graph, torch.device("cpu"), threads)

    @contextmanager
    def _own_settings(self) -> Iterator[None]:
        users_threads = torch.get_num_threads()
        torch.set_num_threads(self._threads)
        try:
            with torch.inference_mode(), torch.autocast("cpu", enabled=False):
                yield
        finally:
            torch.set_num_threads(users_threads)

    def run(self, sinograms: Floats, begin: Callable[[str], None] | None = None) -> Floats:
        with self._own_settings():
            return self._program(_as_tensor(sinograms), begin).numpy()

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        steps, edges_s = list[str](), list[float]()

        def begin(step: str) -> None:
            steps.append(step)
            edges_s.append(time.perf_counter())

        images = self.run(sinograms, begin)
        return images, step_times(steps, [*edges_s, time.perf_counter()])


def _as_tensor(values: Floats) -> torch.Tensor:
    """PyTorch takes no array that is read-only, or that runs backwards."""
    return torch.from_numpy(np.require(values, np.float32, ["C", "W"]))


class _GpuRunner:
    """The first run uploads the tables and chooses cuDNN's kernels. The second records the graph.

    So a lone cone-beam scan is computed only once.
    """

    def __init__(self, graph: onnx.ModelProto, threads: int, replays: bool) -> None:
        self._stream = torch.cuda.Stream(GPU)
        # Only a thread that has run it has the handle of cuDNN, which no recording may make.
        self._replays, self._warm_threads = replays, weakref.WeakSet[threading.Thread]()
        self._graphs: dict[bool, torch.cuda.CUDAGraph] = {}  # by whether it is timed
        self._steps, self._events = list[str](), list[torch.cuda.Event]()
        with self._on_gpu():
            self._program = Program(graph, GPU, threads)
            self._input, self._output = (
                torch.empty(shape, dtype=torch.float32, device=GPU) for shape in graph_shapes(graph)
            )
            self._host_input, self._host_output = (
                torch.empty(shape, dtype=torch.float32, device="cpu", pin_memory=True)
                for shape in graph_shapes(graph)
            )

    @contextmanager
    def _on_gpu(self) -> Iterator[None]:
        try:
            with _gpu_lock, torch.cuda.device(GPU), torch.cuda.stream(self._stream):
                # Before PyTorch 2.11, recording in inference mode spoils the user's own recordings.
                with torch.inference_mode(False), torch.autocast("cuda", enabled=False):
                    yield
                self._stream.synchronize()
        except torch.OutOfMemoryError:
            raise InputError(
                "the GPU has too little free memory for this scan. Free some, or use the cpu "
                "backend. For a cone beam, ihqsp-infer and ihqsp.reconstruct make slabs that fit"
            ) from None

    def _enqueue(self, is_timed: bool) -> None:
        if not is_timed:
            self._output.copy_(self._program(self._input))
            return
        self._steps, self._events = [], []

        def mark() -> None:  # only an external event is recorded again at each replay
            self._events.append(torch.cuda.Event(enable_timing=True, external=True))
            self._events[-1].record()

        def begin(step: str) -> None:
            self._steps.append(step)
            mark()

        self._output.copy_(self._program(self._input, begin))
        mark()

    def _record(self, is_timed: bool) -> None:
        graph = torch.cuda.CUDAGraph()
        # The two graphs never run at once and keep nothing between runs, so they share memory.
        pool = next((other.pool() for other in self._graphs.values()), None)
        try:
            with torch.cuda.graph(graph, pool, self._stream, capture_error_mode="thread_local"):
                self._enqueue(is_timed)
            self._graphs[is_timed] = graph
        except (RuntimeError, InputError) as error:
            self._replays = False
            warn_of_no_cuda_graph(error)

    def run(self, sinograms: Floats, is_timed: bool = False) -> Floats:
        is_warm = threading.current_thread() in self._warm_threads
        with self._on_gpu():
            if self._replays and is_warm and is_timed not in self._graphs:
                self._record(is_timed)
            self._host_input.numpy()[...] = sinograms
            self._input.copy_(self._host_input, non_blocking=True)
            if is_timed in self._graphs:
                self._graphs[is_timed].replay()
            else:
                self._enqueue(is_timed)
                self._warm_threads.add(threading.current_thread())
            self._host_output.copy_(self._output, non_blocking=True)
        return self._host_output.numpy()

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        images = self.run(sinograms, is_timed=True)
        edges_s = [self._events[0].elapsed_time(event) / 1000 for event in self._events]
        return images, step_times(self._steps, edges_s)


class TorchBackend(GpuBackend[Runner]):
    name = "torch"

    def __init__(self, graph: onnx.ModelProto, threads: int) -> None:
        self._has_gpu = torch_has_gpu()
        super().__init__(graph, threads)
        if not self._has_gpu:
            self.device, self.batch = "cpu", 1  # filling a batch would only waste the CPU's time

    def _lowered(self, graph: onnx.ModelProto) -> onnx.ModelProto:
        """A calibrated model keeps the precision that it gives each layer."""
        if not self._has_gpu or precision_of(graph) != "fp32":
            return graph
        return to_fp16(graph, {node.name for node in graph.graph.node if node.op_type == "Conv"})

    def _open(self, graph: onnx.ModelProto, check: SelfCheck | None) -> Runner:
        if not self._has_gpu:
            return self._checked(_CpuRunner(graph, self._threads), check)
        runner = _GpuRunner(graph, self._threads, replays=True)
        try:
            for _ in range(2 if check else 0):  # the check must see a replay, of other data
                runner.run(np.zeros(graph_shapes(graph)[0], np.float32))
            return self._checked(runner, check)
        except SelfCheckError as error:
            reason = str(error)
        checked = self._checked(_GpuRunner(graph, self._threads, replays=False), check)
        warn_of_no_cuda_graph(reason)
        return checked

    def _checked(self, runner: Runner, check: SelfCheck | None) -> Runner:
        if check:
            check.require(self.name, runner.run)
        return runner
