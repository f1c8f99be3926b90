"""Check the lists that a file has for its views: shifts, and the readings of a beam monitor."""

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.read.scan_file import Array, ScanFile

_SAMPLE_VIEWS = 32


def checked_shifts(source: ScanFile, shape: tuple[int, ...], name: object) -> Doubles | None:
    """[views, 2]: rows, then cells. None if no view is shifted."""
    rows, views, cells = shape
    shifts = np.zeros((views, 2))
    for column, values in enumerate((source.row_shifts, source.cell_shifts)):
        if values is not None:
            shifts[:, column] = _checked(values, views, f"the shifts in {name}")
    if np.abs(shifts).max() > max(cells, rows):
        raise InputError(
            f"{name} shifts a view by {np.abs(shifts).max():.4g} pixels, which is off its "
            "detector; is the file damaged?"
        )
    return shifts if shifts.any() else None


def checked_monitor(
    source: ScanFile, counts: Array | None, name: object, notify: Notify
) -> Doubles | None:
    """`counts` is the stack, or None for line integrals. A monitor is often not connected."""
    if source.monitor is None:
        return None
    if counts is None:
        source.left_out.append("the beam monitor, which applies only to counts")
        return None
    beam = _checked(source.monitor, counts.shape[1], f"the beam monitor's readings in {name}")
    if np.all(beam == 1):
        return None
    if not 1e-3 < beam.min() <= beam.max() < 1e3:
        source.left_out.append("the beam monitor, which reads nothing in some frames")
    elif _adds_flicker(beam, counts):
        source.left_out.append("the beam monitor, which does not follow the counts")
    else:
        notify(f"divided the counts by the beam monitor, from {beam.min():.3g} to {beam.max():.3g}")
        return beam
    return None


def _adds_flicker(beam: Doubles, counts: Array) -> bool:
    """The mean attenuation of a row hardly changes as the object turns."""
    rows, views, _ = counts.shape
    some = slice(None, None, -(-views // _SAMPLE_VIEWS))
    sample = counts[slice(rows // 2, rows // 2 + 1), some, slice(None)][0].astype(np.float64)
    levels = np.log(np.where(np.isfinite(sample) & (sample > 0), sample, 1)).mean(1)
    return bool(np.std(levels - np.log(beam[some])) > 2 * np.std(levels) + 0.002)


def _checked(values: Doubles, views: int, what: str) -> Doubles:
    if values.shape != (views,):
        raise InputError(f"{what} have {values.size} values for {views} views; is it damaged?")
    if not np.isfinite(values).all():
        raise InputError(f"{what} hold NaN or infinite values; is the file damaged?")
    return values
