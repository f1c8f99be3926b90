"""Whether an image explains its data, and if not, why.

A fault can inflate any estimate of the noise. But it leaves a pattern in the residual, as noise
does not: by pixel, by view or by thickness. The pattern raises the alarm, and names the cause.
"""

import math
from typing import NamedTuple

import numpy as np

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.coarse import BLUR_BINS, energy
from ihqsp.runtime.estimate.filters import MOST_CORRELATED, bend_sigma
from ihqsp.runtime.estimate.misfit import EXACT, Fit, shared_with_next
from ihqsp.runtime.estimate.noise import UNMODELLED_SHARE, estimate_noise
from ihqsp.runtime.estimate.noise_signs import octaves
from ihqsp.runtime.estimate.nominal import NominalGeometry
from ihqsp.runtime.messages import Message, note, warning
from ihqsp.runtime.options import Options
from ihqsp.runtime.read.origins import is_stated

_FAR_ABOVE = 3.0  # times the noise
_SHIFT_PIXELS = 0.1
_LEAST_RESIDUAL = 0.01  # of the signal
_LEAST_PIXELS = 0.2  # of the coarse image; a misfit like that of a smaller shift is let pass
_ALIASED = 0.04  # of the edges, which cells sample imperfectly
_SIGMAS, _LEAST_BEND = 10, 0.05  # the thickest ray lacks this share
_HARMFUL_HARDENING = 0.004  # of the signal
_CAUSE_SHARE = 0.3  # of the residual's energy
_ORDERED_SHARE = 0.25
_FEW_VIEWS = 0.15
_THICKEST = (
    "it lies in the thickest rays, as with beam hardening or metal: "
    "try --beam-hardening auto, or --metal"
)


class Pattern(NamedTuple):
    """Energies of a residual. Each but the total is what exceeds chance."""

    total: float
    by_pixel: float  # what all views share
    by_level: float  # of each view
    by_shift: float  # of each view
    by_thickness: float
    in_few_views: float
    smooth: float  # what neighbouring views share, beyond `by_pixel`

    def cause(self) -> str | None:
        causes = {
            _THICKEST: 1.5 * self.by_thickness,
            "it stays on the same pixels, as with bad pixels or wrong flats, which draw rings: "
            "try --remove-rings": self.by_pixel,
            "it changes the level of whole views, as a flickering beam does": self.by_level,
            "it shifts from view to view, as when the object or the stage moves: "
            "try --align": self.by_shift,
            "it lies in a few views, as when the object moved, or their angles are wrong": (
                self.in_few_views / 1.5
            ),
        }
        cause = max(causes, key=causes.__getitem__)
        return cause if causes[cause] > _CAUSE_SHARE * self.total else None


def pattern_of(residual: Floats, data: Floats, thickness: Floats) -> Pattern:
    """Of [rows, views, cells], with the views in order. `thickness` is what hardening would add."""
    rows, views, cells = residual.shape
    steady = residual.mean(1, keepdims=True)
    varying = residual - steady
    per_view = np.einsum("rvc,rvc->v", varying, varying)
    changing = float(per_view.sum())

    def along(template: Floats) -> float:
        dots, norms = (np.einsum("rvc,rvc->v", template, one) for one in (varying, template))
        return float(np.sum(dots**2 / (norms + 1e-30))) - changing / (rows * cells)

    slopes = (np.gradient(data, axis=axis) for axis in (2, 0)[: 1 + (rows > 1)])
    few = max(round(_FEW_VIEWS * views), 1)
    return Pattern(
        total=energy(residual),
        by_pixel=views * energy(steady) - changing / (views - 1),
        by_level=max(along(np.ones_like(residual)), along(data)),
        by_shift=sum(map(along, slopes)),
        by_thickness=float(np.vdot(residual, thickness)) ** 2 / (energy(thickness) or 1),
        in_few_views=float(np.sort(per_view)[-few:].sum()) - changing * few / views,
        smooth=shared_with_next(varying),
    )


