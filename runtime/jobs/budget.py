"""Chooses blocks that fit in memory, here, on a GPU or on a cluster, or refuses the job."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ihqsp.engine.backends.gpu_memory import bytes_needed, tensor_bytes
from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import with_views
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.jobs import memory
from ihqsp.runtime.jobs.blocks import Block, join_blocks, thinnest_blocks
from ihqsp.runtime.jobs.memory import Size, describe_bytes
from ihqsp.runtime.jobs.region import MOST_BOX_VOXELS, Region, as_boxes, exact_voxels
from ihqsp.runtime.jobs.workers import ON_CPU, Placement, Workers
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.methods import LEARNED_METHODS, is_direct
from ihqsp.runtime.options import Options
from ihqsp.runtime.scan.preparer import band_rows

_FAIR_COST = 1.25  # times the work, to keep to the default peak where more memory is free
_RUNS_AT_ONCE = 24
_SMALL_SLAB_VOXELS, _LARGE_SLAB_VOXELS = 4_000_000, 48_000_000  # take seconds, and minutes
_BOX_BYTES_PER_VOXEL = 90
_SLACK_BYTES = 5 * memory.MB  # so that the figure in a refusal is enough for the next run
_STACK_DOUBT_BYTES = 200 * memory.MB  # a stack has no other way to run, so a near miss is tried


@dataclass
class Demand:
    """The bytes that one job's blocks take."""

    scanner: Scanner
    output_scanner: Scanner
    slice_numbers: Sequence[int]
    options: Options
    volumes_in_memory: int = 0  # results that have no file to gather in
    taken: int = memory.PROCESS_BYTES  # before any solve
    placement: Placement = ON_CPU
    has_weights: bool = False  # for rays that were not measured

    @cached_property
    def region(self) -> Region:
        return Region.parse(self.options.region, self.output_scanner.image_size)

    def blocks(self) -> list[Block]:
        """The thinnest, as for a long object. A box is an approximation, so it needs a reason."""
        options, scanners = self.options, (self.scanner, self.output_scanner)
        blocks = thinnest_blocks(*scanners, self.slice_numbers, is_direct(options.method))
        needs_slab = options.metal or is_direct(options.method) or self._leaves_views_out
        if needs_slab or not geometry_of(self.scanner).couples_slices:
            return blocks
        voxels = exact_voxels(self.scanner, blocks)
        is_large = options.slices and voxels > _LARGE_SLAB_VOXELS
        if is_large and options.memory:
            is_large = max(map(self.here, blocks)) > options.memory
        if is_large or (options.region and voxels > _SMALL_SLAB_VOXELS):
            most = min(MOST_BOX_VOXELS, (options.memory or math.inf) / _BOX_BYTES_PER_VOXEL)
            return as_boxes(*scanners, blocks, self.region, int(most)) or blocks
        return blocks

    def thinnest(self) -> list[Block]:
        """A stack's first block stands for all."""
        return self.blocks()[: None if geometry_of(self.scanner).couples_slices else 1]

    @property
    def _leaves_views_out(self) -> bool:
        options = self.options
        return bool(options.uncertainty or options.report or options.strength == "auto")

    def here(self, block: Block) -> int:
        options, size = self.options, block.size_in(self.scanner)
        solving = memory.CHECKING.bytes_for(size) if options.scheduler else self._solving(block)
        # The check may read a row while it holds the block's volume.
        needed = max(solving, self.band + memory.READING._replace(volumes=1).bytes_for(size))
        if self._leaves_views_out:
            moments = size._replace(slices=size.slices * bool(options.uncertainty))
            needed += memory.JACKKNIFE.bytes_for(moments)
        # A lone block's result stays in memory, but is there only once the solve is over.
        is_whole = len(block.numbers) == len(self.slice_numbers)
        results = self._leaves_views_out if is_whole else self.volumes_in_memory
        return self.taken + needed + 4 * self.voxels * results

    def on_worker(self, block: Block) -> int:
        return memory.PROCESS_BYTES + self._solving(block) if self.options.scheduler else 0

    def on_gpu(self, block: Block) -> int:
        return bytes_needed(*block.size_in(self.scanner)) + self._weighing(block)

    @property
    def voxels(self) -> int:
        return len(self.slice_numbers) * len(self.region.columns) * len(self.region.rows)

    @property
    def band(self) -> int:
        """Of the rows that are corrected together."""
        rows = min(band_rows(self.output_scanner), self.scanner.detector_rows)
        return memory.PREPARING.bytes_for(self.row._replace(rows=rows))

    @property
    def row(self) -> Size:
        return Size(0, 0, 1, geometry_of(self.scanner).run_views * self.scanner.detector_cells)

    def _weighing(self, block: Block) -> int:
        is_weighed = self.has_weights and not is_direct(self.options.method)
        return memory.WEIGHING.bytes_for(block.size_in(self.scanner)) * is_weighed

    def _solving(self, block: Block) -> int:
        method, size = self.options.method, block.size_in(self.scanner)
        if self.placement != ON_CPU:  # with no GPU, PyTorch keeps its tensors here
            tensors = tensor_bytes(*size) * (self.placement.device == "cpu")
            return memory.BESIDE_GPU.bytes_for(size) + tensors + self._weighing(block)
        if not geometry_of(self.scanner).couples_slices:
            footprint = memory.LEARNED_STACK if method in LEARNED_METHODS else memory.OTHER_STACK
        else:
            footprint = memory.LEARNED if method in LEARNED_METHODS else memory.CLASSICAL
            footprint = memory.DIRECT if is_direct(method) else footprint
        return footprint.bytes_for(size) + self._weighing(block)

    def whole_bytes(self) -> int:
        return max(map(self.here, join_blocks(self.thinnest(), lambda _: True))) + _SLACK_BYTES

    def describe(self) -> str:
        thinnest = self.thinnest()
        least = describe_bytes(max(map(self.here, thinnest)) + _SLACK_BYTES)
        if len(thinnest) == 1:
            return least
        return f"{describe_bytes(self.whole_bytes())} whole, or {least} in the thinnest slabs"


