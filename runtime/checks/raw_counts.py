"""Are the values what the options say they are: counts, or line integrals?"""

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.rays import bin_cells, edges, quantile
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.raw_scan import RawScan

_LEAST_COUNTS = 100
# The lowest values over the highest. Truncated line integrals in large units have a floor too.
_LEAST_FLOOR, _LEAST_WHOLE_FLOOR = 0.5, 0.1
_OVERRIDE = "If they really are line integrals, pass --line-integrals"


def check_frames(flat: Floats | None, dark: Floats | None) -> None:
    if flat is not None and np.mean(flat > (0 if dark is None else dark)) < 0.5:
        raise InputError("the flats are no brighter than the darks; are --flat and --dark swapped?")


def check_values(strongest: Floats, raw: RawScan, options: ScanOptions, notify: Notify) -> None:
    """From the line integrals of the row with the most contrast. Says what the open beam is."""
    has_flat = raw.flat is not None
    if has_flat:
        check_flat_field(strongest, options.flat is not None)
    elif not raw.is_counts and not options.line_integrals:
        check_line_integrals(strongest, notify)
    if raw.is_counts:
        beam = "the flats" if has_flat else "the air at the edges"
        notify(note("raw-counts", f"raw counts: the open beam is {beam}"))


def air_is_bright(sinogram: Floats) -> bool | None:
    """Whether the detector's edges, where air is, hold the highest values. None if unclear."""
    stride = max(1, len(sinogram) // 64)
    sample = sinogram[::stride]
    if not np.isfinite(sample).all():
        return None
    binned = bin_cells(sample, 100)[0]
    low, high = quantile(binned, 0.002), quantile(binned, 0.99)
    if high - low <= 6 * quantile(np.abs(np.diff(binned, axis=1))):  # nothing but noise
        return None
    sides = (edges(sample, 0.01).mean(2) - low) / (high - low)
    darker, brighter = sorted(sides, key=quantile)
    dark_level, bright_level = quantile(darker), quantile(brighter)
    # One edge is enough where the object covers the other.
    if dark_level > 0.6 or (bright_level > 0.9 and dark_level > 0.1 and low > 0):
        # The dense shell of an object that is cut off is bright too, but not in every view.
        is_steady = quantile(np.abs(brighter - bright_level)) < 0.05
        return is_steady or high > _LEAST_COUNTS or None
    return False if bright_level < 0.1 else None


def check_line_integrals(sinogram: Floats, notify: Notify) -> None:
    if not air_is_bright(sinogram):
        sample = sinogram[:: max(1, len(sinogram) // 64)]
        low, high = quantile(sample, 0.002), quantile(sample, 0.99)
        floor = _LEAST_WHOLE_FLOOR if np.mean(sample % 1 == 0) > 0.9 else _LEAST_FLOOR
        if low > max(_LEAST_COUNTS, floor * high):  # no air shows, so the edges cannot tell
            text = (
                f"no value is near 0 (most are {low:.5g} to {high:.5g}), so these may be "
                "raw counts, and the image their negative. If so, pass --flat and --dark, or "
                f"--intensity. {_OVERRIDE}"
            )
            notify(warning("may-be-counts", text))
        return
    air = float(np.median(edges(sinogram)))
    if abs(air) < 0.5 * abs(sinogram.min()):
        raise InputError(
            f"the object is negative (down to {sinogram.min():.4g}), as if the log was taken "
            f"without its minus sign: line integrals are -ln(counts / open beam). {_OVERRIDE}"
        )
    raise InputError(
        f"the values look like raw counts with no log taken: the air at the edges is bright "
        f"({air:.5g}) and the object is darker. Pass --intensity, or --flat and --dark. {_OVERRIDE}"
    )


def check_counts(recorded: Floats, is_by_flag: bool) -> None:
    """For counts that come with no flats. Without the flag, the file's format said so."""
    if air_is_bright(recorded) is False and np.median(edges(recorded)) < 0.05 * recorded.max():
        fix = "leave out --intensity" if is_by_flag else "pass --line-integrals"
        raise InputError(
            "the values do not look like raw counts: the edges, where air should be bright, are "
            f"dark. If the log is already taken, {fix}; if the edges are masked, crop them or "
            "pass --flat"
        )


def check_flat_field(line_integrals: Floats, is_by_flag: bool) -> None:
    """Counts over flats should be near 1 in air and never far above it."""
    low, middle = np.percentile(line_integrals, (5, 50))
    if middle < -0.5 or low > 7:
        fix = "leave the flats and darks out" if is_by_flag else "pass --line-integrals"
        raise InputError(
            f"the data are typically {np.exp(-float(middle)):.3g} times the flats, so they cannot "
            f"be counts from the same scan. Check the flats and darks; if the log is already "
            f"taken, {fix}"
        )
