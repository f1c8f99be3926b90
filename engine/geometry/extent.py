"""Which rows of a cone beam meet which slices, and scanners for a part of either.

Ranges count in the given scanner's rows or slices. A range of slices may pass its ends.
"""

import math

import numpy as np

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.kernels import Doubles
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


def rows_meeting(scanner: Scanner, slices: range, radius_mm: float | None = None) -> range:
    """The rows with a ray through these slices, within this distance of the axis. May be empty."""
    heights = np.array([slices.start, slices.stop]) - 0.5 - orbit_slice(scanner)
    rows = _covering(orbit_row(scanner) + np.outer(heights, _rows_per_slice_at(scanner, radius_mm)))
    return range(max(rows.start, 0), min(rows.stop, scanner.detector_rows))


def slices_met(scanner: Scanner, rows: range, radius_mm: float | None = None) -> range:
    """The slices that these rows' rays pass through, within this distance of the axis."""
    heights = np.array([rows.start, rows.stop]) - 0.5 - orbit_row(scanner)
    slices_per_row = 1 / _rows_per_slice_at(scanner, radius_mm)
    return _covering(orbit_slice(scanner) + np.outer(heights, slices_per_row))


def slices_always_seen(scanner: Scanner) -> range:
    """The slices in which the image's disc never leaves the detector's rows. May be empty."""
    radius_mm = min(reach_mm(scanner), scanner.image_size * scanner.pixel_mm / 2)
    heights = np.array([0, scanner.detector_rows]) - 0.5 - orbit_row(scanner)
    low, high = orbit_slice(scanner) + np.outer(heights, 1 / _rows_per_slice_at(scanner, radius_mm))
    return range(math.ceil(low.max()), math.floor(high.min()) + 1)


def _rows_per_slice_at(scanner: Scanner, radius_mm: float | None) -> Doubles:
    """Nearest to the source, and farthest from it. The default radius is the field of view."""
    if radius_mm is None:
        radius_mm = min(reach_mm(scanner), scanner.image_size * scanner.pixel_mm / math.sqrt(2))
    share = radius_mm / (scanner.source_to_center_mm or math.inf)
    return rows_per_slice(scanner) / np.array([1 - share, 1 + share])


def _covering(places: Doubles) -> range:
    """The indices whose unit intervals overlap the span of these places."""
    return range(math.floor(places.min() + 0.5 + 1e-6), math.ceil(places.max() + 0.5 - 1e-6))
