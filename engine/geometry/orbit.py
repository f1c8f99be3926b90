"""A 3D scanner's views in space, and the family of operators that serves them."""

import functools
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ihqsp.engine.geometry.vectors import (
    CIRCLE_FIELDS,
    UP,
    Doubles,
    circle_vectors,
    nearest_circle,
    view_matrices,
)

if TYPE_CHECKING:
    from ihqsp.engine.scanner import Scanner

# A circle; circles with a height for each view, which keep the fast kernels; and anything else.
Family = Literal["Cone", "Helix", "Orbit"]
_SAME_CELLS = 0.01  # views whose rays move less than this are the same


class Orbit(NamedTuple):
    family: Family
    vectors: Doubles  # [views, 4, 3]
    heights_mm: Doubles  # along the axis
    axis: Doubles
    tilt_deg: float
    is_parallel: bool

    @property
    def is_upright(self) -> bool:
        """Whether it turns about z, so that views and rows belong to ranges of slices."""
        return bool(abs(self.axis[2]) == 1)

    @property
    def matrices(self) -> Doubles:
        return view_matrices(self.vectors, self.is_parallel)


def stated_heights_mm(scanner: "Scanner") -> Doubles:
    if scanner.heights_mm:
        return np.array(scanner.heights_mm)
    turns = scanner.view_angles_deg / 360
    if np.ptp(turns) <= 1 and len({*np.sign(np.diff(counted := np.unwrap(turns, period=1)))}) == 1:
        turns = counted  # a stage that starts each turn at 0
    return np.asarray(scanner.feed_mm_per_turn * (turns - (turns.min() + turns.max()) / 2))


@functools.lru_cache(maxsize=16)
def orbit_of(scanner: "Scanner") -> Orbit:
    is_parallel = scanner.beam == "parallel"
    fields = {name: getattr(scanner, name) for name in CIRCLE_FIELDS}
    fields["angles_deg"] = scanner.view_angles_deg
    if is_parallel:
        del fields["source_to_center_mm"]
    if scanner.view_vectors:
        vectors = np.reshape(scanner.view_vectors, (-1, 4, 3))
        _, axis, heights_mm, tilt_deg = nearest_circle(vectors, is_parallel)
        reaches = np.array([1, 1, scanner.detector_cells / 2, scanner.detector_rows / 2])
        moved_mm = np.abs(vectors - circle_vectors(fields, heights_mm)).max(2) @ reaches
        is_level = moved_mm.max() < _SAME_CELLS * min(scanner.cell_mm, scanner.row_mm)
    else:
        axis, heights_mm, tilt_deg = UP, stated_heights_mm(scanner), scanner.tilt_deg
        vectors, is_level = circle_vectors(fields, heights_mm, tilt_deg), not tilt_deg
    family: Family = "Helix" if np.abs(heights_mm).max() > 1e-4 * scanner.slice_mm else "Cone"
    family = family if is_level and not is_parallel else "Orbit"
    return Orbit(family, vectors, heights_mm, axis, tilt_deg, is_parallel)
