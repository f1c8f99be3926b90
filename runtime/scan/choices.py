"""Settings that a file states in a way that has several readings. One row of it chooses."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.engine.scanner_checks import ORBIT_FIELDS
from ihqsp.runtime.estimate.choices import clear_best, misfit, sign_of_rises
from ihqsp.runtime.estimate.rays import bin_cells
from ihqsp.runtime.messages import Message, Notify, note, warning
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.prepare.alignment import shift_cells
from ihqsp.runtime.read.arrays import as_stack
from ihqsp.runtime.read.metadata import Metadata
from ihqsp.runtime.read.origins import is_stated
from ihqsp.runtime.read.scan_file import reading
from ihqsp.runtime.scan.bands import OBJECT_CONTRAST
from ihqsp.runtime.scan.opening import open_raw_scan
from ihqsp.runtime.scan.sinograms import to_line_integrals

_AXIS, _SIGNS = "center_offset_cells", (0, 1, -1)
_SAMPLE_VIEWS = 48
_LEAST_PIXELS = 0.25  # a smaller drift, or difference between two axes, does not matter


def settle_choices(metadata: Metadata, options: ScanOptions, notify: Notify) -> None:
    scan, origins = metadata.scan, metadata.origins
    if scan.parts:
        return _settle_parts(metadata, options, notify)
    trial = _Trial(metadata, options)
    with reading(metadata.name):
        if scan.other_angles and origins["arc_deg"] == "file":
            _choose_angles(trial, *scan.other_angles, notify)
        if "drift" in scan.assumed:
            scan.row_shifts = _signed(trial.row_drift, trial.sign_of_row_drift(), "rows", notify)
            scan.cell_shifts = _signed(
                trial.cell_drift, trial.sign_of_cell_drift(), "cells", notify
            )
        if scan.axis_choices and origins[_AXIS] == "default":
            _choose_axis(trial, *scan.axis_choices, notify)


def _settle_parts(metadata: Metadata, options: ScanOptions, notify: Notify) -> None:
    """Each on its own. An axis that differs from the first part's becomes a shift of its views."""
    scan, origins, said = metadata.scan, metadata.origins, list[Message]()
    given = {name: one for name, one in metadata.given.items() if name not in ORBIT_FIELDS}
    is_open = origins[_AXIS] == "default"
    for part in scan.parts:
        own = replace(metadata, scan=part, given=given, origins=origins | {_AXIS: "default"})
        settle_choices(own, options, said.append)
        if is_open and part is scan.parts[0]:
            scan.axis_cell, origins[_AXIS] = part.axis_cell, own.origins[_AXIS]
    for message in dict.fromkeys(said):
        notify(message)
    middle = (scan.array.shape[-1] - 1) / 2
    axes = [middle if part.axis_cell is None else part.axis_cell for part in scan.parts]
    shifts = [np.zeros((2, part.array.shape[0])) for part in scan.parts]
    for part, axis, (cells, rows) in zip(scan.parts, axes, shifts, strict=True):
        cells += axis - axes[0] + (0 if part.cell_shifts is None else part.cell_shifts)
        rows += 0 if part.row_shifts is None else part.row_shifts
    scan.cell_shifts, scan.row_shifts = np.concatenate(shifts, 1)
    scan.parts = []


