"""Flat-field correction: raw counts to line integrals."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.frames import correct
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.filters import Mask, Places, runs
from ihqsp.runtime.estimate.rays import quantile
from ihqsp.runtime.messages import note
from ihqsp.runtime.prepare import scope

DEAD_RESPONSE = 0.05  # of the neighbouring cells', or of a typical pixel's
_DIMMEST_BEAM = 0.2  # of the typical one, as behind a bow-tie filter
_NEIGHBOURS = 9
FLOORED = note("counts-floored", "raised {} counts at or near zero to a floor before the log")


@scope("frame")
def as_readings(recorded: NDArray[Any], dark: Floats | None = None) -> Floats:
    """A copy in single precision, above the dark. It is NaN where it is not finite."""
    with np.errstate(all="ignore"):
        values = np.array(recorded, np.float32, order="C")
    flatten(values if values.ndim == 3 else values[None], dark=dark)
    return values


@scope("frame")
def flatten(values: Floats, dark: Floats | None = None, open_beam: Floats | None = None) -> None:
    """In place, in [rows, views, cells]: less the dark, and over the open beam above it."""
    shape = len(values), 1, values.shape[2]
    frames = (
        None if one is None else np.ascontiguousarray(np.broadcast_to(one, shape), np.float32)
        for one in (dark, open_beam)
    )
    correct("flatten", values, *frames)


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
    correct("mark_dropouts", transmission)


@scope("sinogram")
def take_log(transmission: Floats) -> Places:
    """In place, in [rows, views, cells]. Returns how many values of each row had to be raised.

    All rows share one floor, or they would differ behind metal.
    """
    raised = np.zeros(len(transmission), np.int64)
    correct("take_log", transmission, raised)
    return raised


def _is_dead(response: Floats, least: float = 0) -> Mask:
    """A dead cell hardly responds, beside its neighbours or beside `least`."""
    response = np.nan_to_num(response)
    padded = np.pad(response, _NEIGHBOURS // 2, "reflect")
    around = np.median(np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS), axis=1)
    return np.asarray(response <= DEAD_RESPONSE * np.maximum(around, least))


def _is_dead_run(signal: Floats, brightest: Floats) -> Mask:
    """Dark in every view, between cells that never are."""
    cells = len(brightest)
    is_dead = np.zeros(cells, bool)
    is_dark = brightest < DEAD_RESPONSE * _DIMMEST_BEAM * np.fmax.reduce(brightest)
    for start, stop in zip(*runs(is_dark)[1:], strict=True):
        if start > 0 and stop < cells:
            beside = quantile(np.nan_to_num(signal[:, [start - 1, stop]]), 0.1)
            is_dead[start:stop] = brightest[start:stop].max() < DEAD_RESPONSE * beside
    return is_dead
