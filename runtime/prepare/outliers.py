"""Replace isolated outliers (zingers), and spare the fine detail that is real.

A spike within a view is only a suspect. A wire or a grain gives one too, but it goes on along a
curve through the other views. So does a crack or a thin plate that one view sees edge-on, but its
two ends move apart in the other views. A spike with neither sign is an outlier.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.filters import (
    MEDIAN_REACH,
    SIGMAS_PER_MEDIAN,
    Mask,
    Places,
    least_detail,
    ranked,
    running_median,
)
from ihqsp.runtime.messages import note
from ihqsp.runtime.prepare import scope
from ihqsp.runtime.prepare.interpolation import bridge_cells

REPLACED = note("outliers", "replaced {} outlying readings by interpolation")

_LEAST_VIEWS, _LEAST_CELLS = 12, 32
LEAST_SIGMAS = 8  # of the noise and fine structure around a spike
LEAST_SHARE = 0.01  # of the sinogram's range, which decides where there is no noise
_NOISE_REACH = 20  # cells to each side
_LEAST_BENDS = 9  # of the structure that is right beside a wide spike
_NEAR_VIEWS = 4
_TRACE_SHARE, _TRACE_SIGMAS = 0.25, 3.5  # a spike's curve is at least this high in other views
_PLATE_SHARE, _PLATE_SIGMAS = 0.3, 4  # a plate's shadow holds this much of the spike's area
_FASTEST = 2.5  # half widths of the detector for each radian; over 1 near a source
MOST_PASSES = 3
_SPEEDS_AT_ONCE = 200_000


class _Suspects(NamedTuple):
    """Each field has one row for each spike."""

    view: Places
    cell: Places
    height: Floats  # with its sign
    is_wide: Mask  # as against one cell
    sigma: Floats  # of detail that is as narrow as the spike
    coarse_sigma: Floats
    near_views: Places  # the nearest first
    turns_rad: Doubles  # from the spike's view to those

    def where(self, chosen: Mask | slice) -> "_Suspects":
        return _Suspects._make(field[chosen] for field in self)


@scope("sinogram")
def replace_outliers(sinogram: Floats, angles_deg: Doubles) -> int:
    """In place. Returns how many were replaced; one may be up to three cells wide."""
    views, cells = sinogram.shape
    if views < _LEAST_VIEWS or cells < _LEAST_CELLS:
        return 0
    nearest, total = nearest_views(angles_deg), 0
    for _ in range(MOST_PASSES):
        total += (count := _replace_once(sinogram, *nearest))
        if count < views / 20:  # more than that shield one another, by lining up
            break
    return total


def _replace_once(sinogram: Floats, near_views: Places, turns_rad: Doubles) -> int:
    smooth = running_median(sinogram, "reflect")
    spikes = sinogram - smooth
    least = least_detail(sinogram, float(np.ptp(smooth)), LEAST_SHARE)
    found = _suspects(sinogram, spikes, near_views, turns_rad, least)
    is_excused = is_starved(found.height, found.sigma) | _is_amid_structure(found, smooth)
    found = found.where(_is_isolated(found, sinogram, smooth) & ~is_excused)
    for is_real in (_has_trace, _is_plate):
        if not len(found.view):
            return 0
        speeds = _speeds(found, sinogram.shape[1])
        count = max(1, _SPEEDS_AT_ONCE // len(speeds))
        parts = (found.where(slice(k, k + count)) for k in range(0, len(found.view), count))
        found = found.where(~np.concatenate([is_real(p, speeds, sinogram, spikes) for p in parts]))
    _interpolate(sinogram, spikes, found)
    return len(found.view)


def nearest_views(angles_deg: Doubles) -> tuple[Places, Doubles]:
    """For each view: the nearest others by angle, whatever their order, and the turns to them."""
    order = np.argsort(angles_deg % 360, kind="stable")
    steps = np.delete(np.arange(-_NEAR_VIEWS, _NEAR_VIEWS + 1), _NEAR_VIEWS)
    near = order[(np.argsort(order)[:, None] + steps) % len(order)]
    turns_rad = np.radians((angles_deg[near] - angles_deg[:, None] + 180) % 360 - 180)
    nearest = np.argsort(np.abs(turns_rad), axis=1, kind="stable")[:, :_NEAR_VIEWS]
    return np.take_along_axis(near, nearest, 1), np.take_along_axis(turns_rad, nearest, 1)


def _suspects(
    sinogram: Floats, spikes: Floats, near_views: Places, turns_rad: Doubles, least: float
) -> _Suspects:
    """Structure and correlated noise are wide, so one cell need only exceed the finest detail."""
    finest, wider = _roughness(sinogram, 1), _roughness(sinogram, MEDIAN_REACH)
    view, cell = _stand_out(spikes, finest, least)
    height = spikes[view, cell]
    beside = _gather(spikes, view[:, None], np.abs(cell[:, None] + np.array([-1, 1])))
    beside[cell == spikes.shape[1] - 1, 1] = 0
    is_wide = (beside / height[:, None]).max(1) > 0.3
    fine, coarse = (_local_sigma(one, view, cell, near_views[view]) for one in (finest, wider))
    sigma = np.where(is_wide, coarse, np.clip(2 * fine, coarse / 2, coarse))
    found = _Suspects(view, cell, height, is_wide, sigma, coarse, near_views[view], turns_rad[view])
    # Stray light spreads to the next cells, but a lost reading does not. Matter seen edge-on does.
    is_like_matter = is_wide & (height > 0)
    return found.where(np.abs(height) > LEAST_SIGMAS * sigma * (1 + is_like_matter))


def _roughness(sinogram: Floats, lag: int) -> Floats:
    """Second differences between cells this far apart, with the size of white noise."""
    bends = sinogram[:, lag:-lag] - (sinogram[:, : -2 * lag] + sinogram[:, 2 * lag :]) / 2
    return np.pad(np.abs(bends) / np.float32(1.5**0.5), ((0, 0), (lag, lag)), "reflect")


def _stand_out(spikes: Floats, roughness: Floats, least: float) -> tuple[Places, Places]:
    """The tips of the spikes that a quick and lenient test cannot dismiss."""
    cells, block = spikes.shape[1], 2 * _NOISE_REACH
    starts = np.arange(0, cells, block)
    typical = np.add.reduceat(roughness, starts, axis=1) / np.diff(starts, append=cells)
    typical = np.minimum(typical, np.roll(typical, 1, axis=0))  # a spike raises its own block
    sizes = np.abs(spikes)
    limits = np.maximum(0.6 * LEAST_SIGMAS * typical, least).astype(np.float32)
    view, cell = np.divmod(np.flatnonzero(sizes > limits.repeat(block, 1)[:, :cells]), cells)
    around = _gather(sizes, view[:, None], cell[:, None] + np.arange(-2, 3))
    is_tip = around.argmax(1) == np.where(cell == 0, 0, 2)
    return view[is_tip], cell[is_tip]


def _local_sigma(roughness: Floats, view: Places, cell: Places, near_views: Places) -> Floats:
    """In the spike's own view or in the nearest ones, whichever is rougher."""
    width = min(2 * _NOISE_REACH + 1, roughness.shape[1])
    window = np.clip(cell - _NOISE_REACH, 0, roughness.shape[1] - width)[:, None] + np.arange(width)
    own = SIGMAS_PER_MEDIAN * ranked(roughness[view[:, None], window])
    others = roughness[near_views[:, :, None], window[:, None]].reshape(-1, _NEAR_VIEWS * width)
    return np.maximum(own, ranked(others, 0.68))


