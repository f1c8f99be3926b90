"""Find the cell that the axis of rotation falls on."""

from collections.abc import Sequence

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.prepare.consistency import Consistency
from ihqsp.runtime.prepare.rays import with_axis

_FINE_VIEWS = 200
_MOST_SLICES = 3


def find_axis(scanner: Scanner, sinograms: Sequence[Floats], notify: Notify) -> float:
    """The median over the slices with most contrast, which agree unless the axis is tilted."""
    contrasts = [float(sinogram.std(dtype=np.float64)) for sinogram in sinograms]
    strongest = [k for k in np.argsort(contrasts)[::-1] if contrasts[k] >= 0.3 * max(contrasts)]
    found = [_find_in_slice(scanner, sinograms[k]) for k in strongest[:_MOST_SLICES]]
    if not (results := [result for result in found if result is not None]):
        raise InputError(
            "--center auto cannot find the axis: it needs an object with some contrast, at least "
            "12 views, and angles that cover half a turn. Give the cell, as in --center 295.5"
        )
    cells = [cell for cell, _ in results]
    axis = round(float(np.median(cells)), 2)
    offset = axis - (scanner.detector_cells - 1) / 2
    notify(f"the axis of rotation is at cell {axis:.2f} (center_offset_cells = {offset:.2f})")
    if np.ptp(cells) > 2:
        notify(
            f"warning: slices put the axis between cells {min(cells):.1f} and {max(cells):.1f}. "
            "If it is tilted, reconstruct the stack in parts with --slices"
        )
    elif not any(is_sharp for _, is_sharp in results):
        notify(
            "warning: these data locate the axis only roughly; "
            "compare the images from a few values of --center around it"
        )
    return axis


def _find_in_slice(scanner: Scanner, sinogram: Floats) -> tuple[float, bool] | None:
    """The axis, and whether two cells to either side are clearly worse."""
    coarse = Consistency(scanner, sinogram)
    if not coarse.can_judge:
        return None
    guess = coarse.search()
    stride = max(2, 0.025 * scanner.detector_cells)
    fine = Consistency(with_axis(scanner, guess), sinogram, _FINE_VIEWS)
    axis = fine.refine(guess, stride)

    def rise(cells: float) -> float:
        least = max(coarse(axis), 1e-9)
        return min(coarse(axis - cells), coarse(axis + cells)) / least

    if rise(3 * stride) < 1.1:
        return None
    return axis, rise(2) > 1.03
