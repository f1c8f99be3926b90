"""The corrections of engine/core/frames.hpp, which the C API runs too, on NumPy arrays."""

import ctypes

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import load_kernels


class _Frames(ctypes.Structure):
    _fields_ = (
        ("values", ctypes.c_void_p),
        *((name, ctypes.c_int64) for name in ("rows", "views", "cells", "row_stride")),
    )


def correct(name: str, frames: Floats, *arrays: NDArray | None) -> None:
    """Run one on [rows, views, cells], in place. The other arrays must be contiguous."""
    if not frames.size:
        return
    is_direct = frames.dtype == np.float32 and frames[0].flags.c_contiguous and frames.flags.aligned
    values = frames if is_direct else np.array(frames, np.float32, order="C")
    described = _Frames(values.ctypes.data, *values.shape, values.strides[0] // 4)
    addresses = (ctypes.c_void_p(None if one is None else one.ctypes.data) for one in arrays)
    if getattr(load_kernels(), f"ihqsp_frames_{name}")(ctypes.byref(described), *addresses):
        raise MemoryError
    if not is_direct:
        frames[:] = values
