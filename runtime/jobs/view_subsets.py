"""Reconstructs a scan from part of its views."""

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.jobs.workers import Workers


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


def reconstruct_from_views(
    workers: Workers, scanner: Scanner, sinograms: Floats, is_kept: NDArray[np.bool_]
) -> Floats:
    subset = scanner.replace(angles_deg=scanner.view_angles_deg[is_kept])
    ((_, images),) = workers.map(subset, [sinograms[:, is_kept]])
    return images
