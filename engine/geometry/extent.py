"""Where a cone beam's orbit lies, and scanners for a part of its rows, views or slices."""

from typing import Any

import numpy as np

from ihqsp.engine.scanner import Scanner


def orbit_row(scanner: Scanner) -> float:
    return (scanner.detector_rows - 1) / 2 + scanner.center_offset_rows


def orbit_slice(scanner: Scanner) -> float:
    return (scanner.image_slices - 1) / 2 + scanner.center_offset_slices


def rows_per_slice(scanner: Scanner) -> float:
    """On the axis."""
    return scanner.slice_mm * scanner.magnification / scanner.row_mm


def with_rows(scanner: Scanner, rows: range) -> Scanner:
    offset = orbit_row(scanner) - (rows[0] + rows[-1]) / 2
    return scanner.replace(detector_rows=len(rows), center_offset_rows=offset)


def with_slices(scanner: Scanner, slices: range) -> Scanner:
    offset = orbit_slice(scanner) - (slices[0] + slices[-1]) / 2
    return scanner.replace(image_slices=len(slices), center_offset_slices=offset)


def with_views(scanner: Scanner, views: Any) -> Scanner:
    """`views` is a range, or anything that indexes an array."""
    kept = np.arange(scanner.views)[views]
    if np.array_equal(kept, range(scanner.views)):
        return scanner
    if scanner.view_vectors:
        return scanner.replace(view_vectors=[scanner.view_vectors[view] for view in kept])
    fields = {"angles_deg": scanner.view_angles_deg[kept]}
    if scanner.feed_mm_per_turn or scanner.heights_mm:
        from ihqsp.engine.geometry.orbit import stated_heights_mm

        fields |= {"feed_mm_per_turn": None, "heights_mm": stated_heights_mm(scanner)[kept]}
    return scanner.replace(**fields)
