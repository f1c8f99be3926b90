"""A quick, coarse reconstruction with no negative pixel, for decisions that need no detail."""

import numpy as np

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.rays import axis_cell, bin_cells, largest_half_width_mm

CELLS = 64


def preview_projector(
    scanner: Scanner, places: Doubles, half_width_mm: float, size: int = CELLS
) -> Projector:
    """For cells that are centred on these uniformly spaced places of the detector."""
    width = places[1] - places[0]
    coarse = scanner.replace(
        detector_cells=len(places),
        cell_mm=scanner.cell_mm * width,
        center_offset_cells=(axis_cell(scanner) - places.mean()) / width,
        image_size=size,
        pixel_mm=2 * min(half_width_mm, largest_half_width_mm(scanner)) / size,
    )
    return Projector(coarse, threads=1)


def fit_image(
    projector: Projector, sinogram: Floats, start: Floats, support: Floats | float, iterations: int
) -> Floats:
    """Least squares by accelerated projected gradients. The image is 0 outside the support."""
    step = 1 / projector.adjoint(projector.forward(np.ones_like(start))).max()
    image = ahead = start
    for count in range(iterations):
        gradient = projector.adjoint(projector.forward(ahead) - sinogram)
        image, previous = np.maximum(ahead - step * gradient, 0) * support, image
        ahead = image + count / (count + 3) * (image - previous)
    return image


def least_misfit(
    scanner: Scanner, sinogram: Floats, half_width_mm: float, iterations: int
) -> float:
    """The root mean square of what no coarse image of this size can explain."""
    stride = max(1, scanner.views // CELLS)
    binned, places = bin_cells(sinogram[::stride], CELLS)
    scale = np.abs(binned).max() or 1
    target = (binned / scale).astype(np.float32)
    sparse = scanner.replace(angles_deg=scanner.view_angles_deg[::stride])
    projector = preview_projector(sparse, places, half_width_mm)
    empty = np.zeros(projector.scanner.image_shape, np.float32)
    image = fit_image(projector, target, empty, 1.0, iterations)
    return float(scale * np.sqrt(np.square(projector.forward(image) - target).mean()))
