"""Chunks or slabs on an existing Dask cluster. Workers need ihqsp, but none of the user's files."""

import math
import os
import socket
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

from ihqsp.engine.backends.gpu_requirements import driver_problem
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import VERSION
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.jobs.memory import free_bytes, free_bytes_on_gpu, return_freed_memory
from ihqsp.runtime.jobs.workers import (
    Capacity,
    Placement,
    SlabScan,
    least_cone,
    placement_of,
    reconstruct_usable,
)
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.methods import model_path
from ihqsp.runtime.options import MethodOptions
from ihqsp.runtime.reconstructor import Reconstructor, load_reconstructor, model_from, read_model

CONNECT_TIMEOUT_S = 5
WORKERLESS_TIMEOUT_S = 300  # long enough for a batch queue or an adaptive cluster to start one
CHUNKS_PER_THREAD = 2  # one being reconstructed, and one on its way
MOST_CHUNKS_IN_FLIGHT = 128
MODELS_PER_WORKER = 2


class _Flight(NamedTuple):
    data: Any
    future: Any
    worker: str | None  # the one asked for; another takes over if it is slow or dies


class ClusterWorkers:
    """Each task carries its own sinograms, so the scheduler can repeat it if a worker dies."""

    def __init__(self, address: str, options: MethodOptions, clock: Clock, notify: Notify) -> None:
        self._address, self._clock, self._notify = address, clock, notify
        # Dask already runs one task on each of a worker's threads.
        self._options = replace(options, threads=options.threads or 1)
        self._given_model = read_model(options.model)
        self._weights: dict[bool, Any] = {}  # by whether they are for a cone beam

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
        scanner = least_cone(scanner) if scanner.is_cone else scanner
        return Placement(*self._result(self._submit(_placement_on_worker, scanner)))

    def capacity(self) -> Capacity:
        """Workers on one host share its free memory."""
        while not (workers := self._ask(self._client.run, _room_on_worker, on_error="ignore")):
            self._result(self._ask(self._client.submit, int, pure=False))  # waits for one
        on_host: Counter[str] = Counter()
        for room in workers.values():
            on_host[room.host] += room.threads
        shares = (
            min(r.free_bytes / on_host[r.host], r.limit_bytes / r.threads) for r in workers.values()
        )
        return Capacity(on_host.total(), int(min(shares)))

    def gpu_bytes(self) -> int:
        """The threads of all workers that see one GPU share its free memory."""
        rooms = self._ask(self._client.run, _gpu_room_on_worker).values()
        on_gpu: Counter[str] = Counter()
        for room in filter(None, rooms):
            on_gpu[room.host] += room.threads
        return min((r.free_bytes // on_gpu[r.host] for r in filter(None, rooms)), default=0)

    def map(self, scanner: Scanner, chunks: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
        return self._in_order(
            chunks, lambda chunk: (_images_on_worker, scanner, chunk), MOST_CHUNKS_IN_FLIGHT
        )

    def solve(
        self, slabs: Iterable[SlabScan], most_at_once: int
    ) -> Iterator[tuple[SlabScan, Floats]]:
        return self._in_order(slabs, lambda slab: (_volume_on_worker, *slab), most_at_once)

    def _in_order(
        self, parts: Iterable[Any], task_for: Callable[[Any], tuple[Any, ...]], most_in_flight: int
    ) -> Iterator[tuple[Any, Floats]]:
        in_flight: deque[_Flight] = deque()

        def oldest() -> tuple[Any, Floats]:
            flight = in_flight.popleft()
            with self._clock.step("wait for cluster"):
                return flight.data, self._result(flight.future)

        for part in parts:
            threads = self._threads_by_worker()
            # Left to itself, Dask would queue every chunk at the worker that has the weights.
            busy = Counter(flight.worker for flight in in_flight if not flight.future.done())
            worker = min(threads, key=lambda name: busy[name] / threads[name], default=None)
            future = self._submit(*task_for(part), worker=worker)
            in_flight.append(_Flight(part, future, worker))
            limit = min(CHUNKS_PER_THREAD * max(1, sum(threads.values())), most_in_flight)
            while len(in_flight) >= limit:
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
        self,
        task: Callable[..., object],
        scanner: Scanner,
        *data: Floats,
        worker: str | None = None,
    ) -> Any:
        order, weights = (VERSION, self._options, scanner), self._weights_for(scanner.is_cone)
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a chunk, on purpose
            return self._ask(self._client.submit, task, order, weights, *data, pure=False, **place)

    def _weights_for(self, is_cone: bool) -> Any:
        """As a task's result, they travel to each worker once and outlive any of them."""
        if is_cone not in self._weights:
            model = self._given_model or read_model(model_path(self._options.method, is_cone))
            self._weights[is_cone] = model and self._ask(
                self._client.submit, bytes, model, pure=False
            )
        return self._weights[is_cone]

    def _threads_by_worker(self) -> dict[str, int]:
        return dict(self._ask(self._client.nthreads))

    def _result(self, future: Any) -> Any:
        workerless_since = None
        while True:
            try:
                return self._ask(future.result, timeout=1)
            except TimeoutError:
                pass
            if self._threads_by_worker():
                workerless_since = None
            elif workerless_since is None:
                workerless_since = time.monotonic()
                self._notify(f"waiting for a worker to join the cluster at {self._address}")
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
                "one chunk or slab killed several workers in turn. They may lack memory, or ihqsp."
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

Order = tuple[str, MethodOptions, Scanner]  # first, the client's version
_loading = threading.Lock()


class _Room(NamedTuple):
    host: str
    threads: int
    free_bytes: int
    limit_bytes: float


def _room_on_worker(dask_worker: Any) -> _Room:
    # Dask kills a worker at 95% of its limit, and pauses it at 80%.
    limit = 0.8 * (dask_worker.memory_manager.memory_limit or math.inf)
    return _Room(socket.gethostname(), dask_worker.state.nthreads, free_bytes(), limit)


def _gpu_room_on_worker(dask_worker: Any) -> _Room | None:
    if driver_problem():
        return None
    gpu = f"{socket.gethostname()} {os.environ.get('CUDA_VISIBLE_DEVICES', '0').split(',')[0]}"
    return _Room(gpu, dask_worker.state.nthreads, free_bytes_on_gpu(), math.inf)


def _load_anew(order: Order, weights: bytes, survey: Floats | None = None) -> Reconstructor:
    version, options, scanner = order
    if version != VERSION:
        raise InputError(
            f"a worker has ihqsp {VERSION}, not {version}. Install the same everywhere."
        )
    with model_from(weights, options) as local:
        return load_reconstructor(scanner, local, survey)


_load = lru_cache(MODELS_PER_WORKER)(_load_anew)


def _volume_on_worker(order: Order, weights: bytes, projections: Floats, survey: Floats) -> Floats:
    volume = _load_anew(order, weights, survey)(projections)
    return_freed_memory()
    return volume


def _placement_on_worker(order: Order, weights: bytes) -> Placement:
    with _loading:
        return placement_of(_load(order, weights))


def _images_on_worker(order: Order, weights: bytes, sinograms: Floats) -> Floats:
    with _loading:
        reconstructor = _load(order, weights)
    return reconstruct_usable(reconstructor, reconstructor.scanner, sinograms)