def _is_isolated(found: _Suspects, sinogram: Floats, smooth: Floats) -> Mask:
    """Whether the view runs on in one line past the spike, as it does not at a kink or an edge."""
    view, cell, sizes = found.view[:, None], found.cell[:, None], np.abs(found.height)
    a, b, c, d = _gather(smooth, view, cell + MEDIAN_REACH * np.array([-2, -1, 1, 2])).T
    kink, step = (d - c) - (b - a), (c - b) - (d - c) - (b - a)
    is_straight = np.maximum(np.abs(kink), np.abs(step) / 1.5) < 0.4 * sizes + 1.5 * found.sigma
    # At an end of the detector, a shadow may just be falling to air, or rising from it.
    is_end = np.minimum(found.cell, sinogram.shape[1] - 1 - found.cell) < MEDIAN_REACH
    around = _gather(sinogram, found.near_views[..., None], cell[..., None] + np.arange(-8, 9))
    signs = np.sign(found.height)
    furthest = (signs[:, None, None] * around).max((1, 2), initial=0)
    is_beyond = signs * sinogram[found.view, found.cell] > furthest + sizes / 4
    return np.where(is_end, is_beyond, is_straight)


def _is_amid_structure(found: _Suspects, smooth: Floats) -> Mask:
    """A bent plate or a gap in a patient's table has no sharp ends, but bends the views nearby."""
    views = np.column_stack([found.view, found.near_views[:, :2]])[..., None]
    cells = found.cell[:, None, None] + np.arange(-2 * MEDIAN_REACH, 2 * MEDIAN_REACH + 1)
    left, middle, right = (_gather(smooth, views, cells + k * MEDIAN_REACH) for k in (-1, 0, 1))
    bend = np.abs(middle - (left + right) / 2).mean((1, 2))
    return found.is_wide & (np.abs(found.height) < _LEAST_BENDS * bend)


