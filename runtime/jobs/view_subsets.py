"""Groups of views, to be left out in turn."""

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.views import direction_ranks


def view_groups(scanner: Scanner, count: int) -> NDArray[np.intp]:
    """Deals the views out to groups, in the order of their directions.

    Views that measure the same lines stay together, or one would stand in for the other.
    """
    # The ends of a limited arc are not in the first group.
    return (direction_ranks(scanner) + count // 2) % count


def require_directions(scanner: Scanner, least: int, option: str) -> None:
    if (count := int(direction_ranks(scanner).max()) + 1) < least:
        raise InputError(
            f"{option} leaves views out, so it needs {least} different directions, and the scan "
            f"has {count}. Leave that option out."
        )
