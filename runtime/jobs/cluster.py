"""Blocks on an existing Dask cluster. Workers need ihqsp, but none of the user's files."""

import os
import socket
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Self

from ihqsp.engine.backends.gpu_requirements import driver_problem
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import VERSION
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.jobs.memory import free_by_pool, free_bytes_on_gpu
from ihqsp.runtime.jobs.workers import BlockScan, Capacity, LocalWorkers, Placement, Solved
from ihqsp.runtime.messages import Notify, note
from ihqsp.runtime.options import MethodOptions
from ihqsp.runtime.reconstructor import read_model, with_model

CONNECT_TIMEOUT_S = 5
WORKERLESS_TIMEOUT_S = 300  # long enough for a batch queue or an adaptive cluster to start one
BLOCKS_PER_THREAD = 2  # one being reconstructed, and one on its way
MOST_BLOCKS_IN_FLIGHT = 128
MODELS_PER_WORKER = 2


class _Flight(NamedTuple):
    data: BlockScan
    future: Any
    worker: str | None  # the one asked for; another takes over if it is slow or dies


class ClusterWorkers:
    """Each task carries its own sinograms, so the scheduler can repeat it if a worker dies."""

    def __init__(self, address: str, options: MethodOptions, clock: Clock, notify: Notify) -> None:
        self._address, self._clock, self._notify = address, clock, notify
        # Dask already runs one task on each of a worker's threads.
        self._options = replace(options, threads=options.threads or 1)
        self._given_model = read_model(options.model)
        self._weights: dict[Path | None, Any] = {}

    def __enter__(self) -> Self:
        with self._clock.step("connect"):
            self._client = _connect(self._address)
        try:
            self._check_installed()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):  # a scheduler that is gone must not spoil finished work
            self._client.close(timeout=CONNECT_TIMEOUT_S)

    def with_options(self, **changes: Any) -> Self:
        other = copy(self)
        other._options = replace(self._options, **changes)
        return other

    def load(self, scanner: Scanner) -> Placement:
        with self._clock.step("load"):
            return Placement(*self._result(self._submit(_load_on_worker, scanner, scanner)))

    def capacity(self) -> Capacity:
        return self._shares(on_gpu=False)

    def gpu_bytes(self) -> int:
        return self._shares(on_gpu=True).bytes_per_thread

    def _shares(self, on_gpu: bool) -> Capacity:
        """Each pool of memory is divided among the threads that draw on it, and no others."""
        while not (
            rooms := self._ask(self._client.run, _room_on_worker, on_gpu, on_error="ignore")
        ):
            self._result(self._ask(self._client.submit, int, pure=False))  # waits for one
        sharing: Counter[str] = Counter()
        for threads, pools in rooms.values():
            sharing.update(dict.fromkeys(pools, threads))
        shares = (
            free // sharing[name] for _, pools in rooms.values() for name, free in pools.items()
        )
        return Capacity(sum(threads for threads, _ in rooms.values()), min(shares, default=0))

    def solve(self, blocks: Iterable[BlockScan], most_at_once: int = 1) -> Solved:
        in_flight: deque[_Flight] = deque()

        def oldest() -> tuple[BlockScan, Floats]:
            flight = in_flight.popleft()
            with self._clock.step("wait for cluster"):
                return flight.data, self._result(flight.future)

        for block in blocks:
            threads = self._threads_by_worker()
            # Left to itself, Dask would queue every block at the worker that has the weights.
            busy = Counter(flight.worker for flight in in_flight if not flight.future.done())
            worker = min(threads, key=lambda name: busy[name] / threads[name], default=None)
            future = self._submit(_solve_on_worker, block.scanner, block, worker)
            in_flight.append(_Flight(block, future, worker))
            useful = BLOCKS_PER_THREAD * max(1, sum(threads.values()))
            while len(in_flight) >= min(useful, most_at_once, MOST_BLOCKS_IN_FLIGHT):
                yield oldest()
        while in_flight:
            yield oldest()

    def _check_installed(self) -> None:
        """A task that a worker cannot import would bring that worker down, so ask first."""

        def installed() -> bool:  # nested, so that it is sent whole and not by its name
            try:
                __import__("ihqsp.runtime.jobs.cluster")
            except ImportError:
                return False
            return True

        answers = {"the scheduler": self._ask(self._client.run_on_scheduler, installed)}
        answers |= self._ask(self._client.run, installed, on_error="ignore")
        if lacking := [name for name, answer in answers.items() if not answer]:
            raise InputError(
                f"ihqsp cannot be imported on {', '.join(lacking)}. Install version {VERSION} "
                "on the scheduler and on every worker."
            )

    def _submit(
        self, task: Callable[..., object], scanner: Scanner, data: object, worker: str | None = None
    ) -> Any:
        order, weights = (
            (VERSION, self._options),
            self._weights_for(self._options.model_for(scanner)),
        )
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a block, on purpose
            return self._ask(self._client.submit, task, order, weights, data, pure=False, **place)

    def _weights_for(self, path: Path | None) -> Any:
        """As a task's result, they travel to each worker once and outlive any of them."""
        if path not in self._weights:
            model = self._given_model or read_model(path)
            self._weights[path] = model and self._ask(self._client.submit, bytes, model, pure=False)
        return self._weights[path]

    def _threads_by_worker(self) -> dict[str, int]:
        return dict(self._ask(self._client.nthreads))

    def _result(self, future: Any) -> Any:
        workerless_since = None
        while True:
            with suppress(TimeoutError):
                error = self._ask(future.exception, timeout=1)
                if isinstance(error, OSError):  # the task's own, so the cluster is not lost
                    raise InputError(f"a worker failed: {error}. Check its disk and its memory.")
                return self._ask(future.result)
            if self._threads_by_worker():
                workerless_since = None
            elif workerless_since is None:
                workerless_since = time.monotonic()
                text = f"waiting for a worker to join the cluster at {self._address}"
                self._notify(note("waiting-for-worker", text))
            elif time.monotonic() - workerless_since > WORKERLESS_TIMEOUT_S:
                raise InputError(
                    f"the cluster at {self._address} has no workers. "
                    f"Start some with: dask worker {self._address}"
                )

    def _ask(self, request: Callable[..., Any], *arguments: object, **keywords: object) -> Any:
        """Make a request of the cluster, and put its ways of failing into words."""
        from distributed import KilledWorker

        try:
            return request(*arguments, **keywords)
        except (InputError, TimeoutError):
            raise
        except KilledWorker as error:
            raise InputError(
                "one block killed several workers in turn. They may lack memory, or ihqsp."
            ) from error
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise InputError(f"lost the cluster at {self._address} ({error}).") from error
            raise


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; run `pip install '.[cluster]'` in the ihqsp checkout"
        ) from None
    outcome: Future[Any] = Future()

    def connect() -> None:
        try:
            outcome.set_result(Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False))
        except Exception as error:
            outcome.set_exception(error)

    # Dask waits for ever on a port that accepts and stays silent, such as another service's.
    threading.Thread(target=connect, name="ihqsp-connect", daemon=True).start()
    try:
        return outcome.result(CONNECT_TIMEOUT_S)
    except Exception as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({str(error) or 'no answer'}). Check "
            "that it is running, and that the address looks like tcp://HOST:8786."
        ) from error


