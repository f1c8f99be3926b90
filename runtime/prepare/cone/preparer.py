"""Prepare the rows of a cone beam, a band at a time.

Each frame is read once for each band. The bands are fixed, so that a row is always the same.
"""

from functools import lru_cache

import numpy as np

from ihqsp.engine.geometry.extent import orbit_row, with_rows
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.advice import Advice
from ihqsp.runtime.estimate.filters import runs
from ihqsp.runtime.estimate.rays import axis_cell
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.prepare import flat_field, gaps, rings
from ihqsp.runtime.prepare.cone import dead_pixels, extrapolation, outliers, roll
from ihqsp.runtime.prepare.cone.frames import Band, Frames
from ihqsp.runtime.prepare.cone.geometry import settle_cone
from ihqsp.runtime.prepare.cone.survey import Survey, survey_frames
from ihqsp.runtime.prepare.dead_pixels import FILLED_VALUES
from ihqsp.runtime.prepare.extrapolation import is_mostly_whole
from ihqsp.runtime.prepare.outliers import REPLACED, replace_outliers
from ihqsp.runtime.prepare.repairs import RepairLog, Repairs
from ihqsp.runtime.read.raw_scan import RawScan
from ihqsp.runtime.scan.plan import choose_grid, keep_views

_BAND_VALUES, _LEAST_BAND_ROWS = 4_000_000, 16
_FILL_ROWS = 4  # beyond a band, from which a dead pixel may be filled
_PROBES = 5
_LEAST_CONTRAST = 0.25  # of the strongest row
_NEAR_AXIS_CELLS = 2
_STRONG_RINGS = "warning: non-uniform detector pixels draw strong rings; try --remove-rings"
_BRIDGED = "warning: interpolated {} rows across a wide gap, so detail at their height may be wrong"


