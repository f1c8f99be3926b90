"""Stand-ins for wide gaps, for a method that cannot leave their rays out.

It would turn a gap that was only interpolated into a ring. So a quick solve, in which the missing
rays have no weight, finds an image, whose projection fills them.
"""

import math

import numpy as np

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import Mask, moving_mean
from ihqsp.runtime.estimate.preview import image_with_few_edges
from ihqsp.runtime.estimate.rays import is_full_turn, largest_half_width_mm
from ihqsp.runtime.messages import note, warning
from ihqsp.runtime.prepare import scope
from ihqsp.runtime.prepare.interpolation import ALONG_CELLS, bridge_cells, runs_along
from ihqsp.runtime.prepare.repairs import Repairs

_SOLVED = note("gaps-filled", "{} readings in wide gaps get no weight in the solve")
_UNSEEN = warning(
    "gap-unmeasured",
    "in {} slices a wide gap hides rays that no other view measures, "
    "so detail near its ring may be wrong",
)

MATTER_SHARE = 0.03  # of the peak
_MOST_BINS, _LAST_TAU = 300, 0.002
_SEAM_CELLS = 6


def wide_gaps(sinogram: Floats, is_missing: Mask) -> Mask:
    """The readings that interpolation cannot bridge. There are none if all gaps lie in air."""
    is_gap = np.zeros_like(is_missing)
    if not is_missing.any():
        return is_gap
    widest_bridged = 1 + math.ceil(sinogram.shape[1] / _MOST_BINS)  # the solve sees no finer
    is_gap[is_missing] = runs_along(is_missing, ALONG_CELLS).lengths > widest_bridged
    is_gap[is_gap.all(1)] = False  # a lost view is interpolated from the next ones
    return is_gap & _has_matter(sinogram)[is_gap].any()


@scope("sinogram")
def fill_gaps(scanner: Scanner, sinogram: Floats, is_gap: Mask, repairs: Repairs) -> Floats:
    """Improve on the interpolated gaps. The scanner may have more cells, as many at each end."""
    repairs[_SOLVED] += int(is_gap.sum())
    repairs[_UNSEEN] += _hides_rays(scanner, sinogram, is_gap)

    implied = _implied(scanner, sinogram, is_gap)
    # Meet the measured cells without a step.
    misfit = moving_mean((sinogram - implied) * ~is_gap, _SEAM_CELLS)
    misfit /= np.maximum(moving_mean(1.0 - is_gap, _SEAM_CELLS), 1e-6)
    bridge_cells(misfit, is_gap)
    return np.where(is_gap, implied + misfit.astype(np.float32), sinogram)


def _implied(scanner: Scanner, sinogram: Floats, is_gap: Mask) -> Floats:
    peak = float(np.abs(sinogram).max())
    half_width_mm = min(reach_mm(scanner), largest_half_width_mm(scanner))
    scanner = scanner.replace(detector_cells=sinogram.shape[1])
    image = image_with_few_edges(
        scanner, sinogram / peak, is_gap, half_width_mm, _MOST_BINS, _LAST_TAU
    )
    grid = scanner.replace(image_size=len(image), pixel_mm=2 * half_width_mm / len(image))
    return peak * Projector(grid, threads=1).forward(image)


def _has_matter(sinogram: Floats) -> Mask:
    return np.asarray(np.abs(sinogram) > MATTER_SHARE * np.abs(sinogram).max())


def _hides_rays(scanner: Scanner, sinogram: Floats, is_gap: Mask) -> bool:
    """In a full turn, the cell across the axis measures the same rays."""
    is_dead = is_gap.mean(0) > 0.5
    is_unseen = is_dead & _has_matter(sinogram).any(0)
    if is_full_turn(scanner.view_angles_deg):
        cells = np.arange(len(is_dead))
        opposite = cells[::-1] + 2 * scanner.center_offset_cells
        is_unseen &= np.interp(opposite, cells, is_dead, 1, 1) > 0.5
    return bool(is_unseen.any())
