"""The images of one scan with one choice of options, made in the order in which they are seen."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import thread_count
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock, Progress
from ihqsp.runtime.jobs.blocks import Block
from ihqsp.runtime.jobs.plan import Plan
from ihqsp.runtime.jobs.workers import BlockScan, LocalWorkers
from ihqsp.runtime.messages import Message
from ihqsp.runtime.methods import is_direct
from ihqsp.runtime.methods._problem import lost_details
from ihqsp.runtime.options import MethodOptions, Options, ScanOptions
from ihqsp.runtime.pipeline import open_job, run
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.viewer.layers import Layer, every_nth

MOST_VOXELS = 2**25  # of a layer. A larger volume is refined only in the slice that is seen
_OF_THE_JOB = dict.fromkeys(("slices", "region", "output", "format", "bits", "window", "record"))
Task = tuple[str, int | None]  # the layer to make, and its slice or else all


@dataclass
class Reading:
    """What the options of reading, geometry and preparation give, whatever the method."""

    scanner: Scanner | None = None
    count: int = 0  # of the slices
    slice_mm: float = 0
    roll_deg: float = 0
    layers: dict[str, Layer] = field(default_factory=dict)
    done: set[Task] = field(default_factory=set)
    messages: list[Message] = field(default_factory=list)


class Images:
    def __init__(self, source: Path, options: Options, earlier: "Images | None") -> None:
        self._source = source
        self.options = replace(options, detail=None, **_OF_THE_JOB)  # type: ignore[arg-type]
        is_same = earlier and all(
            getattr(self.options, one.name) == getattr(earlier.options, one.name)
            for one in fields(ScanOptions)
        )
        self.reading: Reading = earlier.reading if earlier and is_same else Reading()
        self._own = Reading()
        self.error: str | None = None
        self.residual: float | None = None
        self.strength: float | None = None  # that `auto` found

    @property
    def layers(self) -> dict[str, Layer]:
        layers = self.reading.layers | self._own.layers
        return layers | ({"result": layers["fbp"]} if self._is_fbp and "fbp" in layers else {})

    @property
    def messages(self) -> list[Message]:
        return self._own.messages or self.reading.messages

    @property
    def _is_fbp(self) -> bool:
        return is_direct(self.options.method) and not self.options.metal

    def next_task(self, number: int | None, shows_uncertainty: bool) -> Task | None:
        """For the slice that is seen, or else the middle one."""
        reading = self.reading
        if self.error:
            return None
        if not reading.scanner:
            return "open", number
        number = reading.count // 2 if number is None else min(number, reading.count - 1)
        tasks: list[Task] = [("fbp", number)]
        tasks += [("result", number)] * (not self._is_fbp)
        tasks += [("uncertainty", number)] * shows_uncertainty
        if reading.count > 1:
            is_small = reading.count * reading.scanner.image_size**2 <= MOST_VOXELS
            tasks += [("fbp", None)] + [("result", None)] * (is_small and not self._is_fbp)
        for name, wanted in tasks:
            owner = reading if name == "fbp" else self._own
            layer = owner.layers.get(name)
            if (name, wanted) not in owner.done and not (layer and wanted in layer.slices):
                return name, wanted
        return None

    def make(
        self, task: Task, progress: Progress, workers_for: Callable[..., LocalWorkers]
    ) -> None:
        """What `progress` raises stops it."""
        name, number = task
        try:
            if name == "open":
                with Scan(self._source, self.options, lambda _: None, Clock(progress)) as scan:
                    self._take_grid(scan)
            else:
                self._solve(name, number, Clock(progress), workers_for)
        except InputError as error:
            self.error = str(error)
        except MemoryError:
            self.error = "out of memory. Start the viewer with --bin."

    def _take_grid(self, scan: Scan) -> None:
        reading, scanner = self.reading, scan.output_scanner
        reading.count, reading.messages = len(scan.slice_numbers), scan.messages
        reading.slice_mm, reading.roll_deg = (
            scan.slice_spacing_mm or scanner.pixel_mm,
            scan.roll_deg,
        )
        reading.scanner = scanner

    def _solve(
        self, name: str, number: int | None, clock: Clock, workers_for: Callable[..., LocalWorkers]
    ) -> None:
        assert self.reading.scanner
        shape = self.reading.count, *self.reading.scanner.image_shape[-2:]
        owner, step = self.reading if name == "fbp" else self._own, every_nth(shape, MOST_VOXELS)
        options = replace(self.options, slices=f"::{step}" if number is None else str(number))
        if name == "fbp":
            plain: dict[str, Any] = vars(MethodOptions(method="fbp", threads=options.threads))
            options = replace(options, metal=False, **plain)
        elif not is_direct(options.method):
            options = replace(options, detail=0, strength=self.strength or options.strength)
        options = replace(options, uncertainty=name == "uncertainty" or None)

        def put(layer: str, numbers: Any, slices: Any) -> None:
            owner.layers = {layer: Layer(shape, step)} | owner.layers
            owner.layers[layer].put(numbers, slices)

        def observe(block: Block, data: BlockScan, solved: Floats) -> None:
            numbers = block.numbers
            if not plan.overview:  # a stack's blocks count from its first chosen slice
                numbers = [plan.scan.slice_numbers[row] for row in block.numbers]
            image = data.metal.added_to(solved.copy()) if data.metal else solved
            if name == "result" and not is_direct(options.method):
                for layer, volume in _from_residual(data, solved, options.threads).items():
                    put(layer, numbers, plan.keep(block, volume))
            if name != "uncertainty":
                put(name, numbers, plan.keep(block, image))
            if name == "fbp":
                self._keep_projections(plan, block, data)

        workers = workers_for(options.method_options)
        with open_job(self._source, options, workers, None, lambda _: None, clock) as (
            _,
            make_plan,
        ):
            result = run(plan := make_plan(), options, None, observe=observe)
        if result.uncertainty is not None:
            put(name, [number], [result.uncertainty])
        elif name == "result" or not owner.done:
            owner.messages = list(dict.fromkeys(self.reading.messages + result.messages))
        if name == "result":
            self.residual, self.strength = result.residual, result.strength
        owner.done.add((name, number))

    def _keep_projections(self, plan: Plan, block: Block, data: BlockScan) -> None:
        """As [rows, views, cells]. A long scan's block has only some of the views."""
        scanner, reading = plan.scan.output_scanner, self.reading
        shape = scanner.detector_rows or reading.count, scanner.views, scanner.detector_cells
        fresh = Layer(shape, every_nth(shape, MOST_VOXELS))
        reading.layers = {"projections": fresh} | reading.layers
        layer = reading.layers["projections"]
        rows = block.rows if plan.overview else [plan.scan.slice_numbers[row] for row in block.rows]
        kept = {}
        for row, values in zip(rows, plan.measured(data.projections), strict=True):
            if row % layer.step == 0 or not plan.overview or row == rows[len(rows) // 2]:
                kept[row] = np.array(layer.slices.get(row, np.full(shape[1:], np.nan, np.float32)))
                kept[row][block.views or slice(None)] = values
        layer.put(kept, kept.values())


def _from_residual(data: BlockScan, solved: Floats, threads: int | None) -> dict[str, Floats]:
    """What `--detail 1` adds, and the residual's FBP. A box has no projections of its own."""
    if data.box or not np.isfinite(solved).all():
        return {}
    projector, stack = Projector(data.scanner, threads), data.projections
    residual = stack - projector.forward(solved)
    if data.is_measured is not None:
        residual *= data.is_measured
        stack = np.concatenate([stack, data.is_measured], 1, dtype=np.float32)
    detail = lost_details(data.scanner, stack, solved, thread_count(threads))
    return {"detail": detail, "residual": projector.fbp(residual, "hann")}
