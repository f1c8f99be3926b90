"""A stack of independent slices, a chunk at a time. `slabs` is its counterpart for a cone beam."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.jobs.parts import Findings, Gatherer
from ihqsp.runtime.jobs.spot_check import SpotCheck
from ihqsp.runtime.jobs.strength import choose_strength
from ihqsp.runtime.jobs.uncertainty import uncertainty_maps
from ihqsp.runtime.jobs.workers import Workers, slices_per_chunk
from ihqsp.runtime.options import Options
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.write.images import Slices


class Chunks:
    def __init__(self, scan: Scan, options: Options, workers: Workers) -> None:
        self._scan, self._options, self._workers = scan, options, workers
        self._size = slices_per_chunk(scan.scanner)
        self._check = SpotCheck(scan, workers, options)
        self.placement = workers.load(scan.scanner)
        self.identity: dict[str, Any] = {}
        if options.memory:
            scan.notify("--memory is only for a cone beam; other scans go a few slices at a time")

    def is_job(self, output: Path) -> bool:
        return len(self._scan) > self._size

    @property
    def is_all_blank(self) -> bool:
        return len(self._check.blank_slices) == len(self._scan)

    def choose_strength(self) -> float:
        strength = choose_strength(self._scan, self._workers, self._options.threads)
        self._workers = self._workers.with_options(strength=strength)
        self._check = SpotCheck(self._scan, self._workers, self._options)
        return strength

    def replay(self, spool: Any, checksums: list[int]) -> None:
        """A file can change and keep its size and date, so the data themselves are compared."""
        chunks = zip(self._chunks(0, spool.slices_done), checksums, strict=True)
        for place, (sinograms, checksum) in enumerate(chunks):
            spool.require_same(sinograms, checksum)
            with self._scan.clock.step("check"):
                for index, sinogram in enumerate(sinograms, place * self._size):
                    self._check.see_slice(sinogram, None, spool.is_blank(index))

    def reconstruct(self, volume: Gatherer) -> Findings:
        scan, step = self._scan, self._scan.clock.step
        for sinograms, images in self._workers.map(scan.scanner, self._chunks(volume.slices_done)):
            with step("check"):
                self._check.see(sinograms, images)
            with step("write"):
                volume.append(sinograms, scan.crop(images))
        scan.report_repairs()
        with step("check"):
            sample = self._sample = self._check.finish()
        findings = Findings(sample.residual or 0.0, sample.number, self._check.blank_slices)
        self._check = SpotCheck(scan, self._workers, self._options)  # for the uncertainty's job
        return findings

    def add_uncertainty(self, volume: Gatherer) -> None:
        scan = self._scan
        for sinograms in self._chunks(volume.slices_done):
            spread = uncertainty_maps(self._workers, scan.scanner, sinograms)
            volume.append(sinograms, scan.crop(spread))

    def draw_report(self, path: Path, slices: Slices) -> None:
        scan, sample = self._scan, self._sample
        (spread,) = uncertainty_maps(self._workers, scan.scanner, sample.sinogram[None])
        with scan.clock.step("report"):
            from ihqsp.runtime.write.report import write_report  # loads Pillow

            drawn = sample.sinogram, sample.image, spread
            write_report(path, scan.scanner, *drawn, scan.added_cells, self._options.threads)

    def _chunks(self, first: int, stop: int | None = None) -> Iterator[Floats]:
        todo, size = range(len(self._scan))[first:stop], self._size
        return (self._scan.prepare(todo[at : at + size]) for at in range(0, len(todo), size))
