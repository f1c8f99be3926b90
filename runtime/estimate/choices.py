"""Which of the ways to read a file's setting the data bear out."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.fit import Fitter
from ihqsp.runtime.estimate.misfit import Fit
from ihqsp.runtime.estimate.rays import is_full_turn
from ihqsp.runtime.estimate.sample import Sample
from ihqsp.runtime.estimate.unknowns import Values

_NEGLIGIBLE = 0.003  # a misfit that sampling alone can give
_NARROW_FAN_DEG = 4  # a fan of half of this may pass for a parallel beam
_CLEARLY = 0.8  # of the next best misfit
_SIGNS = 0, 1, -1


def misfit(scanner: Scanner, sinogram: Floats, axis: float | None) -> float:
    """With the axis at this cell, or else at the best one. Infinite if the data cannot tell."""
    if not (sample := Sample.of_sinogram(scanner, sinogram)).can_fit:
        return np.inf
    values = Values.of(scanner) if axis is None else Values(axis)
    fitter = Fitter(sample, values, ["axis"], asked=["axis"])
    return fitter.nearest(values, most_steps=4 * (axis is None)).misfit + _NEGLIGIBLE


def shows_parallel_beam(sample: Sample, fit: Fit) -> bool:
    """Whether the scan is a full turn, which a narrow fan of either direction would fit worse."""
    scanner = sample.scanner
    if not is_full_turn(scanner.view_angles_deg * fit.values.stretch):
        return False
    source_mm = scanner.detector_cells * scanner.cell_mm / math.radians(_NARROW_FAN_DEG)
    lengths = {"source_to_center_mm": source_mm, "source_to_detector_mm": source_mm}
    fan = replace(sample, scanner=scanner.replace(beam="fan-flat", pixel_mm=None, **lengths))
    found = Fitter(fan, fit.values, ["fan"], asked=["fan"]).nearest(fit.values)
    return abs(found.values.fan) < 0.5 and found.precision["fan"] < 1


def clear_best(misfits: Sequence[float]) -> int | None:
    """The place of the one that is clearly below all the others."""
    best, second = np.argsort(misfits)[:2]
    return int(best) if misfits[best] < _CLEARLY * misfits[second] < np.inf else None


def sign_of_rises(profiles: Doubles, rises: Doubles, angles_deg: Doubles) -> int | None:
    """1 or -1 if the views rise by these rows or against them, and 0 if they stand still.

    A row's sum in `profiles`, [views, rows], hardly changes as the object turns. In a cone beam
    it sways once in a turn, as the object's parts come nearer to the source.
    """
    rows, turned = np.arange(profiles.shape[1]), np.radians(angles_deg)
    sway = np.stack([np.ones_like(turned), np.cos(turned), np.sin(turned)], 1)
    margin = int(np.ceil(np.abs(rises).max()))
    if len(rows) < 2 * margin + 4 or len(rises) < 8:
        return None
    left = []
    for sign in _SIGNS:
        moved = np.stack(
            [
                np.interp(rows + sign * up, rows, one)
                for up, one in zip(rises, profiles, strict=True)
            ]
        )[:, margin : len(rows) - margin]
        moved -= moved.mean(1, keepdims=True)  # the beam may flicker
        # Interpolation smooths the noise, which must not pass for a better fit.
        moved = moved[:, :-2] + 2 * moved[:, 1:-1] + moved[:, 2:]
        left.append(float(np.linalg.norm(moved - sway @ np.linalg.lstsq(sway, moved)[0])))
    best = clear_best(left)
    return None if best is None else _SIGNS[best]
