"""One recorded slice to finite line integrals: the corrections that need no geometry."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.prepare import dead_pixels
from ihqsp.runtime.prepare.flat_field import take_log
from ihqsp.runtime.prepare.repairs import Repairs
from ihqsp.runtime.read.recording import Recording


class LineIntegrals(NamedTuple):
    sinogram: Floats
    is_lost: NDArray[np.bool_]  # for each view
    dead_cells: list[int]
    repairs: Repairs


def to_line_integrals(scan: Recording, index: int, recorded: NDArray[Any]) -> LineIntegrals | None:
    """None if too much is missing."""
    repairs = Repairs()
    with np.errstate(all="ignore"):
        sinogram = np.array(recorded, np.float32, order="C")
        sinogram[np.isinf(sinogram)] = np.nan
        dead_pixels.mark_stuck(sinogram, scan.is_counts)
        if scan.is_counts:
            flat, dark = (None if mean is None else mean[index] for mean in (scan.flat, scan.dark))
            sinogram = take_log(sinogram, flat, dark, repairs)
    is_missing = ~np.isfinite(sinogram)
    if not is_missing.any():
        return LineIntegrals(sinogram, np.zeros(len(sinogram), bool), [], repairs)
    is_lost = dead_pixels.lost_views(is_missing)
    if np.count_nonzero(~is_lost) < 2 or is_missing[~is_lost].mean() > dead_pixels.MOST_MISSING:
        return None
    is_dead = is_missing.all(0)
    repairs[dead_pixels.FILLED_VALUES] = int(is_missing[~is_lost][:, ~is_dead].sum())
    dead_pixels.fill_missing(sinogram, is_missing)
    return LineIntegrals(sinogram, is_lost, np.flatnonzero(is_dead).tolist(), repairs)
