"""Quick, coarse reconstructions, for decisions that need no detail."""

import math

import numpy as np

from ihqsp.engine.kernels import Doubles, Floats, Operator, geometry_attributes
from ihqsp.engine.projector import Projector, data_weight
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import Mask
from ihqsp.runtime.estimate.rays import axis_cell, bin_cells, largest_half_width_mm

CELLS = 64
_SIGNED_SHARE = 0.1  # of the peak; rays below minus this show an object of both signs
_MOST_VIEWS = 200
_ITERATIONS, _CG_ITERATIONS, _GAMMA = 20, 4, 1.0
# In the object's bulk value. A high threshold fixes the shapes, and a low one the detail.
_FIRST_TAU = 0.08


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


def image_with_few_edges(
    scanner: Scanner,
    sinogram: Floats,
    is_gap: Mask,
    half_width_mm: float,
    most_bins: int,
    last_tau: float,
) -> Floats:
    """It fits the measured rays, whose peak is 1, by half-quadratic splitting."""
    stride = math.ceil(scanner.views / _MOST_VIEWS)
    binned, places = bin_cells(sinogram[::stride], most_bins)
    is_measured = bin_cells(1.0 * is_gap[::stride], most_bins)[0] == 0
    width = places[1] - places[0]
    size = math.ceil(2 * half_width_mm * scanner.magnification / (scanner.cell_mm * width))
    size = min(size, 2 * most_bins)
    sparse = scanner.replace(angles_deg=scanner.view_angles_deg[::stride])
    projector = preview_projector(sparse, places, half_width_mm, size)
    settings = geometry_attributes(projector.scanner)
    solve = Operator("CgSolve", {**settings, "iterations": _CG_ITERATIONS})
    shrink = Operator("FrameletProx", {"p": 0.7})
    weights = (is_measured * data_weight(projector))[None, None]
    image = ahead = projector.fbp(binned, "hann")[None, None]
    bulk = float(np.square(image, dtype=np.float64).sum() / np.abs(image).sum())
    one = np.ones((1, 1, 1, 1), np.float32)
    lowest = 0 if binned.min() > -_SIGNED_SHARE else -np.inf
    for count, tau in enumerate(np.geomspace(_FIRST_TAU, last_tau, _ITERATIONS)):
        smooth = shrink(np.maximum(ahead, lowest), one * tau * bulk)
        image, previous = solve(image, binned[None, None], weights, smooth, one * _GAMMA), image
        ahead = image + count / (count + 3) * (image - previous)
    return np.asarray(image[0, 0])
