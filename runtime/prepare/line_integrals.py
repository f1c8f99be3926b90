"""One recorded slice to finite line integrals. Each slice is treated on its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.runtime.prepare import dead_pixels
from ihqsp.runtime.prepare.flat_field import take_log
from ihqsp.runtime.prepare.rays import Floats
from ihqsp.runtime.prepare.repairs import Repairs


@dataclass(frozen=True)
class LineIntegrals:
    sinogram: Floats
    is_lost: NDArray[np.bool_]  # for each view
    repairs: Repairs


def to_line_integrals(
    recorded: NDArray[Any], is_counts: bool, flat: Floats | None, dark: Floats | None
) -> LineIntegrals | None:
    """None if too much is missing."""
    repairs = Repairs()
    with np.errstate(all="ignore"):
        sinogram = np.array(recorded, np.float32, order="C")
        sinogram[np.isinf(sinogram)] = np.nan
        dead_pixels.mark_stuck(sinogram, is_counts)
        if is_counts:
            sinogram, repairs.counts["floored"], has_air = take_log(sinogram, flat, dark)
            repairs.counts["no_air"] = not has_air
    is_missing = ~np.isfinite(sinogram)
    if not is_missing.any():
        return LineIntegrals(sinogram, np.zeros(len(sinogram), bool), repairs)
    is_lost = dead_pixels.lost_views(is_missing)
    if np.count_nonzero(~is_lost) < 2 or is_missing[~is_lost].mean() > dead_pixels.MOST_MISSING:
        return None
    is_dead = is_missing.all(0)
    repairs.dead_cells = np.flatnonzero(is_dead).tolist()
    repairs.counts["values"] = int(is_missing[~is_lost][:, ~is_dead].sum())
    dead_pixels.fill_missing(sinogram, is_missing)
    return LineIntegrals(sinogram, is_lost, repairs)
