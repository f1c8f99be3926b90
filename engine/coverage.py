"""Which directions of lines a scan measures."""

import math

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.scanner import Scanner


def _distance_mm(scanner: Scanner, cell: float) -> float:
    """How far from the axis a cell's ray passes, positive towards the last cell."""
    middle = (scanner.detector_cells - 1) / 2 + scanner.center_offset_cells
    along_mm = (cell - middle) * scanner.cell_mm
    source_mm, detector_mm = scanner.source_to_center_mm, scanner.source_to_detector_mm
    if scanner.beam == "parallel" or not (source_mm and detector_mm):
        return along_mm
    ratio = along_mm / detector_mm
    return source_mm * math.sin(math.atan(ratio) if scanner.beam == "fan-flat" else ratio)


def reach_mm(scanner: Scanner) -> tuple[float, float]:
    """The distances from the axis of the rays at the detector's two edges, with their signs."""
    return _distance_mm(scanner, -0.5), _distance_mm(scanner, scanner.detector_cells - 0.5)


def direction_gaps_deg(scanner: Scanner, distance_mm: float) -> NDArray[np.float64]:
    """The gaps between the measured tangents of a circle about the axis. They add up to 360°.

    A view measures two such tangents, one on each side, where the detector reaches that far.
    """
    first_mm, last_mm = reach_mm(scanner)
    source_mm = math.inf if scanner.beam == "parallel" else scanner.source_to_center_mm or math.inf
    fan_deg = math.degrees(math.asin(min(distance_mm / source_mm, 1)))
    sides = ((distance_mm, -fan_deg), (-distance_mm, 180 + fan_deg))
    turns_deg = [turn_deg for side_mm, turn_deg in sides if first_mm <= side_mm <= last_mm]
    if not turns_deg:
        return np.array([360.0])
    normals_deg = np.sort(np.add.outer(turns_deg, scanner.view_angles_deg).ravel() % 360)
    return np.diff(normals_deg, append=normals_deg[0] + 360)


def log_gap_ratio(scanner: Scanner) -> float:
    """The typical gap between directions, over the least that so many views could leave.

    It is 0 for a uniform half turn of a parallel beam, log 2 if each line is measured twice,
    and larger where angles are missing.
    """
    radius_mm = min(scanner.image_size * scanner.pixel_mm / 2, max(map(abs, reach_mm(scanner))))
    typical_deg = [
        np.square(direction_gaps_deg(scanner, share * radius_mm)).sum() / 360
        for share in np.linspace(0.05, 0.8, 16)
    ]
    return float(np.log(np.array(typical_deg) * scanner.views / 180).mean())
