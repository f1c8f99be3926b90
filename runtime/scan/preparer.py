"""Read a band of rows with its margin, and correct it. A stack's slice is a band with no margin.

A cone beam's bands are fixed, so that a row is always the same. Each reads every frame once,
or in a long scan, every frame of one run of views.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.geometry.extent import orbit_row, with_rows, with_views
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats
from ihqsp.engine.progress import part
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.checks import raw_counts, residual
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.filters import Mask
from ihqsp.runtime.estimate.geometry import settle_geometry
from ihqsp.runtime.estimate.hardening import linearised
from ihqsp.runtime.estimate.misfit import Fit
from ihqsp.runtime.estimate.nominal import NominalGeometry
from ihqsp.runtime.estimate.rays import axis_cell, with_axis
from ihqsp.runtime.estimate.truncation import is_too_wide
from ihqsp.runtime.estimate.views import keep_views
from ihqsp.runtime.messages import Notify, warning
from ihqsp.runtime.prepare import alignment, extrapolation, gaps, rings
from ihqsp.runtime.prepare.interpolation import MOST_DEAD
from ihqsp.runtime.prepare.repairs import RepairLog, Repairs, reworded
from ihqsp.runtime.read.raw_scan import RawScan
from ihqsp.runtime.scan.bands import BAND_VALUES, Band, around
from ihqsp.runtime.scan.grid import choose_grid, with_grid
from ihqsp.runtime.scan.sinograms import Sinograms

if TYPE_CHECKING:
    from ihqsp.runtime.scan.frames import Frames

_LEAST_BAND_ROWS = 16
_BRIDGED = warning(
    "rows-interpolated",
    "{} rows lie in a wide gap, so detail at their height may be wrong",
)
_TOO_WIDE = warning(
    "slices-too-wide",
    "in {} slices the object is wider than the image or the projections are truncated, "
    "which spoils them; reconstruct those slices on their own, or set a wider image",
)


def band_rows(measured: Scanner) -> int:
    """Of a cone beam."""
    row_values = geometry_of(measured).run_views * measured.detector_cells
    rows = max(BAND_VALUES // row_values, _LEAST_BAND_ROWS)
    return rows - rows % extrapolation.KEY_STEP


def _source_type(scanner: Scanner) -> "type[Sinograms] | type[Frames]":
    if not scanner.is_cone:
        return Sinograms
    from ihqsp.runtime.scan.frames import Frames

    return Frames


def _judge(fit: Fit | None, rows: list[int], nominal: NominalGeometry, notify: Notify) -> None:
    if fit and (message := residual.judge_views(fit, nominal)):
        nominal.has_alarm = message.is_warning
        place = f"slice {rows[len(rows) // 2]}: " * (len(rows) > 1)
        notify(reworded(message, message.replace("the views", f"{place}the views", 1)))


class Preparer:
    def __init__(
        self, raw: RawScan, nominal: NominalGeometry, notify: Notify, clock: Clock
    ) -> None:
        """Estimates the geometry from a few samples, and chooses the corrections."""
        self._raw, self._clock, self._options = raw, clock, nominal.options
        raw_counts.check_frames(raw.flat, raw.dark)
        source = self._source = _source_type(raw.scanner)(raw, self._options, notify, clock)
        self._is_2d = isinstance(source, Sinograms)
        fitted = source.samples(nominal.with_flags())
        found = settle_geometry(fitted, nominal, notify, clock)
        is_hardened = bool(self._options.beam_hardening)
        if not is_hardened:
            _judge(found.fit, sorted(fitted), nominal, notify)
        self._panel, self.kept_views = keep_views(
            found.scanner, source.is_lost, self._options, notify
        )
        in_plane = self._panel.in_plane
        self.orbit_row = orbit_row(self._panel)  # before any dead rows are left out
        self._axis, self.roll_deg = found.axis, found.roll_deg
        self.is_axis_tilted = bool(found.axis.cells_per_row and not found.roll_deg)
        samples = source.use(found._replace(scanner=self._panel), self.kept_views, notify)
        if self.is_axis_tilted:
            samples = {
                row: alignment.shift_cells(samples[row], self._shift(row)) for row in samples
            }
        self._grid = choose_grid(self._panel, samples, nominal, notify)
        self.hardening = 0.0
        if is_hardened:
            from ihqsp.runtime.scan.hardening import linearised_fit, settle_hardening

            whole = samples if not self._grid.is_truncated else {}
            settings = self._panel, self._options, notify
            self.hardening = settle_hardening(found.fit, whole, self._grid.peak, *settings)
            _judge(linearised_fit(found.fit, self.hardening), sorted(fitted), nominal, notify)
        self._peak = self._grid.peak * (1 + self.hardening * self._grid.peak)
        self.output_scanner = self._panel
        if len(source.rows) < len(raw.rows):
            self.output_scanner = with_rows(self._panel, source.rows)
        self.scanner = with_grid(self.output_scanner, self._grid.scanner)
        self.runs = geometry_of(self.scanner).runs
        self.repairs = RepairLog(
            len(raw.rows) * len(self.runs), "slices" if self._is_2d else "rows"
        )

        is_widened = self._is_widened = self.scanner.detector_cells > in_plane.detector_cells
        added = (self.scanner.detector_cells - in_plane.detector_cells) // 2
        self._own_cells = slice(added, added + in_plane.detector_cells)
        self._is_fine = is_widened and all(map(extrapolation.is_mostly_whole, samples.values()))
        self._margin = extrapolation.MARGIN_ROWS * is_widened  # rows beyond those of a band
        self._margin += alignment.margin_rows(self._panel, self.roll_deg) if self.roll_deg else 0
        self._bands: dict[tuple[range, int], Floats] = {}  # the last two
        self._gaps: dict[tuple[int, int], NDArray[np.uint8]] = {}  # by row and run: a bit a reading
        self.lacks_rays = is_widened or any(one.missing.any() for one in fitted.values())

    def prepare(self, rows: range, run: int) -> Floats:
        prepared = np.empty(
            (len(rows), len(self.runs[run]), self.scanner.detector_cells), np.float32
        )
        if isinstance(source := self._source, Sinograms):
            with self._clock.step("read"):  # at once, as the file may hold whole frames
                recorded = self._raw.read(rows)
            with self._clock.step("prepare"):
                for sinogram, row, values in zip(prepared, rows, recorded, strict=True):
                    own = range(row, row + 1)
                    sinogram[:] = self._corrected(values[None], own, own, run)[0]
            return prepared
        count, live = band_rows(self.output_scanner), source.rows
        for done, row in enumerate(live[row] for row in rows):
            own = around(range(row - row % count, row - row % count + count), 0, live)
            if (own, run) not in self._bands:
                with (
                    part(done / len(rows), min((done + own.stop - row) / len(rows), 1)),
                    part(0, 0),
                ):
                    band = self._band(source, own, run)
                self._bands = dict([*self._bands.items()][-1:]) | {(own, run): band}
            prepared[done] = self._bands[own, run][row - own.start]
        return prepared

    def measured(self, rows: Sequence[int], views: range | None = None) -> Mask | None:
        """Which rays of these prepared rows count. None if all do."""
        views = views or range(self.scanner.views)
        gaps = {
            (at, run): bits
            for at, row in enumerate(rows)
            for number, run in enumerate(self.runs)
            if run.start < views.stop and views.start < run.stop
            if (bits := self._gaps.get((self._source.rows[row], number))) is not None
        }
        if not (self._is_widened or gaps):
            return None
        is_measured = np.zeros((len(rows), len(views), self.scanner.detector_cells), bool)
        is_measured[..., self._own_cells] = True
        for (at, run), bits in gaps.items():
            start, stop = max(run.start, views.start), min(run.stop, views.stop)
            own = bits[start - run.start : stop - run.start]
            is_gap = np.unpackbits(own, 1, self._panel.detector_cells).view(bool)
            is_measured[at, start - views.start : stop - views.start, self._own_cells] = ~is_gap
        return is_measured

    def close(self) -> None:
        self._bands.clear()

    def _band(self, source: "Frames", own: range, run: int) -> Floats:
        rows = source.with_margin(around(own, self._margin, source.rows))
        with self._clock.step("read"):
            recorded = source.read(rows, self.runs[run])
        with self._clock.step("prepare"):
            return self._corrected(recorded, rows, own, run)

    def _corrected(self, recorded: NDArray[Any], rows: range, own: range, run: int) -> Floats:
        """The source's corrections, and then those that follow from the geometry, in order."""
        band = self._source.line_integrals(recorded, rows, own, self.runs[run])
        if band is None:
            return np.full(len(own), np.nan, np.float32)
        band.cut(around(own, self._margin, band.rows))
        if self.hardening:
            for sinogram in band.values:
                sinogram[:] = linearised(sinogram, self.hardening)
        if self._options.remove_rings:
            for row, sinogram in zip(band.rows, band.values, strict=True):
                sinogram[:] = rings.remove_rings(sinogram, self._axis.at(self._raw.rows[row]))
        if self._is_2d:  # frames are read without the views that are left out
            band.values = band.values.take(self.kept_views, 1)
            band.is_missing = band.is_missing.take(self.kept_views, 1)
        if self._options.corrects("gaps"):
            self._fill_gaps(band, run)
        if self._is_2d and not self._grid.is_truncated and own.start not in self._grid.fitting_rows:
            measured = self._scanner_at(own.start).replace(detector_cells=band.values.shape[2])
            band.repairs[_TOO_WIDE] = is_too_wide(measured, band.values[0], self._peak)
        if self.roll_deg:
            alignment.unroll(band.values, with_rows(self._panel, band.rows), self.roll_deg)
        values = (
            self._extrapolated(band, run) if self._is_widened else band.values[band.within(own)]
        )
        if shift := self._shift(own.start):
            values[0] = alignment.shift_cells(values[0], shift)
        self.repairs.add(run * len(self._raw.rows) + own.start, band.repairs, band.dead_cells)
        return values

    def _shift(self, row: int) -> float:
        """In cells, from a slice's own axis to the common one."""
        return self._axis.cell - self._axis.at(self._raw.rows[row]) if self.is_axis_tilted else 0

    def _scanner_at(self, row: int, run: int = 0) -> Scanner:
        wide, shift = with_views(self._grid.scanner, self.runs[run]), self._shift(row)
        return with_axis(wide, axis_cell(wide) - shift) if shift else wide

    def _fill_gaps(self, band: Band, run: int) -> None:
        """They get stand-ins, and are kept for `measured`. A narrow one is only interpolated."""
        for row, sinogram, is_gap in zip(band.rows, band.values, band.is_missing, strict=True):
            repairs, is_lost = band.repairs if row in band.own else Repairs(), is_gap.all(1)
            is_wide = gaps.wide_gaps(sinogram, is_gap)
            if not self._is_2d and is_lost.any():
                repairs[_BRIDGED] += 1
            elif is_wide.any() and np.abs(sinogram).max() > gaps.MATTER_SHARE * self._peak:
                sinogram[:] = gaps.fill_gaps(self._scanner_at(row, run), sinogram, is_wide, repairs)
            # Near the orbit's plane, no other row sees the slices of a dead one.
            is_gap[:] = (is_wide | is_lost[:, None]) & (is_lost.mean() <= MOST_DEAD)
        if band.is_missing.any():
            shares = band.is_missing.astype(np.float32)
            if self.roll_deg:
                alignment.unroll(shares, with_rows(self._panel, band.rows), self.roll_deg)
            for row, share in zip(band.own, shares[band.within(band.own)], strict=True):
                share = (
                    alignment.shift_cells(share, shift) if (shift := self._shift(row)) else share
                )
                if (is_gap := share > 0.5).any():
                    self._gaps[row, run] = np.packbits(is_gap, 1)

    def _extrapolated(self, band: Band, run: int) -> Floats:
        """The band's own rows."""
        wide = self._scanner_at(band.own.start, run)
        if self._is_2d:
            return extrapolation.extrapolate(wide, band.values[0])[None]
        band.cut(around(band.own, extrapolation.MARGIN_ROWS, band.rows))
        settings = band.rows, band.own, self._peak, self._is_fine
        return extrapolation.extrapolate_rows(wide, band.values, *settings)