def band_rows(measured: Scanner) -> int:
    rows = max(_BAND_VALUES // (measured.views * measured.detector_cells), _LEAST_BAND_ROWS)
    return rows - rows % extrapolation.KEY_STEP


class ConePreparer:
    is_axis_tilted = False  # the roll is undone instead

    def __init__(self, recording: RawScan, advice: Advice, notify: Notify, clock: Clock) -> None:
        """Settles the geometry from a few rows and a few frames."""
        self._options, self._clock = advice.options, clock
        frames = self._frames = Frames(recording)
        survey = survey_frames(frames, advice.options, notify)
        self._least_spike = survey.least_spike
        in_plane, self.roll_deg = settle_cone(frames, survey, advice, notify)
        in_plane, self.kept_views = keep_views(
            in_plane, survey.is_lost, advice.options.every, notify
        )
        self._panel = _as_cone(in_plane, recording.scanner)
        self._settle_dead_pixels(survey, notify)

        probes = self._probes(survey)
        if not advice.options.remove_rings:
            are_striped = [rings.has_strong_rings(one, self._axis(row)) for row, one in probes]
            if 2 * sum(are_striped) > len(are_striped):  # one outer row may only look so
                notify(_STRONG_RINGS)
        sinograms = [sinogram for _, sinogram in probes]
        grid = choose_grid(in_plane, sinograms, advice, notify)
        self._wide, self._peak = grid.scanner, grid.peak
        self._is_fine = all(map(is_mostly_whole, sinograms))
        self.output_scanner = self._panel
        if len(self._rows) < frames.rows:
            self.output_scanner = with_rows(self._panel, self._rows)
        self.scanner = _as_cone(grid.scanner, self.output_scanner)

        self._band_rows = band_rows(self.output_scanner)
        self._band = lru_cache(2)(self._prepare_band)
        self.repairs = RepairLog(frames.rows)

    def prepare(self, rows: range) -> Floats:
        prepared = np.empty((len(rows), *self._wide.sinogram_shape), np.float32)
        for sinogram, row in zip(prepared, rows, strict=True):
            start = self._rows[row] - self._rows[row] % self._band_rows
            sinogram[:] = self._band(start)[self._rows[row] - max(start, self._rows.start)]
        return prepared

    def close(self) -> None:
        self._band.cache_clear()

    def _axis(self, row: float | np.ndarray) -> float:
        """The cell that the axis falls on, as the frames were recorded."""
        panel = self._panel
        slope = np.tan(np.radians(self.roll_deg)) * panel.row_mm / panel.cell_mm
        return axis_cell(panel) + slope * (row - orbit_row(panel))

    def _settle_dead_pixels(self, survey: Survey, notify: Notify) -> None:
        frames = self._frames
        from_axis = np.arange(frames.cells) - self._axis(np.arange(frames.rows)[:, None])
        frames.is_dead |= survey.is_steady_spike & (np.abs(from_axis) > _NEAR_AXIS_CELLS)
        first, last = np.flatnonzero(~frames.is_dead.all(1))[[0, -1]]
        self._rows = range(int(first), int(last) + 1)
        if unused := frames.rows - len(self._rows):
            notify(
                f"left out {unused} dead row{'s' * (unused > 1)} at the ends of the detector, and "
                f"kept rows {first} to {last}"
            )
        is_dead = frames.is_dead[first : last + 1]
        if is_dead.any():
            notify(dead_pixels.describe(is_dead))
        _, starts, stops = runs(np.asarray(is_dead.all(1)))
        self._fill_rows = _FILL_ROWS + int(np.max(stops - starts, initial=0))

    def _probes(self, survey: Survey) -> list[tuple[int, Floats]]:
        """Rows across the object, and its widest ones."""
        contrasts = survey.contrasts * ~self._frames.is_dead.all(1)
        held = np.flatnonzero(contrasts >= _LEAST_CONTRAST * contrasts.max())
        spread = held[np.linspace(0, len(held) - 1, _PROBES + 2)[1:-1].round().astype(int)]
        probes = []
        for row in sorted({*spread.tolist(), *survey.widest_rows, int(contrasts.argmax())}):
            row = min(max(row, self._rows[0]), self._rows[-1])
            has_dead = self._frames.is_dead[row].any()
            rows = self._around(range(row, row + 1), self._fill_rows * has_dead)
            sinogram = self._read(rows).values[row - rows.start].copy()
            if not self._options.no_repair:
                replace_outliers(sinogram, self._panel.view_angles_deg)
            probes.append((row, sinogram))
        return probes

    def _around(self, rows: range, margin: int) -> range:
        start, stop = rows.start - margin, rows.stop + margin
        return range(max(start, self._rows.start), min(stop, self._rows.stop))

    def _read(self, rows: range) -> Band:
        """Of the views that are kept."""
        kept, every = self.kept_views, self._options.every
        with self._clock.step("read"):
            signal = self._frames.signal(rows, slice(0, kept[-1] + 1, every))
        with self._clock.step("prepare"):
            signal = signal if signal.shape[1] == len(kept) else signal.take(kept // every, 1)
            return self._frames.corrected(signal, rows, self._frames.offsets[kept])

    def _prepare_band(self, start: int) -> Floats:
        """Every correction, in order. Each needs some rows beyond those that it gives."""
        own, panel = self._around(range(start, start + self._band_rows), 0), self._panel
        is_widened = self._wide.detector_cells > panel.detector_cells
        upright = self._around(own, extrapolation.MARGIN_ROWS * is_widened)
        repaired = self._around(upright, roll.margin_rows(panel, self.roll_deg))
        rows = self._around(repaired, max(outliers.margin_rows(panel, repaired), self._fill_rows))
        band, repairs = self._read(rows), Repairs()
        with self._clock.step("prepare"):
            counted = _within(own, rows)
            repairs[flat_field.FLOORED] = int(band.floored[counted].sum())
            repairs[FILLED_VALUES] = int(band.filled[counted].sum())
            if not self._options.no_repair:
                settings = with_rows(panel, rows), self.roll_deg, self._least_spike
                replaced = outliers.replace_outliers(band.values, *settings)
                repairs[REPLACED] = int(replaced[counted].sum())
            for row in repaired:
                self._repair_row(band, row - rows.start, row, repairs if row in own else Repairs())
            self.repairs.add(own.start, repairs, [])
            values = band.values[_within(repaired, rows)]
            if self.roll_deg:
                roll.unroll(values, with_rows(panel, repaired), self.roll_deg)
            if not is_widened:
                return values[_within(own, repaired)]
            values = values[_within(upright, repaired)]
            return extrapolation.extrapolate_rows(
                self._wide, values, upright, own, self._peak, self._is_fine
            )

    def _repair_row(self, band: Band, index: int, row: int, repairs: Repairs) -> None:
        sinogram = band.values[index]
        if self._options.remove_rings:
            sinogram[:] = rings.remove_rings(sinogram, self._axis(row))
        if band.is_gap is None:
            return
        is_gap = band.is_gap[index]
        if is_gap.all(1).any():
            repairs[_BRIDGED] += 1
        elif is_gap.any() and np.abs(sinogram).max() > gaps.MATTER_SHARE * self._peak:
            own = Repairs()
            sinogram[:] = gaps.fill_gaps(self._wide, sinogram, is_gap, own, seed=row)
            repairs.update({line.replace("slices", "rows"): count for line, count in own.items()})


def _within(part: range, rows: range) -> slice:
    return slice(part.start - rows.start, part.stop - rows.start)


def _as_cone(in_plane: Scanner, cone: Scanner) -> Scanner:
    return Scanner(**cone.model_dump() | in_plane.model_dump(exclude={"beam"}))