def is_starved(heights: Floats, sigmas: Floats) -> Mask:
    """Where a ray has under 50 photons, chance leaves some with hardly any: a long upper tail."""
    return (sigmas > 50**-0.5) & (heights > 0) & (heights < np.log(100))


def _gather(values: Floats, view: Places, cell: Places) -> Floats:
    return values[view, np.clip(cell, 0, values.shape[1] - 1)]


def _speeds(found: _Suspects, cells: int) -> Doubles:
    """In cells for each radian: all at which a point can cross the detector, a cell apart."""
    fastest = _FASTEST * cells / 2
    turn_rad = min(float(np.abs(found.turns_rad).max()), 1 / _FASTEST)
    return np.linspace(-fastest, fastest, 2 * int(fastest * turn_rad) + 9)


def _along_curves(rows: NDArray[Any], found: _Suspects, rank: int, speeds: Doubles) -> NDArray[Any]:
    """What each suspect's row of a nearby view holds at each speed, or near it: [suspects, speeds].

    The curve is a parallel beam's about a centred axis. The slack allows for any other.
    """
    count, cells = rows.shape
    turn_rad, middle = found.turns_rad[:, rank, None], (cells - 1) / 2
    slack, reach = 1 + int(0.5 * middle * float(ranked(turn_rad.ravel() ** 2, 0.9))), 0
    rows = np.pad(rows, ((0, 0), (slack + 1, slack + 1)))
    while reach < slack:
        step = min(reach + 1, slack - reach)
        wider = rows.copy()
        np.maximum(wider[:, step:], rows[:, :-step], out=wider[:, step:])
        np.maximum(wider[:, :-step], rows[:, step:], out=wider[:, :-step])
        rows, reach = wider, reach + step
    places = middle + (found.cell[:, None] - middle) * np.cos(turn_rad) + speeds * np.sin(turn_rad)
    return _gather(rows, np.arange(count)[:, None], (places + slack + 1.5).astype(np.intp))


