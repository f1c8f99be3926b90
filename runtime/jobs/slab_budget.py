"""Chooses slabs that fit in memory, here or on a cluster, or refuses the job."""

import math
from collections.abc import Sequence

from ihqsp.engine.backends.gpu_memory import bytes_needed
from ihqsp.engine.errors import InputError
from ihqsp.runtime.jobs import memory
from ihqsp.runtime.jobs.memory import Budget, Size, describe_bytes
from ihqsp.runtime.jobs.slab_plan import Slab, join_slabs
from ihqsp.runtime.jobs.workers import Workers
from ihqsp.runtime.methods import LEARNED_METHODS, is_direct
from ihqsp.runtime.options import Options
from ihqsp.runtime.prepare.cone.preparer import band_rows
from ihqsp.runtime.scan import Scan

_FAIR_COST = 3  # times the work, to keep to the default peak where more memory is free
_SLACK_BYTES = 5 * memory.MB  # so that the figure in a refusal is enough for the next run


class SlabBudget:
    def __init__(
        self,
        scan: Scan,
        options: Options,
        budget: Budget,
        workers: Workers,
        volumes_in_memory: int,
    ) -> None:
        """`volumes_in_memory` counts the results that have no file to gather in."""
        self._scan, self._cluster, self._is_given = scan, workers.capacity(), budget.is_given
        self.placement = workers.load(scan.scanner)
        self._gpu_limit = math.inf if self.placement.device == "cpu" else workers.gpu_bytes()
        self._limit, self._taken = budget.measure()
        self._voxels = len(scan.slice_numbers) * scan.output_scanner.image_size**2
        self._result_bytes = 4 * self._voxels * volumes_in_memory
        self._method = memory.LEARNED if options.method in LEARNED_METHODS else memory.CLASSICAL
        self._method = memory.DIRECT if is_direct(options.method) else self._method
        self._method = self._method if self.placement.backend == "cpu" else memory.BESIDE_GPU
        self._leaves_views_out = bool(
            options.uncertainty or options.report or options.strength == "auto"
        )
        self._has_jackknife = bool(options.uncertainty)
        self._row = Size(0, 0, 1, math.prod(scan.scanner.sinogram_shape[1:]))
        band = self._row._replace(rows=min(band_rows(scan.output_scanner), len(scan)))
        self._band_bytes = memory.PREPARING.bytes_for(band)

    @property
    def rows_at_once(self) -> int:
        """To read, while nothing else runs."""
        limit = self._limit if self._is_given else min(self._limit, self._default_peak_bytes)
        spare = limit - self._taken - self._band_bytes
        return max(1, spare // memory.READING.bytes_for(self._row))

    def gpu_problem(self, thinnest: Sequence[Slab]) -> str | None:
        needed = max(map(self._bytes_of_tensors, thinnest))
        if needed <= self._gpu_limit:
            return None
        return (
            f"this scan needs {describe_bytes(needed)} of the GPU's memory in the thinnest slabs, "
            f"and it can spare only {describe_bytes(self._gpu_limit)}"
        )

    def require(self, thinnest: Sequence[Slab]) -> None:
        """Refuse the job unless each of these fits."""
        if problem := self.gpu_problem(thinnest):
            raise InputError(f"{problem}. Use --backend cpu, or make it smaller with --bin.")
        is_whole = len(thinnest) == 1
        here = max(self._bytes_here(slab, is_whole) for slab in thinnest)
        on_worker = max(map(self._bytes_on_worker, thinnest))
        if self._is_given:
            needed, limit, place = max(here, on_worker), self._limit, "--memory gives"
        elif self._cluster and on_worker > self._cluster.bytes_per_thread:
            needed, limit, place = on_worker, self._cluster.bytes_per_thread, "a Dask thread has"
        else:
            needed, limit, place = here, self._limit, "this machine can spare"
        if needed > limit:
            advice = " With an output file, the volume need not fit." * bool(self._result_bytes)
            raise InputError(
                f"this scan needs {describe_bytes(needed + _SLACK_BYTES)} of memory in the "
                f"thinnest slabs, and {place} only {describe_bytes(limit)}. Give it more, or make "
                f"the scan smaller with --bin, --every or a larger pixel_mm.{advice}"
            )

    def join(self, thinnest: Sequence[Slab]) -> list[Slab]:
        self.require(thinnest)
        slabs = self._join(thinnest, self._limit)
        if self._cluster:
            self._scan.notify(f"the volume is spread over the cluster in {len(slabs)} slabs")
            return slabs
        limit, default = self._limit, self._default_peak_bytes
        if not self._is_given and default < limit and self.placement.backend == "cpu":
            modest = self._join(thinnest, default)
            fits = all(self._bytes_here(slab, len(modest) == 1) <= default for slab in modest)
            if fits and _work(modest) <= _FAIR_COST * _work(slabs):
                slabs, limit = modest, default
        if len(slabs) > len(wholes := join_slabs(thinnest, lambda _: True)):
            whole = max(self._bytes_here(slab, len(wholes) == 1) for slab in wholes)
            reason = (
                f"fit the GPU's {describe_bytes(self._gpu_limit)}"
                if self.gpu_problem(wholes)
                else f"keep to {describe_bytes(limit)}. With --memory "
                f"{describe_bytes(whole + _SLACK_BYTES).replace(' ', '')} it is solved whole, "
                "which is faster"
            )
            self._scan.notify(f"the volume is solved in {len(slabs)} slabs, to {reason}")
        return slabs

    def most_in_flight(self, slabs: Sequence[Slab]) -> int:
        """How many slabs this process can hold, while a cluster solves them."""
        spare = self._limit - max(self._bytes_here(slab, False) for slab in slabs)
        each = max(memory.IN_FLIGHT.bytes_for(slab.size_in(self._scan.scanner)) for slab in slabs)
        return 1 + max(0, spare) // each

    @property
    def _default_peak_bytes(self) -> int:
        rays = math.prod(self._scan.output_scanner.sinogram_shape)
        return memory.default_peak_bytes(self._voxels, rays)

    def _join(self, thinnest: Sequence[Slab], limit: int) -> list[Slab]:
        count = len(self._scan.slice_numbers)
        most_slices, worker_limit = count, limit
        if self._cluster:
            most_slices = math.ceil(count / max(2, self._cluster.threads))
            most_slices += -most_slices % len(thinnest[0].numbers)
            worker_limit = limit if self._is_given else self._cluster.bytes_per_thread

        def fits(slab: Slab, is_whole: bool = False) -> bool:
            return (
                len(slab.numbers) <= most_slices
                and self._bytes_here(slab, is_whole) <= limit
                and self._bytes_on_worker(slab) <= worker_limit
                and self._bytes_of_tensors(slab) <= self._gpu_limit
            )

        whole = join_slabs(thinnest, lambda slab: fits(slab, is_whole=True))
        return whole if len(whole) == 1 else join_slabs(thinnest, fits)

    def _bytes_here(self, slab: Slab, is_whole: bool) -> int:
        size = slab.size_in(self._scan.scanner)
        needed = memory.CHECKING.bytes_for(size) if self._cluster else self._bytes_to_solve(slab)
        # The check may read a row while it holds the slab's volume.
        reading = self._band_bytes + memory.READING._replace(volumes=1).bytes_for(size)
        needed = max(needed, reading)
        if self._leaves_views_out:
            given = size._replace(slices=len(slab.numbers) * self._has_jackknife)
            needed += memory.JACKKNIFE.bytes_for(given)
        if not is_whole:
            return self._taken + needed + self._result_bytes
        # A lone slab's result stays in memory, but is there only once the solve is over.
        return self._taken + needed + 4 * self._voxels * self._leaves_views_out

    def _bytes_on_worker(self, slab: Slab) -> int:
        return memory.PROCESS_BYTES + self._bytes_to_solve(slab) if self._cluster else 0

    def _bytes_to_solve(self, slab: Slab) -> int:
        """Of main memory, where PyTorch keeps its tensors if it has no GPU."""
        tensors = self._bytes_of_tensors(slab) * (self.placement == ("torch", "cpu"))
        return self._method.bytes_for(slab.size_in(self._scan.scanner)) + tensors

    def _bytes_of_tensors(self, slab: Slab) -> int:
        return bytes_needed(*slab.size_in(self._scan.scanner))


def _work(slabs: Sequence[Slab]) -> int:
    return sum(len(slab.slices) for slab in slabs)
