"""A scan on disk, opened, checked and ready to be read in chunks."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.checks.cone_angle import cone_message
from ihqsp.runtime.prepare import truncation
from ihqsp.runtime.prepare.dead_pixels import MOST_MISSING
from ihqsp.runtime.prepare.plan import make_plan
from ihqsp.runtime.prepare.rays import Floats, axis_cell
from ihqsp.runtime.prepare.repairs import RepairLog
from ihqsp.runtime.probes import clean_recorded, probe
from ihqsp.runtime.read.recording import Recording, open_recording
from ihqsp.runtime.read.source import Notify
from ihqsp.runtime.scan_options import ScanOptions


class RawChunk(NamedTuple):
    start: int
    values: NDArray[Any]


class Scan:
    """Made by `open_scan`, and used from one thread."""

    def __init__(
        self, recording: Recording, options: ScanOptions, resources: ExitStack, notify: Notify
    ) -> None:
        self._recording, self._options = recording, options
        self._is_counts, probes = probe(recording, options, notify)
        self._plan = make_plan(recording.scanner, probes, options, notify)
        self._tally = RepairLog(len(recording.rows))
        self.scanner = self._plan.working_scanner  # what `prepare` gives line integrals for
        self.output_scanner = self._plan.output_scanner  # what `crop` gives images for
        self.added_cells = (self.scanner.detector_cells - self.output_scanner.detector_cells) // 2
        self.is_stack = recording.is_stack
        self.slice_numbers = recording.rows
        self.slice_count = len(recording.rows)
        self.source_paths = recording.paths
        self.slice_spacing_mm: float | None = None
        if recording.rows_share_detector and recording.row_count > 1:
            steps = set(np.abs(np.diff(recording.rows)).tolist()) or {1}
            if len(steps) == 1 and steps != {0}:
                row_mm = self.scanner.cell_mm / self.scanner.magnification
                self.slice_spacing_mm = steps.pop() * row_mm
        if message := cone_message(
            self.output_scanner, recording.rows, recording.row_count, recording.rows_share_detector
        ):
            notify(message)
        self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def read(self, start: int, stop: int) -> RawChunk:
        """Selected slices from start up to stop, as they are stored."""
        return RawChunk(start, self._recording.read(start, stop))

    def prepare(self, chunk: RawChunk) -> Floats:
        """Line integrals [slices, views, cells]. A slice that cannot be used is all NaN."""
        sinograms = np.empty((len(chunk.values), *self.scanner.sinogram_shape), np.float32)
        for row, recorded in enumerate(chunk.values):
            sinograms[row] = self._prepare_slice(chunk.start + row, recorded)
        return sinograms

    def crop(self, images: Floats) -> Floats:
        """From the working grid to the one that was asked for."""
        border = (self.scanner.image_size - self.output_scanner.image_size) // 2
        return images[..., border:-border, border:-border] if border else images

    def summary(self) -> list[str]:
        """What was repaired in the slices prepared so far."""
        return self._tally.lines()

    def _prepare_slice(self, index: int, recorded: NDArray[Any]) -> Floats | float:
        clean = clean_recorded(self._recording, index, recorded, self._is_counts)
        plan = self._plan
        if clean is None or clean.is_lost[plan.kept_views].mean() > MOST_MISSING:
            return np.nan
        sinogram = clean.sinogram
        if self._options.remove_rings:
            from ihqsp.runtime.prepare.rings import remove_rings

            sinogram = remove_rings(sinogram, axis_cell(self.output_scanner))
        sinogram = sinogram[plan.kept_views]
        clean.repairs.counts["views"] = int(clean.is_lost[plan.kept_views].sum())
        if not plan.is_cut and index not in plan.checked:
            clean.repairs.counts["too_wide"] = any(
                is_too_wide(self.scanner, sinogram, plan.peak)
                for is_too_wide in (truncation.exceeds_image, truncation.needs_extrapolation)
            )
        self._tally.add(index, clean.repairs)
        if self.added_cells:
            from ihqsp.runtime.prepare.extrapolation import extend

            return extend(self.scanner, sinogram)
        return sinogram


def open_scan(path: str | Path, options: ScanOptions, notify: Notify) -> Scan:
    """Do every quick check, and settle the geometry from a few of the slices."""
    if options.line_integrals and (options.intensity or options.flat or options.dark):
        raise InputError("--line-integrals contradicts --intensity, --flat and --dark; choose one")
    with ExitStack() as resources:
        recording = open_recording(Path(path), options, resources, notify)
        return Scan(recording, options, resources, notify)
