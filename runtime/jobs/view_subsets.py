"""Groups of views, to be left out in turn."""

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner


def view_groups(scanner: Scanner, count: int) -> NDArray[np.intp]:
    """Deals the views out to groups, in the order of their directions.

    Views that measure the same lines stay together, or one would stand in for the other.
    """
    turn_deg = 180 if scanner.beam == "parallel" else 360
    tolerance_deg = 0.05 * turn_deg / scanner.views
    directions_deg = (scanner.view_angles_deg + tolerance_deg) % turn_deg
    order = np.argsort(directions_deg, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.cumsum(np.diff(directions_deg[order], prepend=-turn_deg) > tolerance_deg) - 1
    return (ranks + count // 2) % count  # the ends of a limited arc are not in the first group


def require_directions(scanner: Scanner, least: int, option: str) -> None:
    if (count := len(set(view_groups(scanner, 2 * scanner.views).tolist()))) < least:
        raise InputError(
            f"{option} leaves views out, so it needs {least} different directions, and the scan "
            f"has {count}. Leave that option out."
        )
