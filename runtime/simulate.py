"""Sinograms from images, with the noise of a scanner."""

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import MAX_IMAGE_SIZE, Scanner
from ihqsp.runtime.phantoms import PHANTOMS

ELECTRONIC_SIGMA_MM = 0.3  # times the image's peak attenuation
MIXED_PHOTONS = 5e5
LOW_DOSE_PHOTONS = 1e5


def add_noise(
    sinograms: NDArray[np.floating], kind: str, rng: np.random.Generator, peak: float = 1.0
) -> NDArray[np.float32]:
    """Return a noisy copy of [views, cells] or [slices, views, cells].

    - `gaussian`: σ = 0.3 · `peak`, where `peak` is the image's largest value. The paper's
      images have a peak of 1.
    - `mixed`: photon noise from 5·10⁵ photons a ray, as if each slice's darkest ray had a line
      integral of 1, and then `gaussian`.
    - `low-dose`: photon noise from 10⁵ photons a ray. The sinograms must be true line integrals.
    """
    noisy = np.asarray(sinograms, dtype=np.float64)
    if kind == "low-dose":
        noisy = _count_photons(noisy, LOW_DOSE_PHOTONS, rng)
    elif kind in ("gaussian", "mixed"):
        if kind == "mixed":
            depth = np.abs(noisy).max(axis=(-2, -1), keepdims=True)
            relative = noisy / np.where(depth > 0, depth, 1)
            noisy = depth * _count_photons(relative, MIXED_PHOTONS, rng)
        noisy = noisy + rng.normal(0, ELECTRONIC_SIGMA_MM * peak, noisy.shape)
    elif kind != "none":
        raise InputError(f"there is no noise {kind!r}. Choose none, gaussian, mixed or low-dose.")
    return noisy.astype(np.float32)


def scan_image(
    image: NDArray[np.float32], scanner: Scanner, noise: str, rng: np.random.Generator
) -> NDArray[np.float32]:
    """Scan a square image of any size, which fills the same area as the scanner's own grid."""
    size = image.shape[-1]
    width_mm = scanner.image_size * scanner.pixel_mm
    clean = Projector(scanner.replace(image_size=size, pixel_mm=width_mm / size)).forward(image)
    if noise == "low-dose":
        starved = np.count_nonzero(np.abs(clean) > np.log(LOW_DOSE_PHOTONS))
        if starved > clean.size / 10:
            raise InputError(
                f"line integrals reach {np.abs(clean).max():.3g}, so that no photon would get "
                "through. Low-dose noise needs an image in attenuation per mm (water is 0.02) "
                "and an object about as large as a patient. Rescale it, or use --noise mixed."
            )
    return add_noise(clean, noise, rng, peak=float(np.abs(image).max()))


def scan_phantom(
    name: str, scanner: Scanner, noise: str, rng: np.random.Generator
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return a built-in phantom's sinogram, and its true image on the scanner's grid."""
    # Data made on the reconstruction's own grid would flatter every method.
    size = scanner.image_size
    factor = 2 if 2 * size <= MAX_IMAGE_SIZE else 1
    fine = PHANTOMS[name](factor * size)
    truth = fine.reshape(size, factor, size, factor).mean(axis=(1, 3))
    return scan_image(fine, scanner, noise, rng), truth


def psnr_db(image: NDArray[np.float32], truth: NDArray[np.float32]) -> float:
    """Peak signal-to-noise ratio over the whole, unclipped image; the peak is the truth's."""
    return float(10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2)))


def _count_photons(
    line_integrals: NDArray[np.float64], photons: float, rng: np.random.Generator
) -> NDArray[np.float64]:
    counts = rng.poisson(photons * np.exp(-line_integrals))
    return -np.log(np.maximum(counts, 1) / photons)
