"""Undo what a file lists for each view: shifts of the stage or detector, and a changing beam."""

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.runtime.estimate.conventions import adds_flicker
from ihqsp.runtime.messages import Notify, note
from ihqsp.runtime.prepare.binning import live_response
from ihqsp.runtime.prepare.coarser import resampled
from ihqsp.runtime.read.arrays import Array, Index, LazyArray, chunks_of
from ihqsp.runtime.read.raw_scan import Readings
from ihqsp.runtime.read.scan_file import ScanFile

_LEAST_WEIGHT = 0.25  # of the live pixels, in a value that is interpolated


def checked_shifts(scan: ScanFile, shape: tuple[int, ...], name: object) -> Doubles | None:
    """[views, 2]: rows, then cells. None if no view is shifted."""
    rows, views, cells = shape
    shifts = np.zeros((views, 2))
    for column, values in enumerate((scan.row_shifts, scan.cell_shifts)):
        if values is not None:
            shifts[:, column] = _checked(values, views, f"the shifts in {name}")
    if np.abs(shifts).max() > max(cells, rows):
        raise InputError(
            f"{name} shifts a view by {np.abs(shifts).max():.4g} pixels, which is off its "
            "detector; is the file damaged?"
        )
    return shifts if shifts.any() else None


def checked_monitor(
    scan: ScanFile, counts: Array | None, name: object, notify: Notify
) -> Doubles | None:
    """`counts` is the stack, or None for line integrals. A monitor is often not connected."""
    if scan.monitor is None:
        return None
    if counts is None:
        scan.left_out.append("the beam monitor, which applies only to counts")
        return None
    beam = _checked(scan.monitor, counts.shape[1], f"the beam monitor's readings in {name}")
    if np.all(beam == 1):
        return None
    if not 1e-3 < beam.min() <= beam.max() < 1e3:
        scan.left_out.append("the beam monitor, which reads nothing in some frames")
    elif adds_flicker(beam, counts):
        scan.left_out.append("the beam monitor, which does not follow the counts")
    else:
        text = f"divided the counts by the beam monitor, from {beam.min():.3g} to {beam.max():.3g}"
        notify(note("beam-monitor", text))
        return beam
    return None


def _checked(values: Doubles, views: int, what: str) -> Doubles:
    if values.shape != (views,):
        raise InputError(f"{what} have {values.size} values for {views} views; is it damaged?")
    if not np.isfinite(values).all():
        raise InputError(f"{what} hold NaN or infinite values; is the file damaged?")
    return values


def unshifted(readings: Readings, shifts: Doubles) -> Readings:
    """With every view moved back, by linear interpolation.

    Flats and darks belong to the detector's pixels, so they are applied first. The values are
    then counts above the dark, of a detector whose open beam is the same in every pixel.
    """
    (stack, flat, dark), gain = readings, None
    if flat is not None:
        response = live_response(flat, dark)
        known = response[np.isfinite(response)]
        level = float(known.mean()) if known.size else 0.0
        gain, flat = level / response, np.full(flat.shape, level, np.float32)

    def read(index: Index) -> Floats:
        rows, views, cells = (np.arange(n)[i] for n, i in zip(stack.shape, index, strict=True))
        reach = (
            np.floor(rows[0] + shifts[views, 0].min()),
            np.ceil(rows[-1] + shifts[views, 0].max()),
        )
        first, last = np.clip(reach, 0, stack.shape[0] - 1).astype(int)
        near = slice(first, last + 1)
        block = stack[near, index[1], slice(None)]
        moved = np.empty((len(rows), len(views), len(cells)), np.float32)
        with np.errstate(all="ignore"):
            for view, (down, along) in enumerate(shifts[views]):
                frame = block[:, view].astype(np.float32)
                frame -= 0 if dark is None else dark[near]
                frame *= 1 if gain is None else gain[near]
                is_live = np.isfinite(frame)
                both = np.stack([np.where(is_live, frame, 0), is_live])
                total, weight = resampled(resampled(both, rows + down - first, 1), cells + along, 2)
                moved[:, view] = np.where(weight >= _LEAST_WEIGHT, total / weight, np.nan)
        return moved

    # A row needs many of its neighbours, so it is cheapest to take whole views, once.
    rows, *others = chunks_of(stack)
    chunks = stack.shape[0] if shifts[:, 0].any() else rows, *others
    return Readings(LazyArray(read, stack.shape, np.dtype(np.float32), chunks), flat, None)
