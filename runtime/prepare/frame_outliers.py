"""Replace isolated outliers (zingers) in frames, and spare the fine detail that is real.

A suspect stands out from its frame in every direction, as an edge, a wire or a plate does not. A
grain or a pore does too, but the nearest views show it again, where one point of its ray falls.
A needle that is seen end-on shows in those views as a line along that ray.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.geometry.extent import orbit_row
from ihqsp.engine.geometry.orbit import orbit_of
from ihqsp.engine.geometry.vectors import moved_detector, unit, view_matrices
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import SIGMAS_PER_MEDIAN, Places, ranked, running_median
from ihqsp.runtime.prepare import scope
from ihqsp.runtime.prepare.interpolation import interpolate
from ihqsp.runtime.prepare.outliers import LEAST_SIGMAS, MOST_PASSES, is_starved, nearest_views

_REACH = 2  # pixels, from a spike's tip to the ring that it is compared with
_RING = np.array([(2, -2), (2, -1), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (-1, 2)]).T  # its half
_AROUND = np.mgrid[-1:2, -1:2].reshape(2, -1)
_BESIDE = np.delete(_AROUND, 4, axis=1)
_NOISE_WINDOW = np.mgrid[-2:3, -6:7].reshape(2, -1)
_LEAST_VIEWS, _LEAST_CELLS = 12, 16
_AT_BORDER = 3  # times as high
_SINGLE_SHARE = 0.6  # of its height, by which one pixel exceeds all those beside it
_MOST_UNEVEN = 0.35  # of a spike's height: the spread of the ring about it
_TRACE_SHARE, _TRACE_SIGMAS = 0.2, 3.5  # a real spike is at least this high in other views
_NEEDLE_SHARE = 0.5  # of a spike's height, summed along its ray in another view
_RIDGE_SIGMAS = 4
_MOST_MARGIN = 32
_AT_ONCE = 2000  # suspects


class Spikes(NamedTuple):
    rows: Places
    cells: Places
    heights: Floats  # with their signs
    sigmas: Floats

    def where(self, chosen: np.ndarray | slice) -> "Spikes":
        return Spikes._make(field[chosen] for field in self)


class _Details(NamedTuple):
    highest: Floats  # spike, in each pixel or beside it
    lowest: Floats
    ridges: Floats  # along the cells, summed over three rows


def margin_rows(scanner: Scanner, rows: range) -> int:
    """How far beyond these rows the nearest views may show what lies in them."""
    if not scanner.is_circular:
        return _MOST_MARGIN
    share = reach_mm(scanner) / (scanner.source_to_center_mm or 1)
    turn_rad = min(4 * np.pi / scanner.views, 1)
    height = max(abs(row - orbit_row(scanner)) for row in (rows.start, rows.stop))
    return min(math.ceil(height * share * turn_rad / (1 - share)) + 2 * _REACH, _MOST_MARGIN)


@scope("sinogram")
def replace_outliers(values: Floats, scanner: Scanner, roll_deg: float, least: float) -> Places:
    """In place, in the rows that the scanner describes. Returns how many each row had.

    A spike lower than `least` is never an outlier.
    """
    rows, views, cells = values.shape
    counts = np.zeros(rows, np.intp)
    if views < _LEAST_VIEWS or cells < _LEAST_CELLS:
        return counts
    nearest = nearest_views(scanner.view_angles_deg)

    @lru_cache(2 * nearest[0].shape[1])
    def details(view: int) -> _Details:
        return _details_of(values[:, view])

    todo = list(range(views))
    for _ in range(MOST_PASSES):
        spared, before = [], counts.sum()
        for view in todo:
            spikes = find_spikes(values[:, view], least)
            for start in range(0, len(spikes.rows), _AT_ONCE):
                some = spikes.where(slice(start, start + _AT_ONCE))
                seen_from = partial(_seen_from, some, scanner, roll_deg, view)
                others = nearest[0][view], nearest[1][view]
                is_real = _is_real(some, scanner, seen_from, *others, details)
                spared += [view] * bool(is_real.any())
                _replace(values[:, view], some.where(~is_real))
                counts += np.bincount(some.rows[~is_real], minlength=rows)
        if counts.sum() - before < views:  # more than that shield one another, by lining up
            break
        todo = list(dict.fromkeys(spared))
        details.cache_clear()
    return counts


def find_spikes(frame: Floats, least: float) -> Spikes:
    peaks = _peaks(frame)
    rows, cells = np.nonzero(np.abs(peaks) > least)
    around = np.abs(_gather(np.pad(peaks, 1), rows + 1, cells + 1, _AROUND))
    is_tip = around.argmax(1) == _AROUND.shape[1] // 2
    rows, cells = rows[is_tip], cells[is_tip]
    ring = (_gather(frame, rows, cells, _RING) + _gather(frame, rows, cells, -_RING)) / 2
    if len(frame) <= _REACH:  # too few rows to be neighbours
        ring = ring[:, _RING[0] == 0]
    heights = frame[rows, cells] - ring.mean(1)
    # Noise alone spreads the ring by about a third of the least height that counts.
    is_alone = np.ptp(ring, axis=1) < _MOST_UNEVEN * np.abs(heights)
    # One pixel can stand alone on a slope or an edge too, where the ring is uneven.
    beside = _gather(np.pad(frame, 1, constant_values=np.nan), rows + 1, cells + 1, _BESIDE)
    above = np.fmin.reduce(np.sign(heights)[:, None] * (frame[rows, cells, None] - beside), axis=1)
    is_single = above > _SINGLE_SHARE * np.abs(heights)
    heights = np.where(is_single & ~is_alone, np.sign(heights) * above, heights)
    is_alone |= is_single
    rows, cells, heights = rows[is_alone], cells[is_alone], heights[is_alone]
    fine, coarse = (_local_sigma(frame, rows, cells, lag) for lag in (1, _REACH))
    sigmas = np.where(is_single[is_alone], np.clip(2 * fine, coarse / 2, coarse), coarse)
    # At the frame's border, half the ring is a mirror image, which makes a spike of any tip.
    is_outer = np.minimum(rows, len(frame) - 1 - rows) < _REACH
    is_outer |= np.minimum(cells, frame.shape[1] - 1 - cells) < _REACH
    needed = np.maximum(LEAST_SIGMAS * sigmas, least) * np.where(is_outer, _AT_BORDER, 1)
    found = Spikes(rows, cells, heights, sigmas.astype(np.float32))
    return found.where((np.abs(heights) > needed) & ~is_starved(heights, sigmas))


def _local_sigma(frame: Floats, rows: Places, cells: Places, lag: int) -> Floats:
    """From second differences between cells this far apart, with the size of white noise."""
    steps = (_NOISE_WINDOW + np.array([[0], [side * lag]]) for side in (-1, 0, 1))
    before, here, after = (_gather(frame, rows, cells, one) for one in steps)
    return np.asarray(SIGMAS_PER_MEDIAN / 1.5**0.5 * ranked(np.abs(here - (before + after) / 2)))


def _peaks(frame: Floats) -> Floats:
    """How far each pixel stands out along the cells, and along the rows if there are enough."""
    along_cells = _bend(frame, 0, 1)
    return _smaller(along_cells, _bend(frame, 1, 0)) if len(frame) > _REACH else along_cells


def _bend(frame: Floats, down: int, along: int) -> Floats:
    """Each pixel above the mean of the two on its ring in this direction."""
    padded, (rows, cells) = np.pad(frame, _REACH, "reflect"), frame.shape
    before, after = (
        padded[_REACH * (1 + side * down) :, _REACH * (1 + side * along) :][:rows, :cells]
        for side in (-1, 1)
    )
    return frame - (before + after) / 2


def _smaller(one: Floats, other: Floats) -> Floats:
    """The smaller bend, where both have one sign."""
    return np.asarray(np.clip(np.float32(0), np.minimum(one, other), np.maximum(one, other)))


def _gather(frame: Floats, rows: Places, cells: Places, steps: Places) -> Floats:
    """[pixels, steps]. Beyond its ends, the frame is mirrored."""

    def mirrored(places: Places, count: int) -> Places:
        return np.asarray(count - 1 - np.abs(count - 1 - np.abs(places))).clip(0)

    row_count, cell_count = frame.shape
    return frame[
        mirrored(rows[:, None] + steps[0], row_count),
        mirrored(cells[:, None] + steps[1], cell_count),
    ]


def _details_of(frame: Floats) -> _Details:
    def over_three(values: Floats, combine: np.ufunc) -> Floats:
        padded = np.pad(values, ((1, 1), (0, 0)))
        return np.asarray(combine(combine(padded[:-2], padded[2:]), values))

    peaks = _peaks(frame)
    if len(frame) > _REACH:  # an edge that runs aslant bends both ways too
        peaks = _smaller(peaks, _smaller(_bend(frame, 1, 1), _bend(frame, 1, -1)))
    smooth = running_median(frame.T, "edge").T
    highest, lowest = (over_three(over_three(peaks, f).T, f).T for f in (np.maximum, np.minimum))
    return _Details(highest, lowest, over_three(frame - smooth, np.add))


def _is_real(
    spikes: Spikes,
    scanner: Scanner,
    seen_from: Callable[[int, Doubles], tuple[Doubles, Doubles]],
    views: Places,
    turns_rad: Doubles,
    details: Callable[[int], _Details],
) -> np.ndarray:
    signs, sizes = np.sign(spikes.heights)[:, None], np.abs(spikes.heights)
    least = np.maximum(_TRACE_SHARE * sizes, _TRACE_SIGMAS * spikes.sigmas)[:, None]
    reach_cells = scanner.detector_cells * float(np.abs(np.sin(turns_rad)).max())
    depths = np.linspace(-1, 1, int(1.5 * reach_cells) + 9)
    votes, is_needle = np.zeros((len(sizes), len(depths)), np.int8), np.ones(len(sizes), bool)
    for rank, view in enumerate(views):
        rows, cells = seen_from(view, depths)
        steps = np.abs(np.gradient(cells, axis=1))
        rows, cells = np.rint(rows).astype(np.intp), np.rint(cells).astype(np.intp)
        at = rows.clip(0, scanner.detector_rows - 1), cells.clip(0, scanner.detector_cells - 1)
        is_inside, other = (at[0] == rows) & (at[1] == cells), details(int(view))
        votes += is_inside & (np.where(signs > 0, other.highest[at], -other.lowest[at]) > least)
        if rank < 2:
            ridges = signs * other.ridges[at] * is_inside
            ridges *= np.abs(ridges) > _RIDGE_SIGMAS * spikes.sigmas[:, None]
            is_needle &= (ridges * steps).sum(1) > _NEEDLE_SHARE * sizes
    return np.asarray((votes.max(1) >= 2) | is_needle)


def _seen_from(
    spikes: Spikes, scanner: Scanner, roll_deg: float, view: int, other: int, depths: Doubles
) -> tuple[Doubles, Doubles]:
    """The rows and cells [spikes, depths] on which another view sees points of the spikes' rays.

    Depths run from -1 to 1 through the field of view.
    """
    orbit, sizes = orbit_of(scanner), np.array([scanner.detector_cells, scanner.detector_rows])
    pivot = scanner.center_offset_cells, scanner.center_offset_rows
    vectors = moved_detector(orbit.vectors[[view, other]], roll_deg, pivot)
    source, middle, *steps = vectors[0]
    pixels = middle + (np.stack([spikes.cells, spikes.rows], 1) - (sizes - 1) / 2) @ steps
    rays = unit(source + 0 * pixels if orbit.is_parallel else pixels - source)
    level = rays - np.outer(rays @ orbit.axis, orbit.axis)
    squares = np.square(level).sum(1, keepdims=True).clip(1e-6)
    along = (
        depths * reach_mm(scanner) / np.sqrt(squares)
        - (pixels * level).sum(1, keepdims=True) / squares
    )
    matrix = view_matrices(vectors[1:], orbit.is_parallel)[0]
    seen = (pixels[:, None] + along[..., None] * rays[:, None]) @ matrix[:, :3].T + matrix[:, 3]
    cells, rows = np.moveaxis(seen[..., :2] / seen[..., 2:].clip(1e-9) + (sizes - 1) / 2, 2, 0)
    return rows, cells


def _replace(frame: Floats, spikes: Spikes) -> None:
    """Each tip, and the pixels beside it that its light has spread to."""
    if not len(spikes.rows):
        return
    rises = _gather(_peaks(frame), spikes.rows, spikes.cells, _AROUND)
    least = np.maximum(3 * spikes.sigmas, 0.1 * np.abs(spikes.heights))
    which, step = np.nonzero(np.sign(spikes.heights)[:, None] * rises > least[:, None])
    is_outlier = np.zeros(frame.shape, bool)
    rows = (spikes.rows[which] + _AROUND[0, step]).clip(0, len(frame) - 1)
    is_outlier[rows, (spikes.cells[which] + _AROUND[1, step]).clip(0, frame.shape[1] - 1)] = True
    is_outlier[spikes.rows, spikes.cells] = True
    interpolate(frame, is_outlier)
