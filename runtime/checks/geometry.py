"""Which of the common mistakes in a geometry, if any, a sinogram shows."""

from contextlib import suppress

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.prepare import preview
from ihqsp.runtime.prepare.consistency import Consistency
from ihqsp.runtime.prepare.rays import (
    axis_cell,
    bin_cells,
    reach_mm,
    truncated_sides,
    with_angles,
    with_axis,
)

# A fix leaves at most this share of the inconsistency. A half turn says less about the axis, and
# is easier to satisfy than a full one.
_FIXED, _FIXED_HALF_TURN_AXIS, _FIXED_BY_HALVING = 0.6, 0.85, 0.15
_LEAST_SHIFT_CELLS = 0.75
_MIRROR_TOLERANCE = 0.02  # of the views' norm
# Inconsistencies: one too small to seek a fix for, and those that get a warning even with none.
_NEGLIGIBLE = 0.003
_GROSS, _GROSS_IF_TRUNCATED = 0.08, 0.45
_LEAST_VIEWS_IF_TRUNCATED = 40
_TRIAL_ITERATIONS = 80

_REVERSED = "the rotation looks reversed; reversal would fix it: add or remove --reverse"
_FULL_TURN = "the scan looks like a full turn: set arc_deg = 360"
_OFF_CENTRE = (
    "the axis of rotation looks off centre, near cell {:.1f} and not {:.1f}; "
    "an axis shift would fix it: "
)
_UNEXPLAINED = (
    "the views contradict each other, and neither a reversal nor an axis shift fixes that. Check "
    "the angles (degrees, not radians), that every length is in mm, --layout, whether these are "
    "raw counts or an outer row of a cone-beam scan, and whether the object moved"
)


def diagnose(scanner: Scanner, sinogram: Floats, noise: float) -> str | None:
    """The likely mistake and its fix. The noise is relative to the signal."""
    given = Consistency(scanner, sinogram)
    if not given.can_judge:
        return _fix_by_trial(scanner, sinogram)
    axis = axis_cell(scanner)
    least = as_given = given(axis)
    gross = (_GROSS_IF_TRUNCATED if given.is_truncated else _GROSS) + 3 * noise
    fix = None
    if not given.covers_half_turn:
        fix = _fix_by_trial(scanner, sinogram)
    elif as_given > _NEGLIGIBLE:
        changes = _changes(scanner)
        if _FULL_TURN in changes and as_given < gross / 3 and _is_symmetric(scanner, sinogram):
            del changes[_FULL_TURN]  # a square's half turn is also some other object's full one
        for change, candidate in {"": scanner, **changes}.items():
            consistency = Consistency(candidate, sinogram) if change else given
            if not (consistency.can_judge and consistency.covers_half_turn):
                continue
            unmoved = consistency(axis)
            if unmoved < _FIXED * least:
                least, fix = unmoved, change
            moved, shifted = _best_axis(consistency, candidate, sinogram)
            is_subtle = not (
                change or given.is_full_turn or given.is_truncated or scanner.views < 30
            )
            if shifted < (_FIXED_HALF_TURN_AXIS if is_subtle else _FIXED) * least:
                shift = _OFF_CENTRE.format(moved, axis) + "pass --center auto"
                least, fix = shifted, f"{change}. Also, {shift}" if change else shift
    if fix and least < gross:
        return fix
    if as_given < gross or (given.is_truncated and scanner.views < _LEAST_VIEWS_IF_TRUNCATED):
        return None
    if scanner.angles_deg is None and abs(scanner.arc_deg) == 360:
        halved = Consistency(scanner.replace(arc_deg=scanner.arc_deg / 2), sinogram)
        if halved.can_judge and halved(axis) < _FIXED_BY_HALVING * least:
            return "the scan looks like a half turn: set arc_deg = 180"
    return fix if least < 0.3 * as_given else _UNEXPLAINED


def _changes(scanner: Scanner) -> dict[str, Scanner]:
    """The commonest mistakes, each with the scanner that is free of it."""
    changes = {}
    if scanner.beam != "parallel":  # a reversed parallel scan is a perfect mirror image
        changes[_REVERSED] = with_angles(scanner, -scanner.view_angles_deg)
        with suppress(InputError):
            wider = scanner.replace(cell_mm=10 * scanner.cell_mm)
            changes["the fan looks ten times as wide: are the units mixed, with cm for mm?"] = wider
    if scanner.angles_deg is None and abs(scanner.arc_deg) == 180:
        doubled = scanner.replace(arc_deg=2 * scanner.arc_deg)
        changes[_FULL_TURN] = doubled
    return changes


def _best_axis(consistency: Consistency, scanner: Scanner, sinogram: Floats) -> tuple[float, float]:
    """The best cell and its inconsistency, which is infinite if the cell is the given one."""
    moved = consistency.nearest_best(axis_cell(scanner))
    shift = abs(moved - axis_cell(scanner))
    if shift < _LEAST_SHIFT_CELLS:
        return moved, np.inf
    if scanner.beam != "parallel" and consistency.is_full_turn and shift > 2:
        with suppress(InputError):  # the fan's angles depend on the axis too
            consistency = Consistency(with_axis(scanner, moved), sinogram)
    return moved, consistency(moved)


def _fix_by_trial(scanner: Scanner, sinogram: Floats) -> str | None:
    """For scans too short to contradict themselves: attenuation is never negative, either."""
    if scanner.views < 6 or scanner.detector_cells < 16:
        return None
    axis = axis_cell(scanner)
    changes = _changes(scanner)
    for moved in axis + scanner.detector_cells * np.array([-0.1, -0.05, -0.02, 0.02, 0.05, 0.1]):
        with suppress(InputError):
            fix = _OFF_CENTRE.format(moved, axis) + "try values of --center around it"
            changes[fix] = with_axis(scanner, moved)
    misfits = {fix: _least_misfit(changed, sinogram) for fix, changed in changes.items()}
    best = min(misfits, key=misfits.__getitem__)
    return best if misfits[best] < _FIXED * _least_misfit(scanner, sinogram) else None


def _least_misfit(scanner: Scanner, sinogram: Floats) -> float:
    half_width_mm = reach_mm(scanner) * (1.5 if truncated_sides(sinogram).any() else 1)
    return preview.least_misfit(scanner, sinogram, half_width_mm, _TRIAL_ITERATIONS)


def _is_symmetric(scanner: Scanner, sinogram: Floats) -> bool:
    """Whether every view is its own mirror image, as those of a centred square or ring are."""
    views, places = bin_cells(sinogram, preview.CELLS)
    opposite = 2 * axis_cell(scanner) - places
    mirrored = np.stack([np.interp(opposite, places, view) for view in views])
    return bool(np.linalg.norm(views - mirrored) < _MIRROR_TOLERANCE * np.linalg.norm(views))
