"""What a format leaves open, and a few of the readings show."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Doubles
from ihqsp.runtime.estimate.layout import drift_of
from ihqsp.runtime.messages import Notify, note
from ihqsp.runtime.read.arrays import PROJECTION_ORDER, Array, as_stack
from ihqsp.runtime.read.folders import LEAST_VIEWS
from ihqsp.runtime.read.geometry import known_lengths
from ihqsp.runtime.read.metadata import Metadata
from ihqsp.runtime.read.scan_file import Absent, ScanFile

_SAMPLE_LINES = 32
_LIKELIER = 4  # files are more often projections than sinograms


def settle_conventions(metadata: Metadata, notify: Notify) -> None:
    scan = metadata.scan
    if "byte_order" in scan.assumed:
        _check_byte_order(scan.array, metadata.name)
    if "shift_sign" in scan.assumed and _shifts_are_corrections(scan):
        text = "the projections move against data_shift_x, so the shifts are negated"
        notify(note("shifts-negated", text))
        scan.cell_shifts, scan.row_shifts = (
            None if shifts is None else -shifts for shifts in (scan.cell_shifts, scan.row_shifts)
        )
    if scan.file_pattern is not None and _are_projections(scan, metadata.fields):
        scan.layout, metadata.origins["layout"] = PROJECTION_ORDER, "file"
        notify(note("layout-found", "each file is read as one projection"))


def _check_byte_order(array: Array, name: object) -> None:
    if array.dtype.itemsize == 1 or len(array.shape) < 2 or array.shape[-1] < 2:
        return
    *outer, lines, _ = array.shape
    middle = [slice(length // 2, length // 2 + 1) for length in outer]
    sample = array[(*middle, slice(None, None, -(-lines // _SAMPLE_LINES)), slice(16384))]
    as_given, swapped = _disorder(sample), _disorder(sample.byteswap())
    if as_given > max(0.2, 3 * swapped):
        other = array.dtype.newbyteorder().str
        raise InputError(
            f"{name} has the other byte order: its values are smooth only as "
            f"{'big' if other[0] == '>' else 'little'}-endian. Change the type to '{other}'"
        )


def _disorder(sample: NDArray[Any]) -> float:
    """Near 0 for projections, and about 1 for scrambled values."""
    with np.errstate(all="ignore"):
        values = sample.astype(np.float64)
        if sample.dtype.kind == "f" and sample.dtype.itemsize > 2:  # exponents become wild
            sizes = np.abs(values[values != 0])
            return float(np.mean((sizes > 1e12) | (sizes < 1e-18))) if sizes.size else 0.0
        steps, spread = np.abs(np.diff(values)).mean(), np.abs(values - values.mean()).mean()
        return float(np.nan_to_num(steps / spread))


def _shifts_are_corrections(scan: ScanFile) -> bool:
    """The standard gives no sign. The centre of a shadow follows a sinusoid, plus the shifts."""
    shifts, angles = scan.cell_shifts, scan.fields.get("angles_deg")
    if shifts is None or angles is None or not scan.layout or isinstance(scan.array, Absent):
        return False
    stack = as_stack(scan.array, scan.layout)
    rows, views, cells = stack.shape
    if not (shifts.shape == angles.shape == (views,) and views > 8 and rows * cells < 1 << 28):
        return False
    some = slice(None, None, -(-views // 64))
    sample: NDArray[np.float64] = stack[slice(rows // 2, rows // 2 + 1), some, slice(None)][0] * 1.0
    turned = np.radians(angles[some])
    terms = np.stack([shifts[some], np.cos(turned), np.sin(turned), np.ones_like(turned)], 1)
    with np.errstate(all="ignore"):
        if scan.flats is not None or np.median(sample[:, [0, -1]]) > sample.mean():
            sample = np.log(np.percentile(sample, 99) / np.maximum(sample, 1e-3 * sample.max()))
        centres = sample @ np.arange(cells) / sample.sum(1)
    if not (np.isfinite(centres).all() and np.isfinite(terms).all()):
        return False
    fit, misfit, rank, _ = np.linalg.lstsq(terms, centres)
    if rank < 4:
        return False
    variance = misfit[0] / (len(centres) - 4) * np.linalg.pinv(terms.T @ terms)[0, 0]
    return bool(fit[0] < -max(0.3, 5 * np.sqrt(variance)))


def _are_projections(scan: ScanFile, fields: dict[str, Any]) -> bool:
    """Rather than sinograms. If this is not certain, the rules for any array apply."""
    shape = scan.array.shape
    known, lengths = known_lengths(fields), dict(zip(PROJECTION_ORDER, shape, strict=False))
    if len(shape) != 3 or not known.items() <= lengths.items():
        return False
    if shape[0] != shape[1]:
        frames = scan.flats or scan.darks  # which have the size of a projection
        if {"views", "slices"} & {*known} or (
            frames is not None and frames.shape[-2:] == shape[1:]
        ):
            return True
    if shape[0] < 2 * LEAST_VIEWS or "sino" in str(scan.file_pattern):
        return False
    return drift_of(as_stack(scan.array, PROJECTION_ORDER)) < _LIKELIER * drift_of(scan.array)


def adds_flicker(beam: Doubles, counts: Array) -> bool:
    """The mean attenuation of a row hardly changes as the object turns."""
    rows, views, _ = counts.shape
    some = slice(None, None, -(-views // _SAMPLE_LINES))
    sample = counts[slice(rows // 2, rows // 2 + 1), some, slice(None)][0].astype(np.float64)
    levels = np.log(np.where(np.isfinite(sample) & (sample > 0), sample, 1)).mean(1)
    return bool(np.std(levels - np.log(beam[some])) > 2 * np.std(levels) + 0.002)
