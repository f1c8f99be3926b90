"""A cone beam's volume, whole or in overlapping slabs. `chunks` is its counterpart for a stack."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import orbit_row, orbit_slice, rows_per_slice, with_rows
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.runtime.checks.unmeasured import unmeasured_notes
from ihqsp.runtime.estimate.long_object import rows_with_matter, slices_for_shadows
from ihqsp.runtime.estimate.survey import survey_rows
from ihqsp.runtime.jobs.frame_check import FrameCheck
from ihqsp.runtime.jobs.memory import Budget
from ihqsp.runtime.jobs.overview import RowReader, take_overview
from ihqsp.runtime.jobs.parts import Findings, Gatherer
from ihqsp.runtime.jobs.slab_budget import SlabBudget
from ihqsp.runtime.jobs.slab_plan import Slab, slabs_after, span, thinnest_slabs
from ihqsp.runtime.jobs.spool import partial_path
from ihqsp.runtime.jobs.strength import choose_cone_strength
from ihqsp.runtime.jobs.uncertainty import slab_uncertainty
from ihqsp.runtime.jobs.workers import SlabScan, Workers
from ihqsp.runtime.methods import is_direct
from ihqsp.runtime.options import Options
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.write.images import Slices

_SLOW_TO_READ_RAYS = 2**28
_SAMPLE_SHARE = 0.25  # of the strongest row's energy


class Slabs:
    is_all_blank = False

    def __init__(
        self, scan: Scan, options: Options, workers: Workers, budget: Budget, has_file: bool
    ) -> None:
        """Read the scan once, and plan. A job that cannot fit is refused here."""
        self._scan, self._options = scan, options
        scanner, direct = scan.scanner, is_direct(options.method)
        thinnest = thinnest_slabs(scanner, scan.output_scanner, scan.slice_numbers, direct)
        if not (rows := span(*(slab.rows for slab in thinnest))):
            raise InputError(
                "no ray meets the slices that were asked for. Check --slices, center_offset_rows, "
                "center_offset_slices and slice_mm."
            )
        in_memory = (not has_file) + (options.uncertainty is True)
        room = SlabBudget(scan, options, budget, workers, in_memory)
        extent = range(scanner.image_slices)
        if options.backend == "auto" and (problem := room.gpu_problem(thinnest)):
            scan.notify(f"warning: auto chose the cpu backend: {problem}")
            room = SlabBudget(scan, options, budget, workers.with_options(backend="cpu"), in_memory)
        self.placement = room.placement
        # So that `auto` does not choose anew for each slab.
        self._workers = workers.with_options(backend=room.placement.backend)
        if len(rows) * scanner.views * scanner.detector_cells > _SLOW_TO_READ_RAYS:
            room.require([slab.within(extent) for slab in thinnest])

        self._reader = RowReader(scan)
        overview = self._overview = take_overview(scan, self._reader, rows, room.rows_at_once)
        self._survey = self._reader.read_apart([rows[k] for k in survey_rows(overview.energies)])
        self.identity: dict[str, Any] = {"input data": overview.checksum}
        scan.report_repairs()
        with scan.clock.step("plan"):
            if not direct:
                extent = slices_for_shadows(with_rows(scanner, rows), overview.shadows)
            thinnest = [slab.within(extent) for slab in thinnest]
            lit = rows_with_matter(overview.shadows)
            for note in unmeasured_notes(scan, rows[lit.start : lit.stop]):
                scan.notify(note)
            self._slabs = room.join(thinnest)
            self._most_in_flight = room.most_in_flight(self._slabs)
            self._sample = min((slab for slab in thinnest if slab.rows), key=self._sample_rank)
        self._check = FrameCheck(scan, options, overview, self._reader)

    def is_job(self, output: Path) -> bool:
        return len(self._slabs) > 1 or partial_path(output).exists()

    def choose_strength(self) -> float:
        sample, scan = self._sample, self._scan
        strength = choose_cone_strength(
            scan, self._workers, self._scan_of(sample), sample, self._options.threads
        )
        self._workers = self._workers.with_options(strength=strength)
        return strength

    def replay(self, spool: Any, checksums: list[int]) -> None:
        """`identity` vouches for the data, whatever slabs the earlier run had."""

    def reconstruct(self, volume: Gatherer) -> Findings:
        def solve(slabs: Sequence[Slab]) -> Iterator[Floats]:
            solved = self._workers.solve(map(self._scan_of, slabs), self._most_in_flight)
            for slab in slabs:
                yield self._checked(slab, *next(solved))

        self._gather(volume, solve)
        if not self._check.has_seen:  # an earlier run finished every slab
            next(solve([self._sample]))
        with self._scan.clock.step("check"):
            return Findings(self._check.finish(), None, [])

    def add_uncertainty(self, volume: Gatherer) -> None:
        self._gather(volume, lambda slabs: map(self._uncertainty_of, slabs))

    def draw_report(self, path: Path, slices: Slices) -> None:
        from ihqsp.runtime.write.cuts import cuts_of
        from ihqsp.runtime.write.report import write_volume_report  # loads Pillow

        scan, sample = self._scan, self._sample
        middle = len(sample.numbers) // 2
        spread = self._uncertainty_of(sample)[middle].copy()
        with scan.clock.step("report"):
            result = cuts_of(slices, scan.slice_numbers, sample.numbers[middle])
        fdk = cuts_of(self._fdk_slices(), scan.slice_numbers, *result.at)
        with scan.clock.step("report"):
            frames = self._check.frames()
            write_volume_report(path, scan.output_scanner, result, fdk, *frames, spread)

    def _gather(
        self, volume: Gatherer, compute: Callable[[Sequence[Slab]], Iterator[Floats]]
    ) -> None:
        """No array of a slab outlives its turn, or the next solve would have less room."""
        slabs = slabs_after(self._slabs, volume.slices_done)
        computed = compute([slab for slab in slabs if slab.rows])
        shape = self._scan.output_scanner.image_shape[1:]
        for slab in slabs:
            slices = next(computed) if slab.rows else np.zeros((len(slab.numbers), *shape), "f")
            with self._scan.clock.step("write"):
                volume.append(self._survey, slices)
            del slices

    def _scan_of(self, slab: Slab) -> SlabScan:
        scanner = slab.part_of(self._scan.scanner)
        projections = self._reader.read(slab.rows)
        self._scan.release_memory()
        return SlabScan(scanner, projections, self._survey)

    def _checked(self, slab: Slab, measured: SlabScan, volume: Floats) -> Floats:
        slices = slab.pick(self._scan.crop(volume))
        with self._scan.clock.step("check"):
            self._check.see(slab, measured.projections, volume)
        return slices

    def _uncertainty_of(self, slab: Slab) -> Floats:
        def pick(volume: Floats) -> Floats:
            return slab.pick(self._scan.crop(volume))

        return slab_uncertainty(self._workers, self._scan_of(slab), pick, self._most_in_flight)

    def _fdk_slices(self) -> Iterator[Floats]:
        scan = self._scan
        for slab in self._slabs:
            if not slab.rows:
                yield from np.zeros((len(slab.numbers), *scan.output_scanner.image_shape[1:]), "f")
                continue
            slab = slab.within(range(min(slab.numbers), max(slab.numbers) + 1))
            scanner, projections, _ = self._scan_of(slab)
            with scan.clock.step("report"):
                volume = Projector(scanner, self._options.threads).fbp(projections)
            yield from slab.pick(scan.crop(volume))

    def _sample_rank(self, slab: Slab) -> tuple[float, float]:
        """The best sample has much signal. Near the orbit's plane, it also costs the least."""
        scanner = self._scan.scanner
        height = slab.numbers[len(slab.numbers) // 2] - orbit_slice(scanner)
        row = round(orbit_row(scanner) + height * rows_per_slice(scanner))
        return -min(self._overview.energy_share(row), _SAMPLE_SHARE), abs(height)
