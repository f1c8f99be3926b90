"""Which views to keep, and at what angles they were taken."""

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import with_views
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import Mask, Places
from ihqsp.runtime.estimate.rays import bin_cells, quantile, with_angles
from ihqsp.runtime.estimate.sample import Sample
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.options import ScanOptions

_BINS, _SIGMAS = 200, 3.5
_ROUNDING = 1e-8  # of a view's energy
_STILL = 0.15  # of the usual change between views
_OFFSET_SHARE = 0.2  # of the cells


def keep_views(
    scanner: Scanner, is_lost: Mask, options: ScanOptions, notify: Notify
) -> tuple[Scanner, Places]:
    """The scanner of the views that are used, and their numbers."""
    angles, kept = scanner.view_angles_deg, np.arange(scanner.views)
    if scanner.is_circular and angles_repeat(scanner) and options.corrects("repeated-view"):
        notify(note("repeated-view", "the last view repeats the first, so it is left out"))
        kept = kept[:-1]
    if scanner.is_circular and 1 < options.every < len(kept):
        _check_directions(scanner.replace(angles_deg=angles[kept]), options.every, notify)
    kept = kept[:: options.every]
    if (lost := kept[is_lost[kept]]).size:
        text = f"left out {len(lost)} of {len(kept)} views, which are blank or NaN; the first is"
        notify(note("views-left-out", f"{text} view {lost[0]}", len(lost) > len(kept) / 10))
        kept = kept[~is_lost[kept]]
    if len(kept) < 2:
        raise InputError(
            f"--every {options.every} leaves only {len(kept)} of {scanner.views} views"
        )
    if not scanner.is_circular:
        scanner = with_views(scanner, kept)
    elif len(kept) < scanner.views or scanner.angles_deg is not None:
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


def last_view_repeats(sample: Sample, mirror_axis: float | None) -> bool:
    """Among many views, that is too little for a coarse image to show. A half turn mirrors it."""
    views, bins = sample.views, _BINS * len(sample.values)
    sinogram = sample.values.swapaxes(0, 1).reshape(len(views), -1)
    if sample.sinogram is not None:
        views, sinogram = np.arange(sample.scanner.views), sample.sinogram
    if np.ptp(views) < sample.scanner.views - 1:
        return False
    ends, cells = sinogram[[0, 1, 2, -3, -2, -1]].astype(np.float64), np.arange(sinogram.shape[1])
    if mirror_axis is not None:
        ends[3:] = [np.interp(2 * mirror_axis - cells, cells, view) for view in ends[3:]]
    ends = bin_cells(ends, bins)[0]
    first, second, third, last_but_two, last_but_one, last = ends - ends.mean(1, keepdims=True)
    # How far the object moves across the seam, along its motion in the views beside it. That is
    # nothing for a repeat, and otherwise one of the steps about the seam.
    motion, seam, span = third - last_but_two, first - last, views[1] + views[-1] - views[-2] + 1
    moved, one_step = seam @ motion, (second - last_but_one) @ motion / span
    # A thin wire stays on one cell and then jumps, so other pairs of views may be as alike.
    steps = np.diff(bin_cells(sinogram, bins)[0], axis=0).var(1)
    if np.count_nonzero(steps < min(4 * seam.var(), _STILL * quantile(steps))) > 1:
        return False
    error = np.linalg.norm(seam) * np.linalg.norm(motion) / len(motion) ** 0.5
    # A mirror-symmetric object turns back at the seam, which is then as wide as the next step.
    is_mirrored = np.linalg.norm(second - last) < np.linalg.norm(seam)
    return bool(
        not is_mirrored
        and abs(moved) < one_step / 3
        and one_step - abs(moved) > _SIGMAS * error + _ROUNDING * (first @ first)
    )


def direction_ranks(scanner: Scanner) -> Places:
    """Each view's place in the order of the directions. Views that see the same lines share one."""
    turn_deg = 180 if scanner.beam == "parallel" else 360
    tolerance_deg = 0.05 * turn_deg / scanner.views
    directions_deg = (scanner.view_angles_deg + tolerance_deg) % turn_deg
    order = np.argsort(directions_deg, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.cumsum(np.diff(directions_deg[order], prepend=-turn_deg) > tolerance_deg) - 1
    return ranks


def _check_directions(scanner: Scanner, every: int, notify: Notify) -> None:
    """Opposite views of a parallel beam see the same lines, unless the detector is offset."""

    def directions(step: int) -> int:
        return len(set(ranks[::step].tolist()))

    if abs(scanner.center_offset_cells) > _OFFSET_SHARE * scanner.detector_cells:
        return
    ranks, kept = direction_ranks(scanner), len(range(0, scanner.views, every))
    better = max((every + 1, every - 1), key=lambda step: directions(step) * step)
    if directions(every) < 0.6 * kept and directions(better) > 1.3 * directions(every):
        text = (
            f"--every {every} keeps {kept} views, but only {directions(every)} directions, as "
            f"opposite views see the same lines. --every {better} keeps {directions(better)}"
        )
        notify(warning("directions-halved", text))