def _has_trace(found: _Suspects, speeds: Doubles, sinogram: Floats, spikes: Floats) -> Mask:
    """Whether two other views have a like spike on one curve. One could be another outlier.

    A wide spike is more often real, so fainter signs count, and one in the nearest views will do.
    """
    signs, sizes, is_wide = np.sign(found.height)[:, None], np.abs(found.height), found.is_wide
    least = np.maximum(_TRACE_SHARE * sizes / (1 + is_wide), _TRACE_SIGMAS * found.sigma)[:, None]
    least_wide = np.maximum(_TRACE_SHARE * sizes, _TRACE_SIGMAS * found.coarse_sigma)[:, None]
    votes = np.zeros((len(signs), len(speeds)), np.int8)
    for rank, views in enumerate(found.near_views.T):
        is_spike, rows = signs * spikes[views] > least, sinogram[views]
        is_bump = signs * (rows - running_median(rows, "edge", stride=2)) > least_wide
        votes += _along_curves(is_spike | is_bump, found, rank, speeds)
        if rank < 2 and is_wide.any():
            votes += _along_curves(is_spike & is_wide[:, None], found, rank, speeds)
    # Matter hardly makes a ray brighter than the open beam, so that takes a third view.
    is_bright = (found.height < 0) & (sinogram[found.view, found.cell] < found.height / 5)
    return np.asarray(votes.max(1) >= 2 + is_bright)


def _is_plate(found: _Suspects, speeds: Doubles, sinogram: Floats, spikes: Floats) -> Mask:
    """Whether the two nearest views show the spike's area spread between two sharp edges."""
    signs = np.sign(found.height)[:, None]
    rises: list[Doubles] = []
    falls: list[Doubles] = []
    for rank, views in enumerate(found.near_views.T[:2]):
        turn_rad = found.turns_rad[:, rank, None]  # its sign says which end leads
        steps = signs * np.sign(turn_rad) * _steps(sinogram[views])
        steps *= np.abs(steps) > _PLATE_SIGMAS * found.coarse_sigma[:, None]
        for edges, sign in ((rises, 1), (falls, -1)):
            edges.append(_along_curves(sign * steps, found, rank, speeds) * np.abs(turn_rad))
    is_inside = np.abs(speeds) < 1.2 * speeds[-1] / _FASTEST  # else chance finds two edges
    # At an end of the arc, the second view is too far away to count.
    is_between = found.turns_rad[:, :1] * found.turns_rad[:, 1:2] < 0
    rise, fall = (np.where(is_between, np.minimum(a, b), a) * is_inside for a, b in (rises, falls))
    # For each height that an edge may have, the widest shadow whose two edges are that high.
    area = np.zeros(len(signs))
    highest = np.minimum(rise.max(1), fall.max(1))
    for share in 0.7 ** np.arange(6):
        height = (share * highest)[:, None]
        first, last = (rise >= height).argmax(1), (fall >= height)[:, ::-1].argmax(1)
        area = np.maximum(area, height[:, 0] * (speeds[::-1][last] - speeds[first]))
    return np.asarray(area > _PLATE_SHARE * np.abs(found.height))


def _steps(rows: Floats) -> Floats:
    """The rise over two cells, less what the slope around them explains."""
    padded = np.pad(rows, ((0, 0), (1, 1)), "edge")
    rises = padded[:, 2:] - padded[:, :-2]
    return rises - running_median(rises, "edge", stride=2)


def _interpolate(sinogram: Floats, spikes: Floats, found: _Suspects) -> None:
    """Over each tip, and over the cells beside it that its light has spread to."""
    is_outlier = np.zeros(sinogram.shape, bool)
    beside = np.clip(found.cell[:, None] + np.arange(-2, 3), 0, sinogram.shape[1] - 1)
    heights = np.sign(found.height)[:, None] * spikes[found.view[:, None], beside]
    is_raised = heights > 3 * found.sigma[:, None]
    is_outlier[found.view[:, None].repeat(5, 1)[is_raised], beside[is_raised]] = True
    bridge_cells(sinogram, is_outlier)
