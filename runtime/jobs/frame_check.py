"""The residual of a cone beam's whole frames, gathered as its slabs arrive."""

import math
from functools import partial

import numpy as np

from ihqsp.engine.geometry.extent import orbit_row, rows_meeting, rows_per_slice, slices_met
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.runtime.checks import residual
from ihqsp.runtime.estimate.noise_spectrum import estimate_spectrum
from ihqsp.runtime.jobs.overview import Overview, RowReader
from ihqsp.runtime.jobs.slab_plan import Slab
from ihqsp.runtime.jobs.spot_check import water_warning
from ihqsp.runtime.methods import is_direct
from ihqsp.runtime.options import Options
from ihqsp.runtime.scan import Scan

_DIRECT_VIEWS = 32  # to project them all would take as long as FDK
_ENOUGH_SIGNAL = 0.25  # of the strongest row's energy


class FrameCheck:
    """Judges once early, so that a wrong geometry shows before hours are spent, and at the end."""

    def __init__(self, scan: Scan, options: Options, overview: Overview, reader: RowReader) -> None:
        self._scan, self._options, self._overview, self._reader = scan, options, overview, reader
        self._is_direct = is_direct(options.method)
        self._cells = slice(scan.added_cells, scan.scanner.detector_cells - scan.added_cells)
        self._first_view = np.full_like(overview.frame[:, self._cells], np.nan)
        self._misfits, self._signals = np.full((2, len(overview.rows)), np.nan)  # mean squares
        self._densest, self._judged_rows, self._has_warned = 0.0, 0, False
        self.has_seen = False

    def see(self, slab: Slab, projections: Floats, volume: Floats) -> None:
        """The volume is the one that was solved, since rays cross what is cropped off, too."""
        scanner, start = slab.part_of(self._scan.scanner), self._overview.rows.start
        views = slice(None, None, max(1, scanner.views // _DIRECT_VIEWS * self._is_direct))
        scanner = scanner.replace(detector_cells=self._first_view.shape[1])
        if views.step > 1:
            scanner = scanner.replace(angles_deg=scanner.view_angles_deg[views])
        if rows := self._rows_to_check(slab):
            predicted = Projector(scanner, self._options.threads).forward(volume)
        for row in rows:
            measured = projections[row - slab.rows.start, views, self._cells]
            misfit = predicted[row - slab.rows.start] - measured
            self._first_view[row - start] = misfit[0]
            self._misfits[row - start] = np.square(misfit, dtype=np.float64).mean()
            self._signals[row - start] = np.square(measured, dtype=np.float64).mean()
        self._densest, self.has_seen = max(self._densest, float(volume.max())), True
        if not self._judged_rows and any(map(self._has_signal, rows)):
            self._judge()

    def finish(self) -> float:
        """‖Au − f‖ / ‖f‖. NaN if FDK made too few slices to predict any row."""
        self._judge()
        if warning := water_warning(self._options.water, self._densest):
            self._scan.notify(warning)
        misfit, signal = self._sizes()
        return misfit / signal if signal else 0.0

    def frames(self) -> tuple[Floats, Floats, float]:
        """The first view, its residual, which is NaN where unchecked, and that of all views."""
        misfit, signal = self._sizes()
        return self._overview.frame[:, self._cells], self._first_view, misfit / (signal or 1)

    def _rows_to_check(self, slab: Slab) -> list[int]:
        scanner, start = self._scan.scanner, self._overview.rows.start
        if self._is_direct:  # it has no slices for rays that leave the slab
            met = {row: slices_met(scanner, range(row, row + 1)) for row in slab.rows}
            return [row for row in met if {met[row][0], met[row][-1]} <= {*slab.slices}]
        own = rows_meeting(scanner, range(min(slab.numbers), max(slab.numbers) + 1), radius_mm=0)
        return [row for row in slab.rows if row in own or np.isnan(self._misfits[row - start])]

    def _has_signal(self, row: int) -> bool:
        return self._overview.energy_share(row) >= _ENOUGH_SIGNAL

    def _sizes(self) -> tuple[float, float]:
        """The root mean squares of the misfit and the data, in the rows that were checked."""
        is_checked = ~np.isnan(self._misfits)
        if not is_checked.any():
            return math.nan, math.nan
        misfit, signal = (one[is_checked].mean() for one in (self._misfits, self._signals))
        return math.sqrt(misfit), math.sqrt(signal)

    def _judge(self) -> None:
        scan, overview = self._scan, self._overview
        checked = int(np.count_nonzero(~np.isnan(self._misfits)))
        misfit, signal = self._sizes()
        if self._has_warned or checked == self._judged_rows or not signal:
            return
        # Only the row in the orbit's plane is a fan beam, whose views can be held to each other.
        central = round(orbit_row(scan.scanner))
        has_fan = self._has_signal(central)
        row = central if has_fan else overview.rows[overview.energies.argmax()]
        sinogram = np.ascontiguousarray(self._reader.read_apart([row])[0, :, self._cells])
        fan = scan.scanner.in_plane.replace(detector_cells=sinogram.shape[1])
        harmless = residual.sampling_error(fan, sinogram)
        harmless += residual.edge_error(overview.frame.T, rows_per_slice(scan.scanner))
        spectrum = estimate_spectrum(sinogram[None])
        find_cause = partial(residual.find_cause, fan, sinogram, spectrum, scan.advice)
        _, warning = residual.judge_fit(
            residual.Sizes(misfit, signal, float(spectrum.sigma[0]), harmless),
            scan.advice,
            self._is_direct,
            find_cause if has_fan and not self._judged_rows else lambda: None,
        )
        self._judged_rows, self._has_warned = checked, bool(warning)
        if warning:
            scan.notify(f"warning: {warning}")
