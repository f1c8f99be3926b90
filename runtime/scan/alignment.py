"""`--align`: open the scan once to find each view's shift, and list it as a file would."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.nominal import NominalGeometry
from ihqsp.runtime.estimate.sample import LEAST_VIEWS, Bins, Sample
from ihqsp.runtime.estimate.shifts import find_shifts
from ihqsp.runtime.estimate.unknowns import LEAST_ROWS
from ihqsp.runtime.messages import Notify, note
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.metadata import Metadata
from ihqsp.runtime.read.raw_scan import RawScan
from ihqsp.runtime.scan.opening import open_raw_scan
from ihqsp.runtime.scan.preparer import Preparer

_SKIPPED = "truncation,repeated-view,axis-tilt"
_MOST_CELLS, _MOST_VALUES = 384, 4_000_000


def align_views(
    metadata: Metadata,
    options: ScanOptions,
    notify: Notify,
    clock: Clock,
    admit: Callable[[RawScan], None],
) -> Doubles:
    """Adds them to the file's own. Returns [views, (cells, rows)], in the file's pixels."""
    skip = ",".join(filter(None, (options.skip, _SKIPPED)))
    trial = replace(options, slices=None, every=1, no_resample=False, skip=skip)
    copy = replace(metadata, scan=replace(metadata.scan, left_out=[]), origins={**metadata.origins})
    with ExitStack() as resources:
        raw = open_raw_scan(copy, trial, resources, lambda _: None, clock.progress)
        admit(open_raw_scan(copy, options, resources, lambda _: None))
        nominal = NominalGeometry(raw.scanner, raw.roll, trial, raw.origins, raw.is_counts)
        preparer = Preparer(raw, nominal, lambda _: None, clock)
        sample = _sample(raw, preparer, clock)
    if not sample.can_fit:
        raise InputError(
            f"--align needs {LEAST_VIEWS} views of an object with contrast, turning about z"
        )
    found = find_shifts(sample, partial(clock.progress, "align")) * options.bin
    scan = metadata.scan
    found[:, 1] *= -1 if scan.flips_rows and raw.scanner.detector_rows else 1
    shifts = np.zeros((raw.file_views, 2))
    shifts[np.take(raw.kept.views, preparer.kept_views)] = found
    scan.cell_shifts, scan.row_shifts = (
        new + (0 if old is None else old)
        for new, old in zip(shifts.T, (scan.cell_shifts, scan.row_shifts), strict=True)
    )
    sizes = [
        f"{np.sqrt(np.square(one).mean()):.2f} {noun} (up to {np.abs(one).max():.2f})"
        for one, noun in zip(found.T, ("cells", "rows"), strict=True)
        if one.any() or noun == "cells"
    ]
    notify(
        note("aligned", f"the data show that a typical view is shifted by {' and '.join(sizes)}")
    )
    return shifts


def _sample(raw: RawScan, preparer: Preparer, clock: Clock) -> Sample:
    """All views, binned. A parallel beam's rows are one panel, and a fan's slices are added up."""
    scanner = preparer.scanner
    count = scanner.detector_rows or len(raw.rows)
    all_rows, all_cells = Bins(count), Bins(scanner.detector_cells)
    is_panel = bool(scanner.detector_rows) or (scanner.beam == "parallel" and count >= LEAST_ROWS)
    width = math.sqrt(count * is_panel * scanner.views * all_cells.number / _MOST_VALUES)
    cells = all_cells.joined(min(_MOST_CELLS, int(all_cells.number / max(width, 1))))
    rows = all_rows.joined(max(count // cells.width, 2 * LEAST_ROWS) if is_panel else 1)
    values = np.zeros((rows.number, scanner.views, cells.number), np.float32)
    for done, run in enumerate(preparer.runs):
        for index, row in enumerate(range(rows.start, rows.start + rows.number * rows.width)):
            with clock.following(
                "read to align",
                *((done + (index + k) / count) / len(preparer.runs) for k in (0, 1)),
            ):
                sinogram = np.nan_to_num(preparer.prepare(range(row, row + 1), done)[0]) / 1e3
            values[index // rows.width, run.start : run.stop] += cells.means(sinogram, all_cells, 1)
    if is_panel and not scanner.detector_rows:
        panel = {"detector_rows": count, "row_mm": raw.row_mm, "heights_mm": [0.0] * scanner.views}
        scanner = scanner.replace(**panel)
    values /= np.abs(values).max() or 1
    rows = rows if is_panel else Bins(1)
    return Sample(scanner, np.arange(scanner.views), rows, cells, values, np.zeros_like(values))
