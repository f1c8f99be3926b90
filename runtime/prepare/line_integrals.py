"""One recorded slice to finite line integrals: the corrections that need no geometry."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.prepare import beam_drift, dead_pixels, outliers
from ihqsp.runtime.prepare.flat_field import take_log
from ihqsp.runtime.prepare.repairs import Repairs
from ihqsp.runtime.read.raw_scan import RawScan


class LineIntegrals(NamedTuple):
    sinogram: Floats
    is_lost: NDArray[np.bool_]  # for each view
    dead_cells: list[int]
    repairs: Repairs
    is_missing: NDArray[np.bool_]  # for each reading; those are interpolated


def to_line_integrals(
    scan: RawScan, index: int, recorded: NDArray[Any], trusts_values: bool = False
) -> LineIntegrals | None:
    """None if too much is missing. With `trusts_values`, only what has no value is repaired."""
    repairs = Repairs()
    with np.errstate(all="ignore"):
        sinogram = np.array(recorded, np.float32, order="C")
        sinogram[np.isinf(sinogram)] = np.nan
        if not trusts_values:
            dead_pixels.mark_stuck(sinogram, scan.is_counts)
        if scan.is_counts:
            flat, dark = (None if mean is None else mean[index] for mean in (scan.flat, scan.dark))
            sinogram = take_log(sinogram, flat, dark, repairs)
        is_missing = ~np.isfinite(sinogram)
        is_lost, is_dead = dead_pixels.lost_views(is_missing), np.asarray(is_missing.all(0))
        if is_missing.any():
            scattered = is_missing[~is_lost][:, ~is_dead]
            if len(scattered) < 2 or is_dead.mean() > dead_pixels.MOST_DEAD:
                return None
            if scattered.mean() > dead_pixels.MOST_MISSING:
                return None
            repairs[dead_pixels.FILLED_VALUES] = int(scattered.sum())
            dead_pixels.fill_missing(sinogram, is_missing)
        if not trusts_values:
            sinogram[~is_lost] = _corrected(scan, sinogram[~is_lost], ~is_lost, ~is_dead, repairs)
            if is_missing.any():  # an outlier may have been interpolated from
                dead_pixels.fill_missing(sinogram, is_missing)
    return LineIntegrals(sinogram, is_lost, np.flatnonzero(is_dead).tolist(), repairs, is_missing)


def _corrected(
    scan: RawScan,
    sinogram: Floats,
    has_view: NDArray[np.bool_],
    has_cell: NDArray[np.bool_],
    repairs: Repairs,
) -> Floats:
    angles_deg, has_flats = scan.scanner.view_angles_deg[has_view], scan.flat is not None
    repairs[outliers.REPLACED] = outliers.replace_outliers(sinogram, angles_deg)
    if scan.is_counts and not has_flats:  # the air already gave each view's open beam
        return sinogram
    measured = sinogram if has_cell.all() else sinogram[:, has_cell]
    return sinogram - beam_drift.beam_offsets(measured, angles_deg, has_flats, repairs)