class _Trial:
    """The row that is level with the source, or another that holds the object, as a fan beam."""

    def __init__(self, metadata: Metadata, options: ScanOptions) -> None:
        self.metadata, scan = metadata, metadata.scan
        self._options = replace(options, bin=1, crop=None, views=None, roll=None, slices=None)
        self.row_drift = self.cell_drift = None
        if "drift" in scan.assumed:
            self.row_drift, self.cell_drift = scan.row_shifts, scan.cell_shifts
            scan.row_shifts = scan.cell_shifts = None

    @cached_property
    def _row(self) -> tuple[Scanner, Floats] | None:
        whole = self.metadata
        scan = replace(whole.scan, left_out=[], cell_shifts=None)
        metadata = replace(whole, scan=scan, origins=dict(whole.origins)).row_by_row()
        with ExitStack() as resources, suppress(InputError):  # opening the scan says it again
            all_rows = open_raw_scan(metadata, self._options, resources, lambda _: None)
            last = all_rows.row_count - 1
            places = np.clip([all_rows.orbit_row, last / 3, 2 * last / 3], 0, last)
            some = replace(self._options, slices=",".join(f"{place:.0f}" for place in places))
            raw = open_raw_scan(metadata, some, resources, lambda _: None)
            rows = enumerate(raw.read(range(len(places))))
            bands = (to_line_integrals(raw, k, row[None], some) for k, row in rows)
            sinograms = [band.values[0] for band in bands if band]
            contrasts = [bin_cells(sinogram, 32)[0].std() for sinogram in sinograms]
            for sinogram, contrast in zip(sinograms, contrasts, strict=True):
                if contrast >= OBJECT_CONTRAST * max(contrasts):
                    return raw.scanner, sinogram
        return None

    def misfit(
        self, axis: float | None, shifts: Doubles | None = None, angles_deg: Doubles | None = None
    ) -> float:
        """For the better direction, unless that is stated. An axis of None is searched for."""
        if self._row is None:
            return np.inf
        scanner, sinogram = self._row
        if shifts is not None:
            views = zip(sinogram, shifts, strict=True)
            sinogram = np.concatenate([shift_cells(view[None], -shift) for view, shift in views])
        angles_deg = scanner.view_angles_deg if angles_deg is None else angles_deg
        is_known = is_stated(self.metadata.origins, "direction") and not self._options.reverse
        turning = (
            scanner.replace(angles_deg=sense * angles_deg) for sense in (1, -1)[: 2 - is_known]
        )
        return min(misfit(one, sinogram, axis) for one in turning)

    def sign_of_cell_drift(self) -> int | None:
        if (drift := self.cell_drift) is None or np.ptp(drift) < _LEAST_PIXELS:
            return None
        axes = self.metadata.scan.axis_choices[1] if self.metadata.scan.axis_choices else [None]
        best = clear_best([min(self.misfit(axis, s * drift) for axis in axes) for s in _SIGNS])
        return None if best is None else _SIGNS[best]

    def sign_of_row_drift(self) -> int | None:
        scan, drift = self.metadata.scan, self.row_drift
        if drift is None or np.ptp(drift) < _LEAST_PIXELS or not scan.layout:
            return None
        stack = as_stack(scan.array, scan.layout)
        views = range(0, len(drift), -(-len(drift) // _SAMPLE_VIEWS))
        frames = (stack[slice(None), slice(k, k + 1), slice(None)][:, 0] for k in views)
        profiles = np.stack([np.log(np.maximum(frame, 1.0)).mean(1) for frame in frames])
        return sign_of_rises(profiles, drift[views], scan.fields["angles_deg"][views])


def _signed(drift: Doubles | None, sign: int | None, along: str, notify: Notify) -> Doubles | None:
    if drift is None or np.ptp(drift) < _LEAST_PIXELS:
        return None
    listed = f"the file lists a drift of {np.ptp(drift):.3g} {along}"
    if sign is None:
        text = f"{listed}, but the data do not show which way, so it is not undone"
        notify(note("drift-sign-unknown", text, is_warning=bool(np.ptp(drift) > 1)))
    elif sign == 0:
        notify(note("drift-already-undone", f"{listed}, but the frames are already free of it"))
    return sign * drift if sign else None


def _choose_axis(trial: _Trial, setting: str, cells: list[float], notify: Notify) -> None:
    scan = trial.metadata.scan
    shifts = scan.cell_shifts if "drift" in scan.assumed else None
    best: int | None = 0
    if np.ptp(cells) > _LEAST_PIXELS:
        best = clear_best([trial.misfit(cell, shifts) for cell in cells])
    scan.axis_cell = cells[best or 0]
    if best is None:
        places = " or ".join(f"{cell:g}" for cell in cells)
        text = (
            f"{setting} may put the axis at cell {places} of the file, and the data do not show "
            "which. The first is tried; choose with --center"
        )
        notify(note("axis-reading-unknown", text, is_warning=bool(np.ptp(cells) > 1)))
    else:
        trial.metadata.origins[_AXIS] = "file"
        text = f"the data show that {setting} puts the axis at cell {scan.axis_cell:g} of the file"
        notify(note("axis-reading-found", text))


def _choose_angles(trial: _Trial, setting: str, others: Doubles, notify: Notify) -> None:
    if clear_best([trial.misfit(None), trial.misfit(None, angles_deg=others)]) == 1:
        trial.metadata.scan.fields["angles_deg"] = others
        text = f"the data contradict the listed angles, so those of {setting} are used"
        notify(warning("listed-angles-refuted", text))
