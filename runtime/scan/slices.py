"""Prepare a stack of 2D scans, each slice on its own."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate import truncation
from ihqsp.runtime.estimate.advice import Advice
from ihqsp.runtime.estimate.axis import shift_cells
from ihqsp.runtime.estimate.rays import axis_cell, with_axis
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.prepare import dead_pixels, gaps, rings
from ihqsp.runtime.prepare.line_integrals import to_line_integrals
from ihqsp.runtime.prepare.repairs import RepairLog
from ihqsp.runtime.read.raw_scan import RawScan
from ihqsp.runtime.scan.plan import make_plan
from ihqsp.runtime.scan.probes import probe


class SlicePreparer:
    roll_deg = 0.0

    def __init__(self, recording: RawScan, advice: Advice, notify: Notify, clock: Clock) -> None:
        """Settles the geometry from a few of the slices."""
        self._recording, self._options, self._clock = recording, advice.options, clock
        probes = probe(recording, advice.options, notify)
        plan = self._plan = make_plan(probes, recording.rows, advice, notify)
        self.scanner, self.output_scanner = plan.scanner, plan.output_scanner
        self.kept_views, self.is_axis_tilted = plan.kept_views, bool(plan.axis.cells_per_row)
        self.repairs = RepairLog(len(recording.rows))

    def prepare(self, rows: range) -> Floats:
        with self._clock.step("read"):
            recorded = self._recording.read(rows)
        with self._clock.step("prepare"):
            sinograms = np.empty((len(rows), *self.scanner.sinogram_shape), np.float32)
            for sinogram, index, values in zip(sinograms, rows, recorded, strict=True):
                sinogram[:] = self._prepare_slice(index, values)
        return sinograms

    def close(self) -> None:
        """It keeps no slices."""

    def _prepare_slice(self, index: int, recorded: NDArray[Any]) -> Floats | float:
        """Every correction of one slice, in order."""
        plan, kept = self._plan, self._plan.kept_views
        found = to_line_integrals(self._recording, index, recorded, self._options.no_repair)
        if found is None or found.is_lost[kept].mean() > dead_pixels.MOST_MISSING:
            return np.nan
        sinogram, repairs = found.sinogram, found.repairs
        axis = plan.axis.at(self._recording.rows[index])
        shift = plan.axis.cell - axis  # 0 unless the axis is tilted
        scanner = (
            with_axis(self.scanner, axis_cell(self.scanner) - shift) if shift else self.scanner
        )
        if self._options.remove_rings:
            sinogram = rings.remove_rings(sinogram, axis)
        else:
            repairs[rings.STRONG] = rings.has_strong_rings(sinogram, axis)
        sinogram = gaps.fill_gaps(scanner, sinogram[kept], found.is_missing[kept], repairs)
        repairs[dead_pixels.FILLED_VIEWS] = int(found.is_lost[kept].sum())
        cells = self.output_scanner.detector_cells
        is_widened = scanner.detector_cells > cells
        if not plan.is_truncated and index not in plan.checked:
            measured = scanner.replace(detector_cells=cells) if is_widened else scanner
            repairs[truncation.TOO_WIDE] = truncation.is_too_wide(measured, sinogram, plan.peak)
        self.repairs.add(index, repairs, found.dead_cells)
        if is_widened:
            from ihqsp.runtime.prepare.extrapolation import extrapolate

            sinogram = extrapolate(scanner, sinogram)
        return shift_cells(sinogram, shift) if shift else sinogram
