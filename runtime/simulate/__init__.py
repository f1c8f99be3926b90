"""Sinograms from images, and cone-beam projections from volumes, with the noise of a scanner."""

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import MAX_IMAGE_SIZE, Scanner
from ihqsp.runtime.simulate.phantoms import PHANTOMS

ELECTRONIC_SIGMA_MM = 0.3  # times the image's peak attenuation
MIXED_PHOTONS = 5e5
LOW_DOSE_PHOTONS = 1e5


def add_noise(
    sinograms: NDArray[np.floating],
    kind: str,
    rng: np.random.Generator,
    peak: float = 1.0,
    darkest: float | None = None,
) -> NDArray[np.float32]:
    """Return a noisy copy of [views, cells] or [slices, views, cells].

    - `gaussian`: σ = 0.3 · `peak`, where `peak` is the image's largest value. The paper's
      images have a peak of 1.
    - `mixed`: photon noise from 5·10⁵ photons a ray, as if each slice's darkest ray had a line
      integral of 1, and then `gaussian`. `darkest` gives that ray's true line integral instead.
    - `low-dose`: photon noise from 10⁵ photons a ray. The sinograms must be true line integrals.
    """
    noisy = np.asarray(sinograms, dtype=np.float64)
    if kind == "low-dose":
        noisy = _count_photons(noisy, LOW_DOSE_PHOTONS, rng)
    elif kind in ("gaussian", "mixed"):
        if kind == "mixed":
            depth = darkest or np.abs(noisy).max(axis=(-2, -1), keepdims=True)
            relative = noisy / np.where(depth > 0, depth, 1)
            noisy = depth * _count_photons(relative, MIXED_PHOTONS, rng)
        noisy = noisy + rng.normal(0, ELECTRONIC_SIGMA_MM * peak, noisy.shape)
    elif kind != "none":
        raise InputError(f"there is no noise {kind!r}. Choose none, gaussian, mixed or low-dose.")
    return noisy.astype(np.float32)


def scan_image(
    image: NDArray[np.float32], scanner: Scanner, noise: str, rng: np.random.Generator
) -> NDArray[np.float32]:
    """Scan a square image, or for a cone beam a volume, of any size. `grid_of` places it."""
    clean = Projector(grid_of(image.shape, scanner)).forward(image)
    return expose(clean, scanner, noise, rng, _largest(image))


def grid_of(shape: tuple[int, ...], scanner: Scanner) -> Scanner:
    """The scanner with an image of this shape in place of its grid, and just as wide.

    A volume's voxels keep the shape of the scanner's, so it may be longer or shorter than the grid.
    """
    size = shape[-1]
    grid = {"image_size": size, "pixel_mm": scanner.image_size * scanner.pixel_mm / size}
    if scanner.is_cone:
        if len(shape) != 3:
            raise InputError(
                f"a cone beam scans a volume [slices, size, size], but this has the shape {shape}. "
                'For one slice, use a scanner with beam = "fan-flat".'
            )
        zoom = size / scanner.image_size
        grid["image_slices"], grid["slice_mm"] = shape[0], scanner.slice_mm / zoom
        grid["center_offset_slices"] = scanner.center_offset_slices * zoom
    return scanner.replace(**grid)


def expose(
    clean: NDArray[np.float32], scanner: Scanner, noise: str, rng: np.random.Generator, peak: float
) -> NDArray[np.float32]:
    """Add noise to a scan of an image whose largest value is `peak`. It may overwrite `clean`."""
    if noise == "low-dose":
        starved = np.count_nonzero(np.abs(clean) > np.log(LOW_DOSE_PHOTONS))
        if starved > clean.size / 10:
            raise InputError(
                f"line integrals reach {np.abs(clean).max():.3g}, so that no photon would get "
                "through. Low-dose noise needs an image in attenuation per mm (water is 0.02) "
                "and an object about as large as a patient. Rescale it, or use --noise mixed."
            )
    if not scanner.is_cone:
        return add_noise(clean, noise, rng, peak)
    darkest = _largest(clean)  # all rows share one dose
    for row in clean:
        row[:] = add_noise(row, noise, rng, peak, darkest)
    return clean


def scan_phantom(
    name: str, scanner: Scanner, noise: str, rng: np.random.Generator
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return a built-in phantom's sinogram, and its true image on the scanner's grid."""
    # Data made on the reconstruction's own grid would flatter every method.
    size = scanner.image_size
    if scanner.is_cone:
        from ihqsp.runtime.simulate.cone_phantoms import CONE_PHANTOMS
        from ihqsp.runtime.simulate.ellipsoids import draw, project

        ellipsoids = CONE_PHANTOMS[name]()
        volume = draw(ellipsoids, scanner.image_slices, size)
        return expose(project(ellipsoids, scanner), scanner, noise, rng, _largest(volume)), volume
    factor = 2 if 2 * size <= MAX_IMAGE_SIZE else 1
    fine = PHANTOMS[name](factor * size)
    truth = fine.reshape(size, factor, size, factor).mean(axis=(1, 3))
    return scan_image(fine, scanner, noise, rng), truth


def psnr_db(image: NDArray[np.float32], truth: NDArray[np.float32]) -> float:
    """Peak signal-to-noise ratio over the whole, unclipped image; the peak is the truth's."""
    return float(10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2)))


def _largest(values: NDArray[np.float32]) -> float:
    return float(max(values.max(), -values.min()))


def _count_photons(
    line_integrals: NDArray[np.float64], photons: float, rng: np.random.Generator
) -> NDArray[np.float64]:
    counts = rng.poisson(photons * np.exp(-line_integrals))
    return -np.log(np.maximum(counts, 1) / photons)
