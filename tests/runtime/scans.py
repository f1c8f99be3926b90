"""An object with exact projections, and a short way from a file to prepared sinograms."""

import json
from dataclasses import dataclass

import numpy as np

from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.scan import Scan
from tests.engine.reference import ellipse_image, ellipse_sinogram

# Attenuation, centre and radii, in units of the object's radius. It has no symmetry.
ELLIPSES = (
    (1.0, (0.05, -0.04), (0.9, 0.7)),
    (-0.7, (-0.35, 0.1), (0.2, 0.35)),
    (1.2, (0.45, 0.25), (0.15, 0.1)),
    (0.8, (0.1, -0.45), (0.08, 0.12)),
)
FAN = {"source_to_center_mm": 200, "source_to_detector_mm": 300, "cell_mm": 1.5}
PARALLEL = {"beam": "parallel"}


def fan(**fields):
    return Scanner(**{"views": 36, "detector_cells": 96, **FAN, **fields})


def parallel(**fields):
    return Scanner(**{"views": 36, "detector_cells": 96, **PARALLEL, **fields})


def _draw(function, scanner, radius_mm):
    return sum(
        value
        / radius_mm
        * function(scanner, np.multiply(at, radius_mm), np.multiply(radii, radius_mm))
        for value, at, radii in ELLIPSES
    ).astype(np.float32)


def sinogram_of(scanner, radius_mm=36, noise=0.0, seed=0):
    """Line integrals of up to about 2."""
    exact = _draw(ellipse_sinogram, scanner, radius_mm)
    return exact + np.random.default_rng(seed).normal(0, noise, exact.shape).astype(np.float32)


def image_of(scanner, radius_mm=36):
    return _draw(ellipse_image, scanner, radius_mm)


def stack_of(scanner, slices, noise=0.002):
    return np.stack([sinogram_of(scanner, 36 - 12 * k / slices, noise, k) for k in range(slices)])


@dataclass
class Loaded:
    scan: Scan
    sinograms: np.ndarray
    messages: str  # all but the line of geometry, which every scan has


def load(path, scanner=None, **options):
    """Open and prepare a whole file. The scanner is given as the fields of a scanner file."""
    if scanner is not None:
        options["scanner"] = str(path.parent / "scanner.json")
        (path.parent / "scanner.json").write_text(json.dumps(scanner))
    with Scan(path, ScanOptions(**options), lambda _: None, Clock()) as scan:
        sinograms = scan[:]
        said = [line for line in scan.messages if not line.startswith("geometry: ")]
        return Loaded(scan, sinograms, "\n".join(said))


def load_array(folder, values, scanner=FAN, **options):
    np.save(folder / "data.npy", values)
    return load(folder / "data.npy", scanner, **options)


def opened(values, scanner=None, **options):
    """As `load_array`, with no file."""
    with Scan(values, ScanOptions(scanner=scanner, **options), lambda _: None, Clock()) as scan:
        return Loaded(scan, scan[:], "\n".join(scan.messages))
