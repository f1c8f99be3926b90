"""One scan, from its file to its output, a chunk at a time."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.runtime.checks.spot_check import Sample, SpotCheck
from ihqsp.runtime.profiling import Recorder
from ihqsp.runtime.read.source import Notify
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.workers import Stack, Workers, finite_slices, slices_per_chunk
from ihqsp.runtime.write.formats import write_images
from ihqsp.runtime.write.images import Images, Slices

if TYPE_CHECKING:
    from ihqsp.runtime.jobs.spool import Spool

MOST_NUMBERS_LISTED = 50


@dataclass(frozen=True)
class Output:
    path: Path
    format: str
    water_per_mm: float | None = None
    window: tuple[float, float] | None = None
    slice_spacing_mm: float | None = None


class Job:
    def __init__(
        self,
        scan: Scan,
        output: Output,
        workers: Workers,
        recorder: Recorder,
        notify: Notify,
        threads: int | None,
    ) -> None:
        self._scan, self._output, self._workers = scan, output, workers
        self._step, self._notify = recorder.step, notify
        self._chunk_slices = slices_per_chunk(scan.scanner)
        self._fit = SpotCheck(scan, self._reconstruct_one, notify, threads)
        self.unusable: list[int] = []  # slice numbers

    def run(self, identity: Callable[[], dict[str, Any]], resume: bool) -> Sample:
        """Write the output, and return the slice whose residual speaks for it.

        A scan of one chunk is never resumed, so it does not pay for working out its `identity`.
        """
        if self._scan.slice_count > self._chunk_slices:
            return self._run_through_spool(identity(), resume)
        ((_, images),) = self._reconstruct_from(0)
        sample = self._conclude()
        with self._step("write"):
            write_images(self._output.path, self._described(images), self._output.format)
        return sample

    def _run_through_spool(self, identity: dict[str, Any], resume: bool) -> Sample:
        from ihqsp.runtime.jobs.spool import Spool

        scan, output = self._scan, self._output
        with Spool(output.path, (scan.slice_count, *scan.output_scanner.image_shape)) as spool:
            self._begin(spool, identity, resume)
            try:
                self._fill(spool)
                if len(self.unusable) == scan.slice_count:
                    spool.discard()
                sample = self._conclude()
                with self._step("write"):
                    if output.format == "npy" and output.water_per_mm is None:
                        spool.become_npy()
                    else:
                        write_images(output.path, self._described(spool), output.format)
                    spool.discard()
            except BaseException:
                if spool.slices_done and spool.path.exists():
                    self._notify(
                        f"{spool.slices_done} of {scan.slice_count} slices are kept in "
                        f"{spool.path}. Run the same command with --resume to finish."
                    )
                raise
        return sample

    def _begin(self, spool: "Spool", identity: dict[str, Any], resume: bool) -> None:
        from ihqsp.runtime.jobs.spool import START_AGAIN, crc

        if not resume or spool.is_empty():
            if resume:
                self._notify(f"nothing of {self._output.path} was kept, so it starts afresh")
            elif not spool.is_empty():
                self._notify(f"without --resume, the unfinished {spool.path} is replaced")
            spool.start(identity)
            return
        checksums = spool.resume(identity)
        self._notify(f"resuming after {spool.slices_done} of {self._scan.slice_count} slices")
        # A file can change and keep its size and date, so the data themselves are compared.
        starts = range(0, spool.slices_done, self._chunk_slices)
        for start, checksum in zip(starts, checksums, strict=True):
            sinograms = self._prepared(start)
            if crc(sinograms) != checksum:
                raise InputError(
                    f"cannot resume {self._output.path}: the input's data have changed since it "
                    f"was begun. {START_AGAIN}"
                )
            with self._step("check"):
                for index, sinogram in enumerate(sinograms, start):
                    self._note_slice(index, not spool.is_blank(index), sinogram, None)

    def _fill(self, spool: "Spool") -> None:
        with self._step("import"):
            from tqdm import tqdm

        with tqdm(
            desc=self._output.path.name,
            total=self._scan.slice_count,
            initial=spool.slices_done,
            unit="slice",
            mininterval=0.2 if sys.stderr.isatty() else 10,  # a log needs few updates
        ) as progress:
            for sinograms, images in self._reconstruct_from(spool.slices_done):
                with self._step("write"):
                    spool.append(sinograms, images)
                progress.update(len(images))

    def _prepared(self, start: int) -> Stack:
        with self._step("read"):
            raw = self._scan.read(start, min(start + self._chunk_slices, self._scan.slice_count))
        with self._step("prepare"):
            return self._scan.prepare(raw)

    def _reconstruct_from(self, first: int) -> Iterator[tuple[Stack, Stack]]:
        starts = range(first, self._scan.slice_count, self._chunk_slices)
        results = self._workers.map(self._scan.scanner, map(self._prepared, starts))
        for start, (sinograms, images) in zip(starts, results, strict=True):
            with self._step("check"):
                for row, is_usable in enumerate(finite_slices(images)):
                    self._note_slice(start + row, is_usable, sinograms[row], images[row])
            yield sinograms, self._scan.crop(images)

    def _reconstruct_one(self, sinogram: Stack) -> Stack:
        ((_, images),) = self._workers.map(self._scan.scanner, [sinogram[None]])
        return images[0]

    def _note_slice(
        self, index: int, is_usable: bool, sinogram: Stack, image: Stack | None
    ) -> None:
        if is_usable:
            self._fit.see(index, sinogram, image)
        else:
            self.unusable.append(self._scan.slice_numbers[index])

    def _conclude(self) -> Sample:
        for line in self._scan.summary():
            self._notify(line)
        with self._step("check"):
            sample = self._fit.finish()
        if sample is None:
            raise InputError(
                "no slice can be reconstructed: each is mostly NaN or infinite, or too large for "
                "32-bit numbers. Check that the right array and type were read."
            )
        if self.unusable:
            self._notify(_unusable_warning(self.unusable))
        water = self._output.water_per_mm
        if water and sample.image is not None and 0 < sample.image.max() < water / 2:
            self._notify(
                f"warning: nothing in the image is half as dense as --water {water:g}; its densest "
                f"is {sample.image.max():.3g}. Is that value per cm? It must be per mm."
            )
        return sample

    def _described(self, slices: Slices) -> Images:
        scan, output = self._scan, self._output
        pixel_mm = scan.output_scanner.pixel_mm
        spacing_mm = output.slice_spacing_mm or scan.slice_spacing_mm
        if scan.slice_count > 1 and output.format not in ("npy", "png"):
            steps = np.unique(np.abs(np.diff(scan.slice_numbers)))
            if len(steps) > 1:
                self._notify("warning: the chosen slices are uneven, but are written evenly spaced")
            if spacing_mm is None:
                spacing_mm = pixel_mm * max(int(steps[0]), 1)  # a slice may be chosen twice
                self._notify(
                    f"the input does not say how far apart its slices are: {spacing_mm:.4g} mm is "
                    "assumed. Set it with --slice-spacing."
                )
        return Images(
            slices,
            pixel_mm,
            spacing_mm or pixel_mm,
            scan.is_stack,
            output.water_per_mm,
            output.window,
        )


def _unusable_warning(numbers: list[int]) -> str:
    listed = ", ".join(map(str, numbers[:MOST_NUMBERS_LISTED]))
    if len(numbers) > MOST_NUMBERS_LISTED:
        listed += f" and {len(numbers) - MOST_NUMBERS_LISTED} more"
    subject = f"slice {listed} is" if len(numbers) == 1 else f"slices {listed} are"
    return f"warning: {subject} unusable (NaN, infinite or far too large) and left blank, as NaN"
