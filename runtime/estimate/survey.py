"""The few rows of a cone-beam scan from which its one noise level and scale are estimated.

Slabs that share a survey share those, and so join without a seam. Like `noise`, `pick_rows` is
written for NumPy and PyTorch alike, so it is part of the exported graph.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.cone_graph import survey_shares
from ihqsp.engine.kernels import Doubles, Floats


def row_energies(projections: Floats) -> Doubles:
    """The sum of squares of each of [rows, views, cells]."""
    return np.array([np.square(row, dtype=np.float64).sum() for row in projections])


def pick_rows(energies: Any, shares: Any, xp: Any) -> Any:
    """The rows at which the running energy passes these shares. Rows of air are passed over."""
    running = xp.cumsum(energies, 0)
    return xp.where(running[None] < shares[:, None] * running[-1:], 1, 0).sum(1)


def survey_rows(energies: Doubles) -> NDArray[np.intp]:
    return np.asarray(pick_rows(energies, survey_shares(len(energies)), np))
