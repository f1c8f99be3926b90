"""What a finished scan may get on top: faint signals, metal, and rays that were not measured.

Each function serves fan and cone beams. A share of 0 draws no random number.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.training.config import Config
from ihqsp.training.simulation.detector import photon_noise
from ihqsp.training.simulation.draws import ellipsoid, happens, log_uniform
from ihqsp.training.simulation.samples import Sample, block_means, line_integrals

MOST_SIGNALS = 64
_PIXELS_PER_SIGNAL = 50**2  # of the object, in one slice
_LEAST_CARE = 0.01  # for pixels that the data cannot determine
_DENSEST_TISSUE = 3


def with_troubles(sample: Sample, config: Config, rng: np.random.Generator) -> Sample:
    for share, trouble in (
        (config.signal_share, with_signals),
        (config.metal_share, with_metal),
        (config.truncated_share, truncated),
        (config.unmeasured_share, with_holes),
    ):
        if happens(share, rng) and len(_bulk(sample.truth)):
            sample = trouble(sample, rng)
    if config.metal_share:  # or the errors at the edges of metal would be all that counts
        densest = maximum_filter(abs(sample.truth), 3) / _DENSEST_TISSUE
        sample = sample._replace(care=sample.care / np.maximum(densest, 1) ** 2)
    return sample


def _bulk(truth: Floats) -> NDArray[np.float64]:
    """Places, from the middle. An object of a few thin parts has none."""
    places = np.argwhere(abs(truth - 1) < 0.3) - (np.array(truth.shape) - 1) / 2
    return places if len(places) > truth.size / 20 else places[:0]


def with_signals(sample: Sample, rng: np.random.Generator) -> Sample:
    signals, labels = faint_spots(sample.truth, rng)
    rays = Projector(sample.scanner, torch.get_num_threads()).forward(signals)
    return _added(sample, signals, rays)._replace(signals=signals, signal_labels=labels)


def faint_spots(truth: Floats, rng: np.random.Generator) -> tuple[Floats, NDArray[np.uint8]]:
    """Of either sign, near the limit of what can be seen, and their labels. The bulk is 1."""
    places, shape = _bulk(truth), truth.shape
    slices_apart = min(shape[0], 4) if len(shape) == 3 else 1
    count = min(1 + int(len(places) / slices_apart / _PIXELS_PER_SIGNAL), MOST_SIGNALS)
    signals, labels = np.zeros(shape, np.float32), np.zeros(shape, np.uint8)
    for label, place in enumerate(rng.choice(places, count) if len(places) else (), 1):
        radius_px = log_uniform(rng, 1.3, 8)
        contrast = rng.choice([-1, 1]) * log_uniform(rng, 0.08, 0.5) / radius_px
        spot = ellipsoid(shape, place + rng.uniform(-0.5, 0.5, len(shape)), radius_px, rng)
        np.copyto(signals, spot * np.float32(contrast), where=spot > 0)
        labels[spot > 0] = label
    return signals, labels


def with_metal(sample: Sample, rng: np.random.Generator) -> Sample:
    """Implants or inclusions, behind which few photons are left. Their rays may get no weight."""
    places, shape = _bulk(sample.truth), sample.truth.shape
    fine_shape, density = tuple(2 * length for length in shape), log_uniform(rng, 3, 25)
    metal = np.zeros(fine_shape, np.float32)
    for place in rng.choice(places, rng.integers(1, 5)):
        radius_px = log_uniform(rng, 1.5, max(shape[-1] / 22, 2))
        metal = np.maximum(metal, ellipsoid(fine_shape, 2 * place, 2 * radius_px, rng))
    metal *= np.float32(density)
    rays = line_integrals(metal, sample.scanner)
    to_depth = log_uniform(rng, 2, 6) / max(float(sample.noise_free.max()), 1e-9)
    sample = _added(sample, block_means(metal), rays)
    depth: Floats = sample.noise_free.clip(0) * np.float32(to_depth)
    photons = log_uniform(rng, 3e4, 3e6)
    # The scan already has the noise of the photons that would have come without the metal.
    noise = photon_noise(depth, photons, rng) * np.sqrt(-np.expm1(-abs(rays) * to_depth))
    sample = sample._replace(sinogram=(sample.sinogram + noise / to_depth).astype(np.float32))
    kind = rng.random()
    if kind < 0.3:
        hidden = maximum_filter(block_means(metal), 3) > 0
        care = sample.care * np.where(hidden, _LEAST_CARE, 1)
        return _without(sample, rays > 0.05 * density)._replace(care=care)
    return _without(sample, depth > np.log(photons / 10)) if kind < 0.5 else sample


def truncated(sample: Sample, rng: np.random.Generator) -> Sample:
    """The outer cells get no weight."""
    scanner, cells = sample.scanner, sample.scanner.detector_cells
    profile = abs(sample.noise_free).reshape(-1, cells).max(0)
    shadow = np.flatnonzero(profile > 0.05 * profile.max()) - (cells - 1) / 2
    extra = int(cells / 2 - abs(shadow).max() * rng.uniform(0.5, 0.92))
    if cells / 2 - extra - abs(scanner.center_offset_cells) < 12:
        return sample
    narrow = scanner.in_plane.replace(detector_cells=cells - 2 * extra)
    x_mm = (np.arange(scanner.image_size) - (scanner.image_size - 1) / 2) * scanner.pixel_mm
    is_seen = np.hypot(x_mm, x_mm[:, None]) < reach_mm(narrow)
    sample = sample._replace(care=sample.care * np.where(is_seen, 1, _LEAST_CARE))
    return _without(sample, abs(np.arange(cells) - (cells - 1) / 2) > cells / 2 - extra)


def with_holes(sample: Sample, rng: np.random.Generator) -> Sample:
    """Dead pixels, gaps between modules, lost views and single rays."""
    *rows, views, cells = shape = sample.sinogram.shape
    missing, kinds = np.zeros(shape, bool), rng.permutation(4)[: rng.integers(1, 3)]
    if 0 in kinds:
        missing |= rng.random((*rows, 1, cells)) < log_uniform(rng, 0.003, 0.06)
    if 1 in kinds:
        period = rng.uniform(0.15, 0.6) * cells
        missing |= (np.arange(cells) + rng.uniform(0, period)) % period < log_uniform(rng, 1.5, 9)
    if 2 in kinds:
        missing |= rng.random((views, 1)) < log_uniform(rng, 0.02, 0.3)
    if 3 in kinds:
        missing |= rng.random(shape) < log_uniform(rng, 0.002, 0.2)
    return _without(sample, missing)


def _added(sample: Sample, image: Floats, rays: Floats) -> Sample:
    return sample._replace(
        sinogram=sample.sinogram + rays,
        noise_free=sample.noise_free + rays,
        truth=sample.truth + image,
    )


def _without(sample: Sample, missing: NDArray[np.bool_]) -> Sample:
    return sample._replace(weights=np.where(missing, 0, sample.weights))
