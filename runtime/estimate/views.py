"""Which views to keep, and at what angles they were taken."""

from collections.abc import Iterable

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.consistency import Consistency
from ihqsp.runtime.estimate.filters import Mask, Places
from ihqsp.runtime.estimate.rays import axis_cell, bin_cells, quantile, white_sigma, with_angles
from ihqsp.runtime.messages import Notify, note
from ihqsp.runtime.options import ScanOptions

_BINS = 200
_SIGMAS = 3.5
_ROUNDING = 1e-10  # of a view's energy
_MOST_NOISE = 2.5  # times the expected difference of two readings of one view


def keep_views(
    scanner: Scanner, is_lost: Mask, options: ScanOptions, notify: Notify
) -> tuple[Scanner, Places]:
    """The scanner of the views that are used, and their numbers."""
    angles, kept = scanner.view_angles_deg, np.arange(scanner.views)
    if angles_repeat(scanner) and options.corrects("repeated-view"):
        notify(note("repeated-view", "the last view repeats the first, so it is left out"))
        kept = kept[:-1]
    kept = kept[:: options.every]
    if (lost := kept[is_lost[kept]]).size:
        text = f"left out {len(lost)} of {len(kept)} views, which are blank or NaN; the first is"
        notify(note("views-left-out", f"{text} view {lost[0]}", len(lost) > len(kept) / 10))
        kept = kept[~is_lost[kept]]
    if len(kept) < 2:
        raise InputError(
            f"--every {options.every} leaves only {len(kept)} of {scanner.views} views"
        )
    if len(kept) < scanner.views or scanner.angles_deg is not None:
        scanner = with_angles(scanner, angles[kept])
    return scanner, kept


def angles_repeat(scanner: Scanner) -> bool:
    """Whether the last angle is the first again: a turn on, or half a turn for a parallel beam."""
    angles = scanner.view_angles_deg
    if scanner.views < 4:
        return False
    step = quantile(np.abs(np.diff(angles)))
    turn = abs(angles[-1] - angles[0]) % 360
    turns = (0, 180, 360) if scanner.beam == "parallel" else (0, 360)
    return any(abs(turn - whole) < 0.1 * step for whole in turns)


def data_repeat(scanner: Scanner, sinograms: Iterable[Floats]) -> bool:
    """Whether an arc includes its end: the last view is the first, far more than the second is."""
    is_half_turn = scanner.beam == "parallel" and abs(scanner.arc_deg) == 180
    is_closed = scanner.angles_deg is None and (is_half_turn or abs(scanner.arc_deg) == 360)
    if scanner.views < 8 or not is_closed:
        return False
    sinograms, binned = list(sinograms), []
    for sinogram in sinograms:
        ends = sinogram[[0, 1, 2, -3, -2, -1]].astype(np.float64)
        if is_half_turn:
            cells = np.arange(scanner.detector_cells)
            ends[3:] = [np.interp(2 * axis_cell(scanner) - cells, cells, view) for view in ends[3:]]
        ends, places = bin_cells(ends, _BINS)
        binned.append(ends - ends.mean(1, keepdims=True))  # the beam may have drifted
    first, second, third, last_but_two, last_but_one, last = np.hstack(binned)
    across_seam, beside_seam = _distance(first, last), _distance(second, last_but_one)
    between_views = min(_distance(first, second), _distance(last_but_one, last))
    if between_views <= _ROUNDING * (first @ first):  # a disc on the axis, with no noise
        return False
    # An object that is symmetric about the seam has equal first and last views too, as a phantom
    # has whose angles are the middles of equal steps. Only at a round start is a repeat likelier.
    if beside_seam < 1.5 * between_views and scanner.start_deg % 45:
        return False
    if across_seam < 0.15 * between_views:
        # A thin wire stays on one cell and then jumps, so other pairs of views are as alike.
        return bool(np.count_nonzero(_steps(sinograms) <= across_seam) < 2)

    # In noise, measure how far the object moves across the seam, along its motion in other views.
    # That is nothing for a repeat, and otherwise a third of the three steps beside the seam.
    motion = third - last_but_two
    moved, one_step = (first - last) @ motion, (second - last_but_one) @ motion / 3
    error = np.sqrt(across_seam / len(motion)) * np.linalg.norm(motion)
    if across_seam > 1.5 * between_views or abs(moved) > _SIGMAS * error:
        return False
    variances = [white_sigma(sinogram) ** 2 / (places[1] - places[0]) for sinogram in sinograms]
    if across_seam > _MOST_NOISE * 2 * len(places) * sum(variances):
        return False
    if is_half_turn:
        return bool(abs(moved) < one_step / 2 and one_step - moved > _SIGMAS * error)
    # In a full turn, every pair of opposite views shows the size of the step.
    plain = Consistency(scanner, sinograms[len(sinograms) // 2])
    if not plain.can_judge:
        return False
    ended = plain.under(scanner.replace(angles_deg=angles_with_end(scanner)))
    axis = axis_cell(scanner)
    as_given = plain.misfit(axis)
    shows_turn = plain.change(axis) > 1.7 * as_given.varying  # noise alone gives about 1.4
    return shows_turn and ended.sigmas_better(axis, as_given) > 1.5 * _SIGMAS


def angles_with_end(scanner: Scanner) -> Doubles:
    return scanner.start_deg + np.linspace(0, scanner.arc_deg, scanner.views)


def _steps(sinograms: list[Floats]) -> Doubles:
    """The distance from each view to the next."""
    changes = (np.diff(bin_cells(sinogram, _BINS)[0], axis=0) for sinogram in sinograms)
    return np.asarray(sum(change.var(1) * change.shape[1] for change in changes))


def _distance(view: Doubles, other: Doubles) -> float:
    return float(np.square(view - other).sum())
