"""Flat-field correction: raw counts to line integrals."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.filters import Mask, Places, runs
from ihqsp.runtime.estimate.rays import quantile
from ihqsp.runtime.messages import note
from ihqsp.runtime.prepare import scope
from ihqsp.runtime.prepare.interpolation import ALONG_CELLS, ALONG_ROWS, runs_along

_DEAD_RESPONSE = 0.05  # of the neighbouring cells'
_DIMMEST_BEAM = 0.2  # of the typical one, as behind a bow-tie filter
_NEIGHBOURS = 9
_BRIGHT = 0.05  # a transmission at which a count of zero cannot be chance
_WIDEST_DROPOUT = 2  # pixels
FLOORED = note("counts-floored", "raised {} counts at or near zero to a floor before the log")


@scope("frame")
def as_readings(recorded: NDArray[Any], dark: Floats | None = None) -> Floats:
    """A copy in single precision, above the dark. It is NaN where it is not finite."""
    with np.errstate(all="ignore"):
        values = np.array(recorded, np.float32, order="C")
        if dark is not None:
            values -= dark
    values[np.isinf(values)] = np.nan
    return values


@scope("sinogram")
def mark_dark_cells(signal: Floats, open_beam: Floats | None) -> None:
    """Set to NaN the cells and the views that count almost nothing above the dark."""
    brightest = np.fmax.reduce(signal, axis=0)
    is_dark = _is_dead(brightest) | _is_dead_run(signal, brightest)
    signal[:, is_dark | is_dead_in_flat(open_beam)] = np.nan
    signal[~(signal > 0).any(1)] = np.nan


def is_dead_in_flat(open_beam: Floats | None) -> Mask | bool:
    if open_beam is None:
        return False
    # Within a wide gap the neighbours are dead too, and read only their own noise.
    return _is_dead(open_beam, _DIMMEST_BEAM * max(quantile(np.nan_to_num(open_beam), 0.75), 0))


@scope("frame")
def mark_dropouts(transmission: Floats) -> None:
    """No counts in a whole row, or in a narrow run between bright pixels, cannot be chance."""
    is_dark = transmission <= 0
    for view in np.flatnonzero(is_dark.any((0, 2))):
        frame, is_zero = transmission[:, view], is_dark[:, view]
        is_dropout = np.zeros_like(is_zero)
        for direction in (ALONG_ROWS, ALONG_CELLS):
            run = runs_along(is_zero, direction)
            is_bright = (run.beside(frame) > _BRIGHT).all(0)
            is_dropout[is_zero] |= is_bright & (run.lengths <= _WIDEST_DROPOUT)
        frame[is_dropout | ~(frame > 0).any(ALONG_CELLS, keepdims=True)] = np.nan


@scope("sinogram")
def take_log(transmission: Floats) -> Places:
    """In place, in [rows, views, cells]. Returns how many values of each row had to be raised.

    All rows share one floor, or they would differ behind metal.
    """
    raised, is_dark = np.zeros(len(transmission), np.intp), transmission <= 0
    if is_dark.any():
        padded = np.pad(transmission, ((0, 0), (0, 0), (1, 1)), "reflect")
        transmission[is_dark & (np.fmin(padded[..., :-2], padded[..., 2:]) > _BRIGHT)] = np.nan
        positive = transmission[transmission > 0]
        # Noise is symmetric, so as many values lie just above zero as below it, and mean as little.
        rank = min(int(np.count_nonzero(transmission < 0)), positive.size // 4)
        floor = np.partition(positive, rank)[rank] if positive.size else np.nan
        raised = np.count_nonzero(transmission < floor, axis=(1, 2))
        np.maximum(transmission, floor, out=transmission)
    np.negative(np.log(transmission, out=transmission), out=transmission)
    return raised


def _is_dead(response: Floats, least: float = 0) -> Mask:
    """A dead cell hardly responds, beside its neighbours or beside `least`."""
    response = np.nan_to_num(response)
    padded = np.pad(response, _NEIGHBOURS // 2, "reflect")
    around = np.median(np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS), axis=1)
    return np.asarray(response <= _DEAD_RESPONSE * np.maximum(around, least))


def _is_dead_run(signal: Floats, brightest: Floats) -> Mask:
    """Dark in every view, between cells that never are."""
    cells = len(brightest)
    is_dead = np.zeros(cells, bool)
    is_dark = brightest < _DEAD_RESPONSE * _DIMMEST_BEAM * np.fmax.reduce(brightest)
    for start, stop in zip(*runs(is_dark)[1:], strict=True):
        if start > 0 and stop < cells:
            beside = quantile(np.nan_to_num(signal[:, [start - 1, stop]]), 0.1)
            is_dead[start:stop] = brightest[start:stop].max() < _DEAD_RESPONSE * beside
    return is_dead
