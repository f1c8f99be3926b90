"""How the open beam varies over the detector, where flats are lacking or no longer right.

Air is smooth, and nothing is brighter. Frames hold line integrals, [rows, cells].
"""

import numpy as np

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.filters import bend_sigma, ranked
from ihqsp.runtime.estimate.rays import bin_cells, quantile

_LEAST_CELLS, _LEAST_ROWS = 32, 8
_LEAST_SHARE, _SIGMAS = 0.01, 6  # of the span, and of the noise; less is not corrected
_LEVEL = 0.03  # air is as smooth as this share of what is corrected
_BORDER_SHARE = 0.2  # of the detector, at most
_AIR_SHARE = 0.15  # of the span, by which a beam may be uneven
_BINS, _AIR_BINS = 64, 3  # each end must have so many of air
_ITERATIONS, _BELOW = 20, 0.05  # the share of the bins that may lie below the air


def dim_borders(clearest: Floats, span: float) -> Doubles:
    """What to subtract where the edges are dim or shadowed, from each pixel's least value."""
    least = max(_LEAST_SHARE * span, _SIGMAS * bend_sigma(clearest))
    borders, brightest = np.zeros(clearest.shape), quantile(clearest, 0.03) + _AIR_SHARE * span
    for frame, found in ((clearest, borders), (clearest.T, borders.T)):
        for step in (1, -1) if frame.shape[1] >= _LEAST_CELLS else ():
            excess = _border(frame[:, ::step], least, brightest)
            found[:, ::step][:, : len(excess)] += excess
    return borders


def _border(frame: Floats, least: float, brightest: float) -> Doubles:
    """A step down to level air, in every line that has air. The wall of a tube has a long tail."""
    reach = int(_BORDER_SHARE * frame.shape[1])
    profile = ranked(frame[:, : reach + _AIR_BINS].T, 0.25).astype(np.float64)
    excess = profile - ranked(profile, 0.1)
    height = float(excess[:2].min())
    if profile.min() > brightest or (height < least and (len(frame) > 1 or excess[0] < 3 * least)):
        return excess[:0]
    height = max(height, float(excess[0]))
    width = int(np.argmax(excess < max(_LEVEL * height, least / 2)))
    air = excess[width : width + max(width // 2, _AIR_BINS)]
    is_step = np.mean(excess[:width] > height / 2) >= 0.45 if width else False
    is_step = is_step and excess[:width].max() < 2 * height  # a shadow is deepest near the edge
    is_level = len(air) >= _AIR_BINS and np.ptp(air) < _LEVEL * height + least
    is_level = is_level and (air[0] - air[-1]) * width < height * (len(air) - 1) / 4  # no slope
    # An object that covers the edge, such as a round stage, is thinner at the ends of its line.
    is_even = abs(ranked(frame[:, 0], 0.6) - profile[0]) < 0.1 * height + least
    return excess[: width * bool(is_step and is_level and is_even)]


def uneven_beam(mean: Floats, span: float, may_bend: bool) -> tuple[Doubles | None, bool]:
    """The air's slope, about its mean, and whether it also bends to dimmer edges.

    A container that is wider than the detector bends it too, so only a beam with no flats may.
    """
    rows, cells = mean.shape
    if cells < _LEAST_CELLS:
        return None, False
    binned, across = bin_cells(mean, _BINS)
    up = np.arange(rows, dtype=np.float64)
    if rows > 1:
        binned, up = (one.T for one in bin_cells(binned.T, _BINS // 4))
    sigma = bend_sigma(mean) * np.sqrt(binned.size / mean.size)
    least = max(_LEAST_SHARE * span, _SIGMAS * sigma)

    def terms(up: np.ndarray, across: np.ndarray, degree: int) -> Doubles:
        x, z = np.broadcast_arrays(2 * across / (cells - 1) - 1, 2 * up[:, None] / rows - 1)
        sides = [x, z][: 1 + (rows >= _LEAST_ROWS)]
        return np.stack(
            [x**0, *(one**power for power in range(1, degree + 1) for one in sides)], -1
        )

    for degree in (1, 2)[: 1 + may_bend]:
        basis = terms(up, across, degree)
        # A curve would also fit under the object, so it gets only what is as bright as the edges.
        may_be_air = binned <= (binned[:, [0, -1]].max() if degree > 1 else np.inf)
        factors = _lower_envelope(basis[may_be_air], binned[may_be_air], least / 10)
        air = basis @ factors
        is_air = np.abs(binned - air) < max(_LEVEL * np.ptp(air), 3 * sigma, least / 10)
        ends = is_air[:, :_AIR_BINS].all(1), is_air[:, -_AIR_BINS:].all(1)
        is_seen = min(end.mean() for end in ends) >= 0.5
        if is_seen and (degree == 1 or factors[-basis.shape[-1] // 2 + 1 :].min() > -least):
            shape = terms(np.arange(rows), np.arange(cells), degree) @ factors
            is_uneven = np.ptp(air) > least
            return shape - air[is_air].mean() if is_uneven else None, bool(is_uneven and degree > 1)
    sides = np.stack([binned[:, : _BINS // 8], binned[:, : -_BINS // 8 - 1 : -1]]).mean(1)
    return None, bool(may_bend and (sides[:, 0] - sides.min(1) > 3 * least).all())


def _lower_envelope(basis: Doubles, values: Doubles, least: float) -> Doubles:
    """By quantile regression, as least squares with weights that follow the misfit."""
    weights = np.ones_like(values)
    for _ in range(_ITERATIONS):
        weighted = basis.T * weights
        factors = np.linalg.lstsq(weighted @ basis, weighted @ values)[0]
        above = values - basis @ factors
        weights = np.where(above > 0, _BELOW, 1 - _BELOW) / np.maximum(np.abs(above), least or 1)
    return np.asarray(factors)
