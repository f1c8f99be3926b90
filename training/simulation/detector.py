"""What a real detector adds to line integrals: noise, correlation, rings, outliers and drift."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.simulate.phantoms import WATER_PER_MM
from ihqsp.training.simulation.draws import log_uniform

PATIENT_WIDTH_MM = 400  # of the image; sets the dose whatever the scanner's own size
LARGEST_LINE_INTEGRAL = 9  # denser objects are thinned, so that some photons get through


def measure(
    clean: Floats,
    scanner: Scanner,
    is_clinical: bool,
    rng: np.random.Generator,
    halo_share: float = 0,
) -> Floats:
    """A clinical scan has mostly a patient's dose and a good detector. Others have any."""
    if rng.random() < 0.04:
        return clean
    largest = max(float(abs(clean).max()), 1e-9)
    width_mm = scanner.image_size * scanner.pixel_mm
    to_depth = min(WATER_PER_MM * PATIENT_WIDTH_MM / width_mm, LARGEST_LINE_INTEGRAL / largest)
    if is_clinical:
        # With fewer pixels and views, this leaves each pixel as noisy.
        noise = _clinical_noise(clean * to_depth, rng) * (512 / scanner.image_size) ** 0.5
    else:
        to_depth = log_uniform(rng, 0.3, 5) / largest
        noise = _laboratory_noise(clean * to_depth, rng)
    depth = clean * to_depth
    fault_share = 0.06 if is_clinical else 0.35
    if rng.random() < 1.4 * fault_share:
        noise = _correlated(noise, rng)
    if halo_share and not is_clinical and rng.random() < halo_share:
        noise = with_halo(noise, rng)
    sigma = float(noise.std())
    for fault in (_rings, _outliers, _flicker):
        if rng.random() < fault_share:
            noise = noise + sigma * fault(noise.shape, rng)
    # Each ray's gain is a little off, and in some views it also drifts along the detector.
    gain = rng.normal(0, rng.uniform(0, 0.003), depth.shape)
    drift = gaussian_filter1d(rng.normal(size=depth.shape), 20) * rng.uniform(0, 0.05)
    gain += drift * (rng.random((scanner.views, 1)) < 0.15)
    measured = depth * (1 + gain * (is_clinical or rng.random() < 0.5)) + noise
    edit = rng.random()
    if edit < 0.03:  # other software has masked the air, or clipped it at 0
        measured *= clean != 0
    elif edit < 0.06 and clean.min() >= 0:
        measured = np.maximum(measured, 0)
    return (measured / to_depth).astype(np.float32)


def measure_with_scintillator(clean: Floats, rng: np.random.Generator) -> Floats:
    """Of a sound laboratory detector, whose noise has one spectrum in the air and in the object.

    In `measure`, the white errors of gain hide a weak correlation wherever the noise is low.
    """
    to_depth = log_uniform(rng, 0.3, 5) / max(float(abs(clean).max()), 1e-9)
    noise = _laboratory_noise(clean * to_depth, rng)
    near = gaussian_filter1d(noise, log_uniform(rng, 0.5, 2)) * rng.uniform(0, 1)
    noise = with_halo(noise + near, rng)
    noise = noise + noise.std() * _rings(noise.shape, rng) * (rng.random() < 0.5)
    return (clean + noise / to_depth).astype(np.float32)


def photon_noise(depth: Floats, photons: float, rng: np.random.Generator) -> Doubles:
    counts = np.maximum(rng.poisson(photons * np.exp(-depth, dtype=np.float64)), 1)
    return -np.log(counts / photons) - depth


def _clinical_noise(depth: Floats, rng: np.random.Generator) -> Doubles:
    kind = rng.random()
    if kind < 0.5:  # the paper's: nearly the same in every ray
        growth = rng.uniform(0, 1.5) * np.expm1(abs(depth) / max(abs(depth).max(), 1e-9))
        return rng.normal(0, log_uniform(rng, 0.008, 0.028), depth.shape) * np.sqrt(1 + growth)
    photons = log_uniform(rng, *((4e4, 3e5) if kind < 0.9 else (5e3, 1e7)))
    return photon_noise(abs(depth), photons, rng)


def _laboratory_noise(depth: Floats, rng: np.random.Generator) -> Doubles:
    typical = float(np.sqrt(np.square(depth).sum() / max(np.count_nonzero(depth), 1)))
    sigma = typical * log_uniform(rng, 0.0015, 0.08)
    if rng.random() < 0.35:
        return rng.normal(0, sigma, depth.shape)
    return photon_noise(abs(depth), np.exp(typical) / max(sigma, 1e-6) ** 2, rng)


def _correlated(noise: Doubles, rng: np.random.Generator) -> Doubles:
    """Light spreads between cells. Part of it, and the read-out's own noise, stay sharp."""
    sigma_cells = log_uniform(rng, 0.45, 2)
    spread = gaussian_filter1d(noise, sigma_cells)
    if noise.ndim == 3:  # and between a panel's rows
        spread = gaussian_filter1d(spread, sigma_cells, 0)
    if rng.random() < 0.6:
        spread += noise * log_uniform(rng, 0.05, 1)
    return spread * (noise.std() / max(spread.std(), 1e-30)) ** 0.5


def with_halo(noise: Doubles, rng: np.random.Generator) -> Doubles:
    """A scintillator's faint halo adds coarse noise, which the object's detail hides."""
    halo = sum(
        rng.uniform(0, 0.5) * gaussian_filter1d(noise, log_uniform(rng, *reaches_cells))
        for reaches_cells in ((0.8, 2.5), (2.5, 12))
    )
    return noise + halo


def _rings(shape: tuple[int, ...], rng: np.random.Generator) -> Doubles:
    cells = (*shape[:-2], 1, shape[-1])
    offsets = gaussian_filter1d(rng.normal(size=cells), log_uniform(rng, 0.2, 3))
    offsets *= log_uniform(rng, 0.1, 0.9) / offsets.std()
    return offsets + rng.normal(0, 2, cells) * (rng.random(cells) < rng.uniform(0, 0.02))


def _outliers(shape: tuple[int, ...], rng: np.random.Generator) -> Doubles:
    """Mostly those too small to be sure of, which the preparation leaves."""
    is_outlier = rng.random(shape) < log_uniform(rng, 5e-5, 3e-3)
    return is_outlier * rng.normal(0, log_uniform(rng, 4, 12), shape)


def _flicker(shape: tuple[int, ...], rng: np.random.Generator) -> Doubles:
    """The beam is not quite that of the flats, and changes from view to view."""
    return rng.normal(rng.normal(0, 0.3), log_uniform(rng, 0.05, 0.6), (shape[-2], 1))