# The rest runs on the workers.

Order = tuple[str, MethodOptions]  # first, the client's version
_loading = threading.Lock()


def _room_on_worker(on_gpu: bool, dask_worker: Any) -> tuple[int, dict[str, int]]:
    """Its threads, and what is free in each pool that it draws on."""
    if on_gpu:
        name = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
        pools = {} if driver_problem() else {f"GPU {name}": free_bytes_on_gpu()}
    else:
        pools = free_by_pool()
        if limit := dask_worker.memory_manager.memory_limit:
            pools[dask_worker.address] = int(0.8 * limit)  # where Dask pauses a worker
    host = socket.gethostname()
    return dask_worker.state.nthreads, {f"{host} {name}": free for name, free in pools.items()}


@lru_cache(MODELS_PER_WORKER)
def _workers_for(order: Order, weights: bytes) -> tuple[LocalWorkers, object]:
    """And the folder with their model, which lasts as long as it is held."""
    version, options = order
    if version != VERSION:
        raise InputError(
            f"a worker has ihqsp {VERSION}, not {version}. Install the same everywhere."
        )
    folder = TemporaryDirectory()
    return LocalWorkers(with_model(options, weights, folder.name), Clock()), folder


def _load_on_worker(order: Order, weights: bytes, scanner: Scanner) -> Placement:
    with _loading:
        return _workers_for(order, weights)[0].load(scanner)


def _solve_on_worker(order: Order, weights: bytes, block: BlockScan) -> Floats:
    with _loading:  # so that a worker's threads share one model
        workers, _folder = _workers_for(order, weights)
        if block.survey is None:
            workers.load(block.scanner)
    return next(workers.solve([block]))[1]
