"""Makes training scans: an object, a scanner and a noise, all drawn at random."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from torch.nn import functional

from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.phantoms import WATER_PER_MM
from ihqsp.training.shapes import random_object
from ihqsp.training.slices import AIR_HU

PATIENT_WIDTH_MM = 400  # of the image; sets the dose whatever the scanner's own size
LARGEST_LINE_INTEGRAL = 9  # denser objects are thinned, so that some photons get through


class Sample(NamedTuple):
    scanner: Scanner
    sinogram: Floats
    truth: Floats


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def relative_to_water(hu: NDArray[np.number]) -> Floats:
    """Air is 0 and water is 1."""
    return (np.maximum(hu.astype(np.float32), AIR_HU) - AIR_HU) / np.float32(-AIR_HU)


def resized(image: Floats, size: int) -> Floats:
    if image.shape == (size, size):
        return image
    tensor = torch.from_numpy(image.copy())[None, None]
    return functional.interpolate(tensor, size, mode="bilinear", antialias=True)[0, 0].numpy()


def random_scanner(base: Scanner, rng: np.random.Generator) -> Scanner:
    """Mostly the base scanner at a sparse view count; otherwise any beam, size and sampling."""
    if rng.random() < 0.7:
        views = 2 * round(_log_uniform(rng, 50, 200) / 2)
        return base.replace(views=views, angles_deg=None)
    beam = rng.choice(["fan-flat", "fan-curved", "parallel"], p=(0.3, 0.25, 0.45))
    views_per_pixel = _log_uniform(rng, 20, 720 if rng.random() < 0.5 else 100) / 512
    # Dense scans are made small, which costs less and teaches the same.
    sizes = (192, 256, 320) if views_per_pixel > 0.4 else (256, 384, 512, 512, 640)
    size = int(rng.choice(sizes))
    pitch = rng.choice([1, _log_uniform(rng, 0.7, 1.5)])
    distance = size * _log_uniform(rng, 1.2, 5)
    fan = {"source_to_center_mm": distance, "source_to_detector_mm": 1.5 * distance}
    return Scanner(
        beam=beam,
        **({} if beam == "parallel" else fan),
        views=max(12, 2 * round(views_per_pixel * size / 2)),
        detector_cells=int(size * rng.uniform(1.1, 1.5) / pitch),
        cell_mm=pitch * (1 if beam == "parallel" else 1.5),
        center_offset_cells=rng.choice([0, rng.uniform(-4, 4)]),
        image_size=size,
        pixel_mm=1,
    )


def line_integrals(image: Floats, scanner: Scanner) -> Floats:
    """Integrates square pixels over the width of each cell, unlike the projector being inverted."""
    fine = scanner.replace(
        image_size=2 * scanner.image_size,
        pixel_mm=scanner.pixel_mm / 2,
        detector_cells=2 * scanner.detector_cells,
        cell_mm=scanner.cell_mm / 2,
        center_offset_cells=2 * scanner.center_offset_cells,
    )
    rays = Projector(fine, torch.get_num_threads()).forward(image.repeat(2, 0).repeat(2, 1))
    return (rays[:, ::2] + rays[:, 1::2]) / 2


def add_random_noise(clean: Floats, scanner: Scanner, rng: np.random.Generator) -> Floats:
    """From none to very low dose, with the small faults that any real scanner or simulator has."""
    kind = rng.random()
    if kind < 0.05:
        return clean
    width_mm = scanner.image_size * scanner.pixel_mm
    to_depth = min(
        WATER_PER_MM * PATIENT_WIDTH_MM / width_mm, LARGEST_LINE_INTEGRAL / max(clean.max(), 1e-9)
    )
    depth = clean * to_depth
    if kind < 0.5:  # the paper's: nearly the same in every ray
        sigma = _log_uniform(rng, 0.008, 0.028)
        variance = sigma**2 * (1 + rng.uniform(0, 1.5) * np.expm1(depth / max(depth.max(), 1e-9)))
        noise = rng.normal(size=depth.shape) * np.sqrt(variance)
    else:
        photons = _log_uniform(rng, *((4e4, 3e5) if kind < 0.8 else (5e3, 1e7)))
        counts = np.maximum(rng.poisson(photons * np.exp(-depth)), 1)
        noise = -np.log(counts / photons) - depth
        if kind > 0.9:  # constant noise, from slight to heavy
            noise = rng.normal(0, _log_uniform(rng, 0.002, 0.15), depth.shape)
    if rng.random() < 0.1:  # light spreads between cells
        noise = gaussian_filter1d(noise, rng.uniform(0.4, 0.7))
    # Each ray's gain is a little off, and in some views it also drifts along the detector.
    gain = rng.normal(0, rng.uniform(0, 0.003), depth.shape)
    drift = gaussian_filter1d(rng.normal(size=depth.shape), 20) * rng.uniform(0, 0.05)
    gain += drift * (rng.random((len(depth), 1)) < 0.15)
    return ((depth * (1 + gain) + noise) / to_depth).astype(np.float32)


def _add_faint_discs(image: Floats, rng: np.random.Generator) -> Floats:
    """Teaches that a faint spot in even tissue may be real."""
    rows, columns = np.ogrid[: len(image), : len(image)]
    places = np.argwhere(abs(image - 1.05) < 0.1)
    for row, column in rng.choice(places, 6) if len(places) else ():
        edge = rng.uniform(2, 9) - np.hypot(rows - row, columns - column)
        image = image + (np.clip(edge, 0, 1) * rng.uniform(-0.12, 0.12)).astype(np.float32)
    return image


def draw_sample(
    slices_hu: Sequence[NDArray[np.number]],
    base: Scanner,
    vary_scanner: bool,
    shapes_share: float,
    rng: np.random.Generator,
) -> Sample:
    scanner = random_scanner(base, rng) if vary_scanner else base
    if rng.random() < shapes_share:
        truth = random_object(scanner.image_size, rng)
    else:
        truth = resized(
            relative_to_water(slices_hu[int(rng.integers(len(slices_hu)))]), scanner.image_size
        )
        truth = np.rot90(
            truth[:, :: rng.choice([-1, 1])], rng.choice(4, p=(0.55, 0.15, 0.15, 0.15))
        )
        if rng.random() < 0.3:
            truth = _add_faint_discs(truth, rng)
    truth = np.ascontiguousarray(truth, np.float32)
    return Sample(scanner, add_random_noise(line_integrals(truth, scanner), scanner, rng), truth)