def judge_views(fit: Fit, nominal: NominalGeometry) -> Message | None:
    """Before any method runs. Few views let a fine image explain much that a coarse one cannot."""
    coarse, predicted = fit.coarse, fit.coarse.predicted(fit.solution)
    hardening = fit.residual_of(
        predicted * (predicted / (np.abs(predicted).max() or np.float32(1)))
    )
    # What all views share draws rings, which have their own warning.
    residual, hardening = (x - x.mean(1, keepdims=True) for x in (fit.solution.residual, hardening))
    pattern = pattern_of(residual, coarse.see(predicted), hardening)
    finest = bend_sigma(np.diff(coarse.data, axis=1)) / math.sqrt(2)
    excess, doubt = fit.excess(min(fit.variance, (MOST_CORRELATED * finest) ** 2), False)
    excess = max(excess, pattern.by_shift * (pattern.by_shift > pattern.total / 2))
    share = math.sqrt(excess / energy(coarse.blurred(coarse.data)))
    edges = energy(coarse.blurred(np.gradient(predicted, axis=2) * BLUR_BINS))
    bend = -float(np.vdot(residual, hardening)) / (energy(hardening) or 1)
    chance = _SIGMAS**2 * pattern.total / coarse.independent_values
    harmless = max(_LEAST_PIXELS**2 * fit.slope, _ALIASED**2 * edges)
    if share > EXACT and excess > max(2 * doubt, harmless):
        cause = pattern._replace(total=excess).cause()
        if cause == _THICKEST and _leaves_out_metal(nominal):
            return None
        cause = f"{cause}. Or else {_checklist(nominal)}" if cause else _checklist(nominal)
        text = f"the views contradict each other, and leave a residual of {share:.1%} in any image"
        return warning("residual", f"{text} and any geometry that was tried: {cause}")
    is_bent = bend > _LEAST_BEND and pattern.by_thickness > max(chance, (excess + doubt) / 8)
    is_harmful = share > _HARMFUL_HARDENING
    is_expected = nominal.options.beam_hardening and not is_harmful  # no one number removes it all
    if is_bent and not is_expected and not _leaves_out_metal(nominal):
        text = (
            "the thickest rays read too low for the others, as with beam hardening or metal. "
            "Expect a brighter rim, and dark streaks between dense parts. "
            f"{_physics_advice(nominal)}"
        )
        return note("beam-hardening", text, is_warning=is_harmful)
    return None


def _leaves_out_metal(nominal: NominalGeometry) -> bool:
    """The fit has then seen rays that the solve will not."""
    return isinstance(nominal.options, Options) and nominal.options.metal


def _physics_advice(nominal: NominalGeometry) -> str:
    if nominal.options.beam_hardening:
        return "This --beam-hardening leaves some of it; for metal, add --metal"
    return "Add --beam-hardening auto, or for metal, --metal"


def sizes_of(residual: Floats, data: Floats, order: np.ndarray) -> Doubles:
    """A row's signal and `Pattern`, as mean squares, so that rows can be averaged."""
    peak = float(np.abs(data).max()) or 1.0
    residual, data = (one[None, order] / np.float32(peak) for one in (residual, data))
    predicted = data + residual  # which has none of the noise
    pattern = pattern_of(residual, predicted, np.square(np.maximum(predicted - 0.5, 0)))
    return np.array([energy(data), *pattern]) * (peak**2 / data.size)


def judge_image(
    sizes: Doubles, sinogram: Floats, harmless: float, nominal: NominalGeometry
) -> str | None:
    """From the mean of `sizes_of`, and one of those rows. Pixels leave `harmless` of right data."""
    signal, pattern = math.sqrt(sizes[0]), Pattern(*sizes[1:])
    misfit, sigma = math.sqrt(pattern.total), float(estimate_noise(sinogram[None]).sigma[0])
    details = next(octaves(sinogram, np)).detail  # no pixel shows a wire that is hardly wider
    variance = np.square(details, dtype=np.float64).sum() / max(details.size, 1)
    harmless += UNMODELLED_SHARE * math.sqrt(max(variance - sigma**2, 0))
    # Every real detector has some pattern, and every method smooths something away.
    ordered = max(pattern.by_pixel / 2, pattern.smooth / 2, pattern.by_level, pattern.by_shift)
    is_ordered = ordered > max(_ORDERED_SHARE * pattern.total, harmless**2 / 3)
    is_large = is_ordered or misfit > _FAR_ABOVE * sigma + harmless
    if nominal.has_alarm or misfit < _LEAST_RESIDUAL * signal or not is_large:
        return None
    cause = "see the warning about the geometry" if nominal.is_questioned else pattern.cause()
    cause = cause or (
        "if no setting of the method smooths it or stops it early, the data are at fault, so "
        + _checklist(nominal)
    )
    return f"the image does not explain the data, with a residual of {misfit / signal:.2%}: {cause}"


def _checklist(nominal: NominalGeometry) -> str:
    """What the fit cannot try."""
    causes = ["the order and the angles of the views"]
    if not is_stated(nominal.origins, "arc_deg"):
        causes[0] += " (nothing states them)"
    if not nominal.is_counts:
        causes.append("whether these are raw counts")
    if not nominal.recorded.is_circular:
        causes.append("the orbit, with the signs of its feed or tilt and the order of the rows")
    elif nominal.recorded.beam == "parallel":
        causes.append("whether the beam is a fan")
    elif nominal.recorded.detector_rows:
        causes.append("whether the orbit is helical or tilted (feed_mm_per_turn, tilt_deg)")
    else:
        causes.append('whether this is an outer row of a cone beam (beam = "cone-flat")')
    return f"check {', '.join(causes)}, and whether the object moved"


def edge_error(lines: Floats, cells_per_pixel: float) -> float:
    """Pixels cannot place an edge exactly, so even data with no noise leave a residual."""
    step = min(round(max(1, cells_per_pixel)), lines.shape[1] - 1)
    steps = lines[:, step:] - lines[:, :-step] if step else 0
    return _SHIFT_PIXELS * float(np.sqrt(np.square(steps, dtype=np.float64).mean()))
