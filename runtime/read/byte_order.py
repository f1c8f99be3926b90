"""Raw binary data do not state their byte order, but in the wrong one they look like noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.scan_file import Array

_SAMPLE_LINES = 32


def check_byte_order(array: Array, name: object) -> None:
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
