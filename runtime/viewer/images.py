"""The images of one scan with one choice of options, made in the order in which they are seen."""

from collections.abc import Callable
from contextlib import suppress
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
from ihqsp.runtime.estimate.rays import turned_back, with_axis
from ihqsp.runtime.jobs.blocks import Block, chunk, thinnest_blocks
from ihqsp.runtime.jobs.budget import Budget
from ihqsp.runtime.jobs.plan import Plan
from ihqsp.runtime.jobs.uncertainty import GROUPS
from ihqsp.runtime.jobs.view_subsets import require_directions
from ihqsp.runtime.jobs.workers import BlockScan, LocalWorkers
from ihqsp.runtime.messages import Message
from ihqsp.runtime.methods import is_direct
from ihqsp.runtime.methods._problem import lost_details
from ihqsp.runtime.options import MethodOptions, Options, ScanOptions
from ihqsp.runtime.pipeline import run
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.viewer.layers import Layer, every_nth

MOST_VOXELS = 2**25  # of a layer. A larger volume is refined only in the slice that is seen
_OF_THE_JOB = dict.fromkeys(("slices", "region", "output", "format", "bits", "window", "record"))
_OF_THE_READING = {"metal", *(one.name for one in fields(ScanOptions))}
Task = tuple[str, int | None]  # the layer to make, and its slice or else all


@dataclass
class Reading:
    """What the options of reading, geometry and preparation give, whatever the method."""

    scan: Scan | None = None
    progress: Progress = lambda *_: None  # of the task that is reading it
    layers: dict[str, Layer] = field(default_factory=dict)
    done: set[Task] = field(default_factory=set)
    messages: list[Message] = field(default_factory=list)


class Images:
    def __init__(self, source: Path, options: Options, earlier: "Images | None") -> None:
        self._source = source
        self.options = replace(options, detail=None, **_OF_THE_JOB)  # type: ignore[arg-type]
        is_same = earlier and not _changes(earlier.options, self.options)
        self.reading: Reading = earlier.reading if earlier and is_same else Reading()
        self._own = Reading()
        # The last projections that were read, with their scanner and options.
        self._seen: tuple[Layer, Scanner, Options] | None = earlier._seen if earlier else None
        self._drafts: dict[str, Layer] = {}
        self.error: str | None = None
        self.why_no_uncertainty: str | None = None
        self.residuals: dict[int | None, float | None] = {}  # by slice, and of all
        self.strength: float | None = None  # that `auto` found

    @property
    def layers(self) -> dict[str, Layer]:
        layers = ({} if self.error else self._drafts) | self.reading.layers | self._own.layers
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
        if (scan := reading.scan) is None:
            return "open", number
        count = len(scan.slice_numbers)
        number = count // 2 if number is None else min(number, count - 1)
        tasks: list[Task] = [("fbp", number)]
        tasks += [("result", number)] * (not self._is_fbp)
        tasks += [("uncertainty", number)] * (shows_uncertainty and not self.why_no_uncertainty)
        if count > 1:
            is_small = count * scan.output_scanner.image_size**2 <= MOST_VOXELS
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
        (name, number), reading = task, self.reading
        reading.progress = progress
        try:
            if name == "open":
                with suppress(InputError):  # the scan names the cause better
                    self._draft(number)
                clock = Clock(lambda step, share: reading.progress(step, share))
                scan = Scan(self._source, self.options, lambda _: None, clock)
                reading.messages, reading.scan = scan.messages, scan
            else:
                self._solve(name, number, Clock(progress), workers_for)
        except InputError as error:
            if name == "uncertainty":
                self.why_no_uncertainty = str(error)
            else:
                self.error = str(error)
        except MemoryError:
            self.error = "out of memory. Start the viewer with --bin."

    def _draft(self, number: int | None) -> None:
        """With a wrong axis, the fit can take seconds. Meanwhile, FBP of what was read before."""
        if not self._seen or _changes(self._seen[2], self.options) - {"center", "reverse"}:
            return
        (layer, scanner, before), center = self._seen, self.options.center
        if not isinstance(center, float) and center != before.center:
            return
        scanner = turned_back(scanner) if before.reverse != self.options.reverse else scanner
        scanner = with_axis(scanner, center) if isinstance(center, float) else scanner
        shape = scanner.image_slices or layer.shape[0], *scanner.image_shape[-2:]
        number = shape[0] // 2 if number is None else min(number, shape[0] - 1)
        block = chunk(number)
        if scanner.detector_rows:
            (block,) = thinnest_blocks(scanner, scanner, [number], is_direct=True)
        if block.rows and all(row in layer.slices for row in block.rows):
            rows = np.array([layer.slices[row][block.views or slice(None)] for row in block.rows])
            self._drafts = {"fbp": Layer(shape), "projections": layer}
            projector = Projector(block.part_of(scanner), self.options.threads)
            self._drafts["fbp"].put([number], projector.fbp(np.nan_to_num(rows)))

    def _solve(
        self, name: str, number: int | None, clock: Clock, workers_for: Callable[..., LocalWorkers]
    ) -> None:
        scan = self.reading.scan
        assert scan is not None
        shape = len(scan.slice_numbers), *scan.output_scanner.image_shape[-2:]
        owner, step = self.reading if name == "fbp" else self._own, every_nth(shape, MOST_VOXELS)
        options = replace(self.options, slices=f"::{step}" if number is None else str(number))
        numbers = range(0, shape[0], step) if number is None else [number]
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
            # A stack's blocks count from its first chosen slice.
            own = block.numbers if plan.overview else [numbers[row] for row in block.numbers]
            image = data.metal.added_to(solved.copy()) if data.metal else solved
            if name == "result" and not is_direct(options.method):
                for layer, volume in _from_residual(data, solved, options.threads).items():
                    put(layer, own, plan.keep(block, volume))
            if name != "uncertainty":
                put(name, own, plan.keep(block, image))
            if name == "fbp":
                self._keep_projections(plan, block, data)

        if options.uncertainty:
            require_directions(scan.scanner, 2 * GROUPS, "the uncertainty")
        budget = Budget(options, workers_for(options.method_options), has_file=False)
        plan = Plan(scan.part(numbers, clock), budget, {})
        result = run(plan, options, None, observe=observe)
        if result.uncertainty is not None:
            put(name, [number], result.uncertainty.reshape(-1, *shape[1:]))
        elif name == "result" or not owner.done:
            owner.messages = result.messages
        if name == "result":
            self.residuals[number], self.strength = result.residual, result.strength
        owner.done.add((name, number))

    def _keep_projections(self, plan: Plan, block: Block, data: BlockScan) -> None:
        """As [rows, views, cells]. A long scan's block has only some of the views."""
        scanner, reading = plan.scan.output_scanner, self.reading
        shape = len(reading.scan or ()), scanner.views, scanner.detector_cells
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
        self._seen = layer, scanner, self.options


def _changes(before: Options, after: Options) -> set[str]:
    return {name for name in _OF_THE_READING if getattr(before, name) != getattr(after, name)}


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
