"""`--strength auto`: the strength whose image best predicts views that it was not given."""

from functools import cache

import numpy as np

from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.runtime.jobs.plan import Plan
from ihqsp.runtime.jobs.view_subsets import require_directions, view_groups
from ihqsp.runtime.messages import note

STRENGTHS = (0.3, 0.45, 0.67, 1.0, 1.5, 2.2, 3.3, 5.0, 7.5)
VIEWS_PER_LEFT_OUT = 8  # few enough are left out that the rest need the same strength


def choose_strength(plan: Plan, threads: int | None) -> float:
    """One strength for the volume, from the rows through a thin block with much signal."""
    scan = plan.scan
    require_directions(scan.scanner, 2 * VIEWS_PER_LEFT_OUT, "--strength auto")
    data = plan.read(block := plan.sample())
    is_left_out = view_groups(data.scanner, VIEWS_PER_LEFT_OUT) == 0
    given, unseen = data.with_views(~is_left_out), data.with_views(is_left_out)
    projector = Projector(unseen.scanner, threads)
    first, last = min(block.numbers), max(block.numbers)
    own = range(first - block.slices.start, last + 1 - block.slices.start)
    rows = geometry_of(data.scanner).region_for(own).rows

    @cache
    def error(place: int) -> float:
        tried = error.cache_info().currsize
        with scan.clock.following("strength", tried / len(STRENGTHS), (tried + 1) / len(STRENGTHS)):
            workers = plan.workers.with_options(strength=STRENGTHS[place], detail=0)
            ((_, volume),) = workers.solve([given])
        if not np.isfinite(volume).all():
            return np.inf
        misfits = plan.measured(projector.forward(volume) - unseen.projections)
        return sum(prediction_error(misfits[row]) for row in rows)

    place = STRENGTHS.index(1)
    for step in (1, -1):  # the error has one minimum, so walk downhill from the default
        while 0 <= place + step < len(STRENGTHS) and error(place + step) < error(place):
            place += step
    scan.clock.progress("strength", 1.0)
    source = f" of slice {scan.slice_numbers[first]}" * (len(scan) > 1) if not plan.overview else ""
    source += f" of slices {first} to {last}" * bool(plan.overview)
    limit = ", and is the last that was tried" * (place in (0, len(STRENGTHS) - 1))
    views = f"{unseen.scanner.views} views{source} that were left out{limit}"
    scan.notify(note("strength", f"strength {STRENGTHS[place]:g} best predicts {views}"))
    return STRENGTHS[place]


def prediction_error(misfit: Floats) -> float:
    """Weighted by the ramp filter, which makes it the image's squared error but for a constant."""
    # What all views share is the detector's own pattern. To predict it is to draw rings.
    changing = misfit - misfit.mean(0, np.float64)
    power = np.abs(np.fft.rfft(changing)) ** 2
    return float(np.sum(power * np.arange(power.shape[1])))
