"""The blocks in which a scan is reconstructed, where they run, and the data of each."""

from functools import cached_property
from pathlib import Path

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import orbit_slice, with_rows
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats
from ihqsp.engine.progress import part
from ihqsp.runtime.estimate.filters import Mask
from ihqsp.runtime.estimate.long_object import slices_for_shadows
from ihqsp.runtime.estimate.survey import survey_rows
from ihqsp.runtime.jobs.blocks import Block, chunk, span
from ihqsp.runtime.jobs.box import box_note
from ihqsp.runtime.jobs.budget import Budget
from ihqsp.runtime.jobs.metal import MetalFinder
from ihqsp.runtime.jobs.rows import Overview, RowReader, Stamps
from ihqsp.runtime.jobs.unmeasured import unmeasured_notes
from ihqsp.runtime.jobs.workers import BlockScan
from ihqsp.runtime.messages import note
from ihqsp.runtime.methods import is_direct
from ihqsp.runtime.scan import Scan

ENOUGH_SIGNAL = 0.25  # of the strongest row's energy
_CANDIDATE_SLICES = 7


def _can_weigh_rays(model: Path) -> bool:
    """A model that changes the data is refused, as the checks would hold its image to them."""
    from ihqsp.engine.graph import load_model  # FBP does without protobuf
    from ihqsp.engine.graph_steps import FILL_STEP, hardening_of, last_node

    graph = load_model(model).graph
    if b := hardening_of(graph):
        raise InputError(
            f"{model} is from a bundle that corrects beam hardening. Give the model that the "
            f"bundle was made from, with --beam-hardening {b:g}"
        )
    return bool(last_node(graph, FILL_STEP))


