"""Ways in which a real scan is not the line integrals that its stated geometry implies.

Most change the truth as they would change a dense scan's image: to remove that would be to guess.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.training.simulation.draws import log_uniform

Pair = tuple[Floats, Floats]  # the noise-free scan, and the truth


def hardened(clean: Floats, truth: Floats, scanner: Scanner, rng: np.random.Generator) -> Pair:
    bend = np.float32(log_uniform(rng, 0.05, 0.6) / max(clean.max(), 1e-9))

    def change(integrals: Floats, _: float) -> Floats:
        return np.log1p(bend * integrals) / bend - integrals

    return _changed(clean, truth, scanner, change)


def scattered(clean: Floats, truth: Floats, scanner: Scanner, rng: np.random.Generator) -> Pair:
    """Scatter and the detector's glare spread a share of the beam, near and far."""
    to_depth = np.float32(log_uniform(rng, 0.7, 4) / max(clean.max(), 1e-9))
    reaches_px = log_uniform(rng, 0.7, 6), scanner.image_size * log_uniform(rng, 0.03, 0.25)
    shares = log_uniform(rng, 0.02, 0.3), log_uniform(rng, 0.01, 0.15)

    def change(integrals: Floats, cells_per_pixel: float) -> Floats:
        beam = np.exp(-to_depth * integrals)
        spread = sum(
            share * (gaussian_filter1d(beam, reach_px * cells_per_pixel, mode="nearest") - beam)
            for share, reach_px in zip(shares, reaches_px, strict=True)
        )
        return -np.log1p(spread / beam) / to_depth

    return _changed(clean, truth, scanner, change)


def blurred(clean: Floats, truth: Floats, scanner: Scanner, rng: np.random.Generator) -> Pair:
    sigma_px = log_uniform(rng, 0.4, 1.8)
    sigma_cells = sigma_px * _cells_per_pixel(scanner)
    return gaussian_filter1d(clean, sigma_cells), gaussian_filter(truth, sigma_px, axes=(-2, -1))


def banded(clean: Floats, truth: Floats, scanner: Scanner, rng: np.random.Generator) -> Pair:
    """The beam's profile has changed since the flats, which leaves wide rings."""
    profile = sum(
        gaussian_filter1d(rng.normal(size=scanner.detector_cells), width_cells) * width_cells
        for width_cells in (log_uniform(rng, 1.5, 4), log_uniform(rng, 4, 15))
    )
    profile *= abs(clean).max() * log_uniform(rng, 0.001, 0.015) / np.std(profile)
    angles_deg = scanner.view_angles_deg
    dense = scanner.replace(
        angles_deg=np.linspace(angles_deg[0], angles_deg[-1], 2 * scanner.image_size)
    )
    bands = np.broadcast_to(profile, dense.sinogram_shape).astype(np.float32)
    return clean + bands[0], truth + Projector(dense, torch.get_num_threads()).fbp(bands, "hann")


def shaken(clean: Floats, scanner: Scanner, rng: np.random.Generator) -> Floats:
    """The axis is misplaced, drifts and jitters, each by a fraction of a pixel."""
    views = scanner.views
    turn_rad = np.radians(scanner.view_angles_deg) * rng.uniform(0.5, 3) + rng.uniform(0, 7)
    sizes_px = [log_uniform(rng, 0.02, largest) for largest in (0.5, 0.4, 0.25)]
    shifts_px = sizes_px @ np.stack(
        [np.full(views, rng.choice([-1, 1])), np.sin(turn_rad), rng.normal(size=views)]
    )
    shifts_cells = (shifts_px * _cells_per_pixel(scanner))[:, None].astype(np.float32)
    slope = np.gradient(clean, axis=-1)
    return clean + shifts_cells * (slope + shifts_cells / 2 * np.gradient(slope, axis=-1))


def _cells_per_pixel(scanner: Scanner) -> float:
    return scanner.pixel_mm * scanner.magnification / scanner.cell_mm


def _changed(
    clean: Floats, truth: Floats, scanner: Scanner, change: Callable[[Floats, float], Floats]
) -> Pair:
    size = scanner.image_size
    dense = Scanner(
        beam="parallel",
        views=max(32, size // 8 * 4),
        detector_cells=size + size // 4 * 2,
        cell_mm=scanner.pixel_mm,
        image_size=size,
    )
    projector = Projector(dense, torch.get_num_threads())
    in_image = projector.fbp(change(projector.forward(truth), 1), "hann")
    return clean + change(clean, _cells_per_pixel(scanner)), truth + in_image
