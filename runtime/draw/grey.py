"""Values to grey levels. It needs no library of pictures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def to_grey(
    image: NDArray[np.float32], window: tuple[float, float], dtype: str = "u1"
) -> NDArray[Any]:
    """Map a window to all the values of an unsigned type. NaN becomes black."""
    black, white = window
    fraction = np.nan_to_num((image.astype(np.float64) - black) / (white - black))
    return np.rint(np.iinfo(dtype).max * fraction.clip(0, 1)).astype(dtype)