class Plan:
    def __init__(self, scan: Scan, budget: Budget, stamps: Stamps) -> None:
        """A job that cannot fit is refused here, if `Budget.admit` has not yet."""
        self.scan, self.reader = scan, RowReader(scan, stamps)
        self.overview: Overview | None = None  # only where slices share their rays
        self._survey: Floats | None = None
        job = scan.scanner, scan.output_scanner, scan.slice_numbers
        demand = budget.measure(*job)
        self.metal = MetalFinder(demand.options.threads) if demand.options.metal else None
        demand.has_weights = scan.lacks_rays or bool(self.metal)
        self._can_weigh = not demand.options.model or _can_weigh_rays(demand.options.model)
        self._is_direct = is_direct(demand.options.method)
        self.blocks = self._thinnest = demand.blocks()
        self.region = demand.region
        self.rows = span(*(block.rows for block in self.blocks))
        self.views = span(*(block.views or range(0) for block in self.blocks)) or None
        if geometry_of(scan.scanner).couples_slices:
            self._plan_slabs(budget)
        elif demand.options.memory:
            text = "--memory is only for a cone beam; other scans go a few slices at a time"
            scan.notify(note("memory-unused", text))
        self.workers, self.most_in_flight = budget.workers, budget.most_in_flight(self.blocks)
        self.placement = demand.placement if self.overview else self.workers.load(scan.scanner)

    def read(self, block: Block) -> BlockScan:
        with part(0, 0):  # a correction may project too, which is no share of the solve
            projections = self.reader.read(block.rows, block.views)
        if self.overview:  # a slab's solve needs the room
            self.scan.release_memory()
        scanner = block.part_of(self.scan.scanner)
        plane = None if scanner.is_circular else geometry_of(self.scan.scanner).typical_plane
        is_measured, metal = self._measured(block.rows, block.views), None
        if self.metal:
            with self.scan.clock.step("prepare"), part(0, 0):
                projections, is_hidden, metal = self.metal.separate(scanner, projections)
            if len(metal.places) and self._takes_weights:
                is_measured = ~is_hidden if is_measured is None else is_measured & ~is_hidden
        box = block.box and block.box.counted_from(block.slices.start)
        return BlockScan(scanner, projections, self._survey, is_measured, plane, metal, box)

    def _measured(self, rows: range, views: range | None) -> Mask | None:
        is_measured = self.scan.measured(rows, views)
        return is_measured if is_measured is not None and self._takes_weights else None

    @cached_property
    def _takes_weights(self) -> bool:
        if not (self._is_direct or self._can_weigh):
            text = "this model cannot leave out unmeasured rays, so it takes stand-ins for them"
            self.scan.notify(note("stand-ins-used", text))
        return self._can_weigh and not self._is_direct

    def _surveyed(self, line: int) -> list[Floats]:
        run, row = divmod(line, len(self.scan))
        views = self.reader.runs[run][: geometry_of(self.scan.scanner).run_views]
        values = self.reader.read_one(line)[: len(views)]
        is_measured = self._measured(range(row, row + 1), views)
        return [values, np.ones_like(values) * (is_measured is None or is_measured[0])]

    def keep(self, block: Block, solved: Floats | None) -> Floats:
        """The block's part of the output. It is 0 where no ray meets it, and nothing was solved."""
        columns, rows = self.region
        if solved is None:
            return np.zeros((len(block.numbers), len(rows), len(columns)), np.float32)
        border = (self.scan.scanner.image_size - self.scan.output_scanner.image_size) // 2
        row, column = block.box.corner if block.box else (0, 0)
        solved = solved[:, border + rows.start - row :, border + columns.start - column :]
        return block.pick(solved[:, : len(rows), : len(columns)])

    def measured(self, values: np.ndarray) -> np.ndarray:
        """Without the cells that extrapolation added."""
        return values[..., self.scan.added_cells :][..., : self.scan.output_scanner.detector_cells]

    def sample(self) -> Block:
        """A thin block with much signal. Near the orbit's plane, a slab also costs the least."""
        scanner, overview = self.scan.scanner, self.overview
        if not overview:
            return self._strongest_slice()
        enough = ENOUGH_SIGNAL * overview.energies[overview.strongest]

        def rank(slab: Block) -> tuple[float, float]:
            number = slab.numbers[len(slab.numbers) // 2]
            rows, views = geometry_of(scanner).region_for(range(number, number + 1), 0)
            runs = self.reader.runs_in(views)
            lines = (line for run in runs for line in self.reader.lines(rows, run))
            energy = max((overview.energies.get(line, 0) for line in lines), default=0)
            return -min(energy, enough), abs(number - orbit_slice(scanner))

        return min((slab for slab in self._thinnest if slab.rows), key=rank)

    def _strongest_slice(self) -> Block:
        places = np.linspace(0, len(self.scan), 2 * _CANDIDATE_SLICES + 1)[1::2]
        sinograms = ((row, self.reader.read_one(row)) for row in sorted({*map(int, places)}))
        signals = {row: np.abs(one).sum(dtype=np.float64) for row, one in sinograms}
        if not (usable := [row for row, signal in signals.items() if 0 < signal < np.inf]):
            raise InputError(
                "--strength auto found no slice with an object in it. Give the strength as a "
                "number, or choose slices that show the object."
            )
        return chunk(max(usable, key=signals.__getitem__))

    def _plan_slabs(self, budget: Budget) -> None:
        """It reads every row once, to find the object's length, scale and noise."""
        scan, rows = self.scan, self.rows
        if not rows:
            raise InputError(
                "no ray meets the slices that were asked for. Check --slices, center_offset_rows, "
                "center_offset_slices and slice_mm."
            )
        overview = self.overview = self.reader.overview(rows, self.views, budget.rows_at_once)
        surveyed = np.take(
            [*overview.energies], survey_rows(np.array([*overview.energies.values()]))
        )
        self._survey = np.array([self._surveyed(int(line)) for line in surveyed])
        if self.metal:
            plane = geometry_of(scan.scanner).typical_plane
            self._survey[:, 0] = self.metal.take_survey(plane, self._survey[:, 0])
        scan.report_repairs()
        with scan.clock.step("plan"):
            extent = range(scan.scanner.image_slices)
            if not self._is_direct:
                extent = slices_for_shadows(with_rows(scan.scanner, rows), overview.shadows)
            self._thinnest = [slab.within(extent) for slab in self._thinnest]
            for message in unmeasured_notes(scan, overview.shadows, self._is_direct):
                scan.notify(message)
            self.blocks = budget.join(self._thinnest, scan.notify)
        if factors := [block.box.factor for block in self.blocks if block.box]:
            scan.notify(box_note(max(factors)))
