"""Why an image fits its sinogram badly, where the search before reconstruction found no cause."""

from contextlib import suppress

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate import preview
from ihqsp.runtime.estimate.consistency import Consistency
from ihqsp.runtime.estimate.nominal import Changes, NominalGeometry
from ihqsp.runtime.estimate.rays import axis_cell, truncated_sides

_FIXED = 0.6  # a fix leaves at most this share of the misfit
_GROSS, _GROSS_IF_TRUNCATED = 0.08, 0.45  # misfits that get a warning, even with no fix
_LEAST_VIEWS_IF_TRUNCATED = 40
_TRIAL_ITERATIONS = 80
_COARSE_ERROR = 0.003  # of the peak; what a coarse image leaves of right data
_TRIAL_SHIFTS = (-0.1, -0.05, -0.02, 0.02, 0.05, 0.1)  # of the detector's width


def diagnose(
    scanner: Scanner, sinogram: Floats, sigma: float, advice: NominalGeometry
) -> str | None:
    """The likely mistake and its fix."""
    given, axis = Consistency(scanner, sinogram), axis_cell(scanner)
    changes = (
        None if given.can_judge_axis(axis) else _fix_by_trial(scanner, sinogram, sigma, advice)
    )
    if changes:
        return advice.for_changes(changes, is_axis_exact=False)
    if not given.can_judge or (given.is_truncated and scanner.views < _LEAST_VIEWS_IF_TRUNCATED):
        return None
    gross = _GROSS_IF_TRUNCATED if given.is_truncated else _GROSS
    noise = max(given.noise_misfit(axis, sigma), sigma / np.sqrt(np.square(sinogram).mean()))
    if given.misfit(axis).varying < gross + 2.5 * noise:
        return None
    return (
        "the views contradict each other, and no other arc, direction or axis fixes that. "
        + advice.causes()
    )


def _fix_by_trial(
    scanner: Scanner, sinogram: Floats, sigma: float, advice: NominalGeometry
) -> Changes | None:
    """For scans too short to contradict themselves: attenuation is never negative, either."""
    if scanner.views < 6 or scanner.detector_cells < 16:
        return None
    is_truncated = truncated_sides(sinogram).any()
    candidates = []
    if scanner.beam != "parallel":  # a reversed parallel scan is a perfect mirror image
        candidates += [Changes(is_reversed=True), Changes(fan_scale=10)]
    if advice.scanner.angles_deg is None and abs(advice.scanner.arc_deg) == 180:
        candidates.append(Changes(arc_deg=360))
    if not is_truncated and advice.options.center != "auto":  # truncated views fit many axes
        cells = axis_cell(scanner) + scanner.detector_cells * np.array(_TRIAL_SHIFTS)
        candidates += [Changes(axis=cell) for cell in cells]

    def misfit(changes: Changes) -> float:
        with suppress(InputError):
            changed = changes.applied_to(scanner)
            width_mm = reach_mm(changed) * (1.5 if is_truncated else 1)
            return preview.least_misfit(changed, sinogram, width_mm, _TRIAL_ITERATIONS)
        return np.inf

    harmless = 0.5 * sigma + _COARSE_ERROR * np.abs(sinogram).max()
    if not candidates or (as_given := misfit(Changes())) < harmless:
        return None
    least, best = min(zip(map(misfit, candidates), range(len(candidates)), strict=True))
    return candidates[best] if least < _FIXED * as_given else None
