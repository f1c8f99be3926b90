"""CT slices as objects to scan, with faint lesions and metal added."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional

from ihqsp.engine.kernels import Floats
from ihqsp.training.simulation.draws import log_uniform
from ihqsp.training.slices import AIR_HU


def relative_to_water(hu: NDArray[np.number]) -> Floats:
    """Air is 0 and water is 1."""
    return (np.maximum(hu.astype(np.float32), AIR_HU) - AIR_HU) / np.float32(-AIR_HU)


def resized(image: Floats, size: int) -> Floats:
    if image.shape == (size, size):
        return image
    tensor = torch.from_numpy(image.copy())[None, None]
    return functional.interpolate(tensor, size, mode="bilinear", antialias=True)[0, 0].numpy()


def random_patient(
    hu: NDArray[np.number], size: int, may_crop: bool, rng: np.random.Generator
) -> Floats:
    image: NDArray[Any] = relative_to_water(hu)
    if may_crop and size < len(image) and rng.random() < 0.8:
        image = _cut_out(image, size, rng)
    image = resized(image, size)[:, :: rng.choice([-1, 1])]
    image = np.rot90(image, rng.choice(4, p=(0.55, 0.15, 0.15, 0.15)))
    if rng.random() < 0.3:  # teaches that a faint spot in uniform tissue may be real
        for disc in _discs(abs(image - 1.05) < 0.1, 6, (2, 9), rng):
            image = image + disc * rng.uniform(-0.12, 0.12)
    if rng.random() < 0.05:
        for disc in _discs(image > 0.9, int(rng.integers(1, 5)), (1, 7), rng):
            image = image + disc * log_uniform(rng, 2, 12)
    return np.ascontiguousarray(image, np.float32)


def _cut_out(image: Floats, size: int, rng: np.random.Generator) -> Floats:
    """An oval of the slice, whose pixels and detail keep their size."""
    top, left = (rng.beta(2, 2, 2) * (len(image) - size)).astype(int)
    rows, columns = np.ogrid[:size, :size]
    height, width = rng.uniform(0.7, 1, 2) * size / 2
    edge = (1 - np.hypot((rows - size / 2) / height, (columns - size / 2) / width)) * size / 2
    part = image[top : top + size, left : left + size] * np.clip(edge / rng.uniform(1.5, 4), 0, 1)
    return part.astype(np.float32) if part.mean() > 0.05 else image


def _discs(
    allowed: NDArray[np.bool_], count: int, radii_px: tuple[float, float], rng: np.random.Generator
) -> list[NDArray[np.float64]]:
    rows, columns = np.ogrid[: len(allowed), : len(allowed)]
    places = np.argwhere(allowed)
    return [
        np.clip(rng.uniform(*radii_px) - np.hypot(rows - row, columns - column), 0, 1)
        for row, column in (rng.choice(places, count) if len(places) else ())
    ]
