"""The scan that every part measures: a patient from 60 views, with 10⁵ photons a ray."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import affine_transform

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.simulate import add_noise, cone_phantoms, ellipsoids

SCANNER = Scanner(
    beam="cone-flat",
    source_to_center_mm=600,
    source_to_detector_mm=890,
    views=60,
    detector_cells=400,
    detector_rows=160,
    cell_mm=2.4,
    image_size=256,
    pixel_mm=1.5625,
    image_slices=96,
    slice_mm=1.5625,
)
PEAK_PER_MM = 0.04
AIR_HU, PER_MM_PER_HU = -1024, 2e-5


@dataclass(frozen=True)
class Case:
    scanner: Scanner
    truth: Floats
    projections: Floats


def psnr_db(volume: Floats, truth: Floats) -> float:
    return float(-10 * np.log10(np.mean((volume - truth) ** 2) / PEAK_PER_MM**2))


def zoomed(scanner: Scanner, zoom: float) -> Scanner:
    """The same views of the same space, with more cells and voxels along each axis."""
    fields: dict[str, float] = {}
    for count, pitch in (
        ("detector_cells", "cell_mm"),
        ("detector_rows", "row_mm"),
        ("image_size", "pixel_mm"),
        ("image_slices", "slice_mm"),
    ):
        fields[count] = round(getattr(scanner, count) * zoom)
        fields[pitch] = getattr(scanner, pitch) * getattr(scanner, count) / fields[count]
    return scanner.replace(**fields)


def load_truth(path: Path | None, scanner: Scanner) -> Floats:
    """The middle of the file's volume on the scanner's grid, or else the built-in phantom."""
    if path is None:
        return ellipsoids.draw(cone_phantoms.body(), scanner.image_slices, scanner.image_size)
    try:
        with np.load(path) as stored:
            hu = stored["hu"]
            names = "slice_mm", "pixel_mm", "pixel_mm"
            voxel_mm = [float(stored.get(name, getattr(SCANNER, name))) for name in names]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path} as an .npz file that holds hu: {error}") from None
    hu = hu[0] if hu.ndim == 4 else hu
    if hu.ndim != 3:
        raise InputError(f"hu in {path} has the shape {hu.shape}; give [slices, size, size]")
    volume = (np.maximum(hu, AIR_HU).astype(np.float32) - AIR_HU) * np.float32(PER_MM_PER_HU)
    steps = np.divide([getattr(scanner, name) for name in names], voxel_mm)
    first = (np.subtract(volume.shape, 1) - steps * np.subtract(scanner.image_shape, 1)) / 2
    return affine_transform(volume, steps, first, scanner.image_shape, order=1)


def scan(truth: Floats, scanner: Scanner) -> Floats:
    """By RTK, on a grid and a detector twice as fine, so that no solver's own model made them."""
    from benchmarks.cone.rtk import project

    rows, views, cells = scanner.sinogram_shape
    fine = project(truth.repeat(2, 0).repeat(2, 1).repeat(2, 2), zoomed(scanner, 2))
    clean = fine.reshape(rows, 2, views, cells, 2).mean((1, 4))
    return add_noise(clean, "low-dose", np.random.default_rng(0))
