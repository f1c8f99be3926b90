"""Flat-field correction: raw counts to line integrals."""

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.filters import runs
from ihqsp.runtime.estimate.rays import edges, quantile
from ihqsp.runtime.prepare.repairs import Repairs

_DEAD_RESPONSE = 0.05  # of the neighbouring cells'
_DIMMEST_BEAM = 0.2  # of the typical one, as behind a bow-tie filter
_NEIGHBOURS = 9
BRIGHT = 0.05  # a transmission at which a count of zero cannot be chance
FLOORED = "raised {} counts at or near zero to a floor before the log"
_NO_AIR = (
    "warning: found no air at the detector's edges in {} slices, so their values are too low; "
    "give the open beam with --flat"
)


def take_log(counts: Floats, flat: Floats | None, dark: Floats | None, repairs: Repairs) -> Floats:
    """Line integrals, NaN where a cell or a value is dead."""
    signal = counts - (0 if dark is None else dark)
    if flat is not None:
        open_beam = flat if dark is None else flat - dark
        # Within a wide gap the neighbours are dead too, and read only their own noise.
        typical = max(quantile(np.nan_to_num(open_beam), 0.75), 0)
        signal[:, _is_dead(open_beam, _DIMMEST_BEAM * typical)] = np.nan
    brightest = np.fmax.reduce(signal, axis=0)
    signal[:, _is_dead(brightest) | _is_dead_run(signal, brightest)] = np.nan
    signal[~(signal > 0).any(1)] = np.nan  # a frame that was lost
    if flat is None:
        open_beam, has_air = air_level(signal)
        repairs[_NO_AIR] = not has_air
    transmission = signal / open_beam
    repairs[FLOORED] = raise_to_floor(transmission)
    return -np.log(transmission)


def _is_dead(response: Floats, least: float = 0) -> NDArray[np.bool_]:
    """A dead cell hardly responds, beside its neighbours or beside `least`."""
    response = np.nan_to_num(response)
    padded = np.pad(response, _NEIGHBOURS // 2, "reflect")
    around = np.median(np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS), axis=1)
    return np.asarray(response <= _DEAD_RESPONSE * np.maximum(around, least))


def _is_dead_run(signal: Floats, brightest: Floats) -> NDArray[np.bool_]:
    """Dark in every view, between cells that never are. Only on the axis can metal do that."""
    cells = len(brightest)
    is_dead = np.zeros(cells, bool)
    is_dark = brightest < _DEAD_RESPONSE * _DIMMEST_BEAM * np.fmax.reduce(brightest)
    for start, stop in zip(*runs(is_dark)[1:], strict=True):
        if start > 0 and stop < cells and not (start < 0.55 * cells and stop > 0.45 * cells):
            beside = quantile(np.nan_to_num(signal[:, [start - 1, stop]]), 0.1)
            is_dead[start:stop] = brightest[start:stop].max() < _DEAD_RESPONSE * beside
    return is_dead


def air_level(signal: Floats) -> tuple[Floats, bool]:
    """The open beam of each view, [views, 1], so that a source that drifts does no harm."""
    views = np.flatnonzero(np.isfinite(signal).any(1))
    cells = np.flatnonzero(np.isfinite(signal).any(0))
    if len(cells) < 4:
        return np.full((len(signal), 1), np.nan, np.float32), True
    strips = edges(signal[np.ix_(views, cells)], max(0.02, 4 / len(cells)))
    strips = np.where(np.isnan(strips), np.fmax.reduce(strips, axis=2, keepdims=True), strips)
    strips = np.nan_to_num(strips)
    width = strips.shape[2]
    level = np.median(strips, axis=2)
    # The standard error of a level, from second differences, which a sloping shadow leaves alone.
    error = 1.5 * np.median(np.abs(np.diff(strips, axis=2, n=2))) / np.sqrt(3 * width)
    slope = np.median(strips[..., : width // 2], axis=2) - np.median(
        strips[..., width // 2 :], axis=2
    )
    # Air is level, and as bright as the other side; an object's shadow slopes or is darker.
    brightest = np.percentile(level.max(0), 90)
    is_air = np.abs(slope) <= 0.003 * level + 8 * error
    is_air &= (level >= 0.98 * level.max(0) - 6 * error) & (level > 0.6 * brightest)
    seen = is_air.any(0)
    if seen.mean() < 0.2:  # a shadow is level in a few views by chance
        return np.full((len(signal), 1), brightest, np.float32), False
    air = (level * is_air).sum(0)[seen] / is_air.sum(0)[seen]
    if np.std(air) < 2 * error:  # a steady source: one level is less noisy than many
        air = np.full_like(air, air.mean())
    return np.interp(np.arange(len(signal)), views[seen], air).astype(np.float32)[:, None], True


def raise_to_floor(transmission: Floats) -> int:
    """Replace what has no logarithm, in place. Returns how many values were raised."""
    is_dark = transmission <= 0
    if not is_dark.any():
        return 0
    padded = np.pad(transmission, ((0, 0), (1, 1)), "reflect")
    is_dropout = is_dark & (np.fmin(padded[:, :-2], padded[:, 2:]) > BRIGHT)
    transmission[is_dropout] = np.nan
    positive = transmission[transmission > 0]
    if not positive.size:
        transmission[:] = np.nan
        return 0
    # Noise is symmetric, so as many values lie just above zero as below it, and mean as little.
    rank = min(int(np.count_nonzero(transmission < 0)), positive.size // 4)
    floor = np.partition(positive, rank)[rank]
    is_low = transmission < floor
    transmission[is_low] = floor
    return int(np.count_nonzero(is_low))
