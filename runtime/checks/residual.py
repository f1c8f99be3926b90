"""How well an image explains its sinogram, whether that is a reason to warn, and of what."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate import preview
from ihqsp.runtime.estimate.consistency import Consistency
from ihqsp.runtime.estimate.noise import UNMODELLED_SHARE
from ihqsp.runtime.estimate.noise_signs import octaves
from ihqsp.runtime.estimate.nominal import Changes, NominalGeometry
from ihqsp.runtime.estimate.rays import axis_cell, truncated_sides

_FAR_ABOVE = 3.0  # times the noise
_SHIFT_PIXELS = 0.1
_LEAST_FAR_RESIDUAL = 0.01
_FIXED = 0.6  # a fix leaves at most this share of the misfit
_GROSS, _GROSS_IF_TRUNCATED = 0.08, 0.45  # misfits that get a warning, even with no fix
_LEAST_VIEWS_IF_TRUNCATED = 40
_TRIAL_ITERATIONS = 80
_COARSE_ERROR = 0.003  # of the peak; what a coarse image leaves of right data
_TRIAL_SHIFTS = (-0.1, -0.05, -0.02, 0.02, 0.05, 0.1)  # of the detector's width


class Sizes(NamedTuple):
    """Root mean squares over the rays."""

    misfit: float
    signal: float
    noise: float
    sampling_error: float


def judge_fit(
    sizes: Sizes, advice: NominalGeometry, is_direct: bool, find_cause: Callable[[], str | None]
) -> str | None:
    """A direct method, such as FBP, does not fit the data. From few views it has a large residual
    with the right geometry too, so only the sinogram's own consistency can give it a warning.
    """
    misfit, signal, sigma, harmless = sizes
    residual = misfit / signal
    if misfit <= sigma:  # a good fit absorbs some of the noise, so lies well below it
        return None
    is_far = not is_direct and residual > _LEAST_FAR_RESIDUAL
    is_far = is_far and misfit > _FAR_ABOVE * sigma + harmless
    if advice.is_questioned:
        cause = "see the warning about the geometry" if is_far else None
    else:
        cause = find_cause()
        if is_far and not cause:
            cause = (
                "the image does not explain the data. If no setting of the method smooths it or "
                f"stops it early, the data are at fault. {advice.causes()}"
            )
    size = f"{'far ' * is_far}above the noise ({sigma / signal:.2%})"
    return cause and f"the data residual ({residual:.2%}) is {size}: {cause}"


def diagnose(
    scanner: Scanner, sinogram: Floats, sigma: float, advice: NominalGeometry
) -> str | None:
    """The likely mistake and its fix, where the search before reconstruction found none."""
    given, axis = Consistency(scanner, sinogram), axis_cell(scanner)
    if not given.can_judge_axis(axis) and (
        changes := _fix_by_trial(scanner, sinogram, sigma, advice)
    ):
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


def edge_error(lines: Floats, cells_per_pixel: float) -> float:
    """Pixels cannot place an edge exactly, so even data with no noise leave a residual."""
    step = min(round(max(1, cells_per_pixel)), lines.shape[1] - 1)
    steps = lines[:, step:] - lines[:, :-step] if step else 0
    return _SHIFT_PIXELS * float(np.sqrt(np.square(steps, dtype=np.float64).mean()))


def unresolved_error(sinogram: Floats, sigma: float) -> float:
    """Nor can they show a wire that is hardly wider than they are."""
    details = next(octaves(sinogram, np)).detail
    variance = np.square(details, dtype=np.float64).sum() / max(details.size, 1)
    return UNMODELLED_SHARE * float(np.sqrt(max(variance - sigma**2, 0)))