class Budget:
    """Made before a scan is opened, so that it counts a file which had to be loaded whole."""

    def __init__(self, options: Options, workers: Workers, has_file: bool) -> None:
        self._options, self.workers, self._meter = options, workers, memory.Meter()
        self._volumes_in_memory = (not has_file) + (options.uncertainty is True)
        self._most_bytes = 0

    def measure(self, scanner: Scanner, output_scanner: Scanner, numbers: Sequence[int]) -> Demand:
        """Learn what is free for a job of this geometry. All else needs that."""
        is_coupled, workers = geometry_of(scanner).couples_slices, self.workers
        if not self._most_bytes:  # before the first model loads, which every footprint counts
            self._most_bytes = self._meter.taken_bytes() + memory.free_bytes(self._options.threads)
        placement = workers.load(scanner) if is_coupled else ON_CPU  # a stack needs little anywhere
        self._cluster = workers.capacity()
        self._given = self._options.memory if is_coupled else None
        self._gpu_limit = math.inf if placement.device == "cpu" else workers.gpu_bytes()
        job = scanner, output_scanner, numbers, self._options, self._volumes_in_memory
        self.demand = Demand(*job, self._meter.taken_bytes(), placement)
        self._limit = self._given or self._most_bytes
        # A long scan gets what a few of its runs of views would.
        share = min(_RUNS_AT_ONCE * geometry_of(scanner).run_views / scanner.views, 1)
        sizes = self.demand.voxels, math.prod(output_scanner.sinogram_shape)
        self._default_peak = memory.default_peak_bytes(*(int(share * size) for size in sizes))
        return self.demand

    def admit(self, stated: Scanner, numbers: Sequence[int]) -> None:
        """Refuse a job that cannot fit, whatever its frames hold. The figure is a long object's."""
        if (every := self._options.every) > 1 and stated.views > every:
            stated = with_views(stated, slice(None, None, every))
        longest = self.measure(stated, stated, numbers).thinnest()
        extent = range(stated.image_slices or len(numbers))
        shortest = [block.within(extent) for block in longest]
        if self._options.backend != "auto" or not self._gpu_problem(shortest):
            self._require(shortest, longest)

    @property
    def rows_at_once(self) -> int:
        """To read, while nothing else runs."""
        demand, limit = self.demand, self._given or min(self._limit, self._default_peak)
        return max(1, (limit - demand.taken - demand.band) // memory.READING.bytes_for(demand.row))

    def join(self, thinnest: Sequence[Block], notify: Notify) -> list[Block]:
        """A cone beam's slabs. From now on, `auto` does not choose its backend anew for each."""
        demand = self.demand
        if self._options.backend == "auto" and (problem := self._gpu_problem(thinnest)):
            notify(warning("gpu-too-small", f"auto chose the cpu backend: {problem}"))
            demand.placement, self._gpu_limit = ON_CPU, math.inf
        self.workers = self.workers.with_options(backend=demand.placement.backend)
        self._require(thinnest, thinnest)
        slabs, limit = self._join(thinnest, self._limit), self._limit
        if self._cluster:
            notify(note("slabs", f"the volume is spread over the cluster in {len(slabs)} slabs"))
            return slabs
        if not self._given and self._default_peak < limit and demand.placement == ON_CPU:
            modest = self._join(thinnest, self._default_peak)
            fits = max(map(demand.here, modest)) <= self._default_peak
            if fits and _work(modest) <= _FAIR_COST * _work(slabs):
                slabs, limit = modest, self._default_peak
        if len(slabs) > len(wholes := join_blocks(thinnest, lambda _: True)):
            whole = describe_bytes(max(map(demand.here, wholes)) + _SLACK_BYTES).replace(" ", "")
            reason = (
                f"fit the GPU's {describe_bytes(self._gpu_limit)}"
                if self._gpu_problem(wholes)
                else f"keep to {describe_bytes(limit)}. With --memory {whole} it is solved whole, "
                "which is faster"
            )
            notify(note("slabs", f"the volume is solved in {len(slabs)} slabs, to {reason}"))
        return slabs

    def most_in_flight(self, blocks: Sequence[Block]) -> int:
        """How many blocks this process can hold, while a cluster solves them."""
        demand, largest = self.demand, max(blocks, key=lambda one: len(one.rows) + len(one.slices))
        each = memory.IN_FLIGHT.bytes_for(largest.size_in(demand.scanner))
        return 1 + max(0, self._limit - demand.here(largest)) // each

    def _gpu_problem(self, blocks: Sequence[Block]) -> str | None:
        if (needed := max(map(self.demand.on_gpu, blocks))) <= self._gpu_limit:
            return None
        return (
            f"this scan needs {describe_bytes(needed)} of the GPU's memory in the thinnest slabs, "
            f"and it can spare only {describe_bytes(self._gpu_limit)}"
        )

    def _require(self, blocks: Sequence[Block], quoted: Sequence[Block]) -> None:
        if problem := self._gpu_problem(blocks):
            raise InputError(f"{problem}. Use --backend cpu, or make it smaller with --bin.")
        demand, given = self.demand, self._given and "--memory gives"
        is_coupled = geometry_of(demand.scanner).couples_slices
        doubt = 0 if is_coupled else _STACK_DOUBT_BYTES
        for need, limit, place in (
            (demand.here, self._limit, given or "this machine can spare"),
            (demand.on_worker, self._worker_limit(self._limit), given or "a Dask thread has"),
        ):
            if max(map(need, blocks)) > limit + doubt:
                needed = max(max(need(one), demand.on_worker(one) * bool(given)) for one in quoted)
                form = " in the thinnest slabs" * is_coupled
                raise InputError(
                    f"this scan needs {describe_bytes(needed + _SLACK_BYTES)} of memory{form}, and "
                    f"{place} only {describe_bytes(limit)}. Give it more, or make the scan smaller "
                    "with --bin, --every or a larger pixel_mm."
                    + " With an output file, the volume need not fit."
                    * bool(self._volumes_in_memory)
                )

    def _worker_limit(self, limit: int) -> int:
        return self._cluster.bytes_per_thread if self._cluster and not self._given else limit

    def _join(self, thinnest: Sequence[Block], limit: int) -> list[Block]:
        demand, most_slices = self.demand, len(self.demand.slice_numbers)
        if self._cluster:
            most_slices = math.ceil(most_slices / max(2, self._cluster.threads))
            most_slices += -most_slices % len(thinnest[0].numbers)

        def fits(slab: Block) -> bool:
            return (
                len(slab.numbers) <= most_slices
                and demand.here(slab) <= limit
                and demand.on_worker(slab) <= self._worker_limit(limit)
                and demand.on_gpu(slab) <= self._gpu_limit
            )

        whole = join_blocks(thinnest, lambda _: True)
        return whole if all(map(fits, whole)) else join_blocks(thinnest, fits)


def _work(slabs: Sequence[Block]) -> int:
    return sum(len(slab.slices) for slab in slabs)
