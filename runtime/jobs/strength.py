"""`--strength auto`: the strength whose image best predicts views that it was not given."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import rows_meeting
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.runtime.jobs.view_subsets import reconstruct_from_views, require_directions, view_groups
from ihqsp.runtime.jobs.workers import SlabScan, Workers
from ihqsp.runtime.scan import Scan

if TYPE_CHECKING:
    from ihqsp.runtime.jobs.slab_plan import Slab

STRENGTHS = (0.3, 0.45, 0.67, 1.0, 1.5, 2.2, 3.3, 5.0, 7.5)
VIEWS_PER_LEFT_OUT = 8  # few enough are left out that the rest need the same strength
_CANDIDATE_SLICES = 7


def choose_strength(scan: Scan, workers: Workers, threads: int | None) -> float:
    """One strength for the whole stack, from a slice with much signal."""
    is_left_out, measured = _views_to_leave_out(scan), _measured_cells(scan)
    index, sinogram = _strongest_slice(scan)
    angles_deg = scan.scanner.view_angles_deg[is_left_out]
    projector = Projector(scan.scanner.replace(angles_deg=angles_deg), threads)

    def error(strength: float) -> float:
        trial = workers.with_options(strength=strength)
        (image,) = reconstruct_from_views(trial, scan.scanner, sinogram[None], ~is_left_out)
        if not np.isfinite(image).all():
            return np.inf
        return prediction_error((projector.forward(image) - sinogram[is_left_out])[:, measured])

    source = f" of slice {scan.slice_numbers[index]}" * (len(scan) > 1)
    return _least_error(scan, error, f"{len(angles_deg)} views{source}")


def choose_cone_strength(
    scan: Scan, workers: Workers, data: SlabScan, slab: "Slab", threads: int | None
) -> float:
    """One strength for the volume, from the rows through the middle of a thin slab."""
    is_left_out, measured = _views_to_leave_out(scan), _measured_cells(scan)
    given, unseen = data.with_views(~is_left_out), data.with_views(is_left_out)
    projector = Projector(unseen.scanner, threads)
    first, last = min(slab.numbers), max(slab.numbers)
    middle = range(first - slab.slices.start, last + 1 - slab.slices.start)
    rows = rows_meeting(data.scanner, middle)

    def error(strength: float) -> float:
        ((_, volume),) = workers.with_options(strength=strength).solve([given], 1)
        misfits = projector.forward(volume) - unseen.projections
        return sum(prediction_error(misfits[row, :, measured]) for row in rows)

    return _least_error(scan, error, f"{unseen.scanner.views} views of slices {first} to {last}")


def _views_to_leave_out(scan: Scan) -> NDArray[np.bool_]:
    require_directions(scan.scanner, 2 * VIEWS_PER_LEFT_OUT, "--strength auto")
    return np.asarray(view_groups(scan.scanner, VIEWS_PER_LEFT_OUT) == 0)


def _measured_cells(scan: Scan) -> slice:
    return slice(scan.added_cells, scan.scanner.detector_cells - scan.added_cells)


def _least_error(scan: Scan, error_at: Callable[[float], float], left_out: str) -> float:
    """The error has one minimum, so walk downhill from the default."""
    error = cache(lambda place: error_at(STRENGTHS[place]))
    place = STRENGTHS.index(1)
    for step in (1, -1):
        while 0 <= place + step < len(STRENGTHS) and error(place + step) < error(place):
            place += step
    limit = ", and is the last that was tried" * (place in (0, len(STRENGTHS) - 1))
    scan.notify(f"strength {STRENGTHS[place]:g} best predicts {left_out} that were left out{limit}")
    return STRENGTHS[place]


def prediction_error(misfit: Floats) -> float:
    """Weighted by the ramp filter, which makes it the image's squared error but for a constant."""
    # What all views share is the detector's own pattern. To predict it is to draw rings.
    changing = misfit - misfit.mean(0, np.float64)
    power = np.abs(np.fft.rfft(changing)) ** 2
    return float(np.sum(power * np.arange(power.shape[1])))


def _strongest_slice(scan: Scan) -> tuple[int, Floats]:
    places = np.linspace(0, len(scan), 2 * _CANDIDATE_SLICES + 1)[1::2]
    slices = {index: scan.prepare(range(index, index + 1))[0] for index in {*map(int, places)}}
    signals = {index: np.abs(one).sum(dtype=np.float64) for index, one in sorted(slices.items())}
    usable = [index for index, signal in signals.items() if 0 < signal < np.inf]
    if not usable:
        raise InputError(
            "--strength auto found no slice with an object in it. Give the strength as a number, "
            "or choose slices that show the object."
        )
    index = max(usable, key=signals.__getitem__)
    return index, slices[index]
