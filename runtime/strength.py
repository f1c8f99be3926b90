"""`--strength auto`: the strength whose image best predicts views that it was not given."""

from functools import cache

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.view_subsets import reconstruct_from_views, require_directions, view_groups
from ihqsp.runtime.workers import Workers

STRENGTHS = (0.3, 0.45, 0.67, 1.0, 1.5, 2.2, 3.3, 5.0, 7.5)
VIEWS_PER_LEFT_OUT = 8  # few enough are left out that the rest need the same strength
_CANDIDATE_SLICES = 7


def choose_strength(scan: Scan, workers: Workers, threads: int | None) -> float:
    """One strength for the whole stack, from a slice with much signal."""
    require_directions(scan.scanner, 2 * VIEWS_PER_LEFT_OUT, "--strength auto")
    index, sinogram = _strongest_slice(scan)
    is_left_out = view_groups(scan.scanner, VIEWS_PER_LEFT_OUT) == 0
    angles_deg = scan.scanner.view_angles_deg[is_left_out]
    projector = Projector(scan.scanner.replace(angles_deg=angles_deg), threads)
    measured = slice(scan.added_cells, scan.scanner.detector_cells - scan.added_cells)

    @cache
    def error(place: int) -> float:
        trial = workers.with_strength(STRENGTHS[place])
        (image,) = reconstruct_from_views(trial, scan.scanner, sinogram[None], ~is_left_out)
        if not np.isfinite(image).all():
            return np.inf
        return prediction_error((projector.forward(image) - sinogram[is_left_out])[:, measured])

    # The error has one minimum, so walk downhill from the default.
    place = STRENGTHS.index(1)
    for step in (1, -1):
        while 0 <= place + step < len(STRENGTHS) and error(place + step) < error(place):
            place += step
    source = f" of slice {scan.slice_numbers[index]}" * (len(scan) > 1)
    limit = ", and is the last that was tried" * (place in (0, len(STRENGTHS) - 1))
    scan.notify(
        f"strength {STRENGTHS[place]:g} best predicts {len(angles_deg)} views{source} "
        f"that were left out{limit}"
    )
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
