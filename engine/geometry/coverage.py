"""Which lines a scan measures."""

import math

import numpy as np

from ihqsp.engine.kernels import Doubles
from ihqsp.engine.scanner import Scanner


def trace(scanner: Scanner, cells_from_axis: Doubles) -> tuple[Doubles, Doubles]:
    """Each ray's angle to the central ray in radians, and its distance from the axis in mm."""
    along_mm = cells_from_axis * scanner.cell_mm
    if scanner.beam == "parallel":
        return np.zeros_like(along_mm), along_mm
    ratio = along_mm / (scanner.source_to_detector_mm or 1)
    fan_rad = ratio if scanner.beam == "fan-curved" else np.arctan(ratio)
    return fan_rad, (scanner.source_to_center_mm or 0) * np.sin(fan_rad)


def edge_distances_mm(scanner: Scanner) -> tuple[float, float]:
    """The distances from the axis of the rays at the detector's two edges, with their signs."""
    edges = np.array([-0.5, 0.5]) * scanner.detector_cells - scanner.center_offset_cells
    first_mm, last_mm = trace(scanner, edges)[1].tolist()
    return first_mm, last_mm


def reach_mm(scanner: Scanner) -> float:
    """The radius of the field of view: how far from the axis the outermost ray passes."""
    return max(map(abs, edge_distances_mm(scanner)))


def direction_gaps_deg(scanner: Scanner, distance_mm: float) -> Doubles:
    """The gaps between the measured tangents of a circle about the axis. They add up to 360°.

    A view measures two such tangents, one on each side, where the detector reaches that far.
    """
    first_mm, last_mm = edge_distances_mm(scanner)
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
    radius_mm = min(scanner.image_size * scanner.pixel_mm / 2, reach_mm(scanner))
    typical_deg = [
        np.square(direction_gaps_deg(scanner, share * radius_mm)).sum() / 360
        for share in np.linspace(0.05, 0.8, 16)
    ]
    return float(np.log(np.array(typical_deg) * scanner.views / 180).mean())
