"""Random volumes for a cone beam: slabs of patients, and objects with structure along the axis."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional

from ihqsp.engine.kernels import Floats
from ihqsp.training.simulation.draws import Shape, coordinates, ellipsoid, log_uniform
from ihqsp.training.simulation.objects import random_object
from ihqsp.training.simulation.patients import relative_to_water


def random_patient_slab(
    hu: Sequence[NDArray[np.number]], shape: Shape, may_crop: bool, rng: np.random.Generator
) -> Floats:
    """Contiguous slices, turned, tilted and stretched a little, to make more of few patients."""
    slices, size, _ = shape
    side = len(hu[0])
    is_cropped = may_crop and size < side and rng.random() < 0.85
    warp = float(rng.random() < 0.45)  # interpolation blurs, so most slabs keep their pixels
    step_px = log_uniform(rng, 0.9, 1.3) ** warp if is_cropped else side / size
    step_slices = log_uniform(rng, 0.5, 1.4)
    tilts = rng.normal(0, 0.05, 2) * warp
    reach = min(slices * step_slices / 2 + abs(tilts).sum() * size / 2 + 1, len(hu) / 2)
    middle = rng.uniform(reach, len(hu) - reach)
    part = relative_to_water(np.stack(hu[int(middle - reach) : int(middle + reach) + 1]))
    turn = rng.choice(4, p=(0.55, 0.15, 0.15, 0.15)) * np.pi / 2 + rng.normal(0, 0.2) * warp
    cosine, sine = step_px * np.cos(turn), step_px * np.sin(turn)
    steps = np.array([[step_slices, *tilts], [0, cosine, sine], [0, -sine, cosine]])
    shift_px = np.rint((rng.beta(2, 2, 2) - 0.5) * (side - size) * 0.7 * is_cropped)
    slab = _resampled(part, shape, steps * [rng.choice([-1, 1]), 1, rng.choice([-1, 1])], shift_px)
    _, rows, columns = coordinates(shape)
    widths = rng.uniform(0.7, 1, 2) if is_cropped else (1.05, 1.05)
    edge = size / 2 - np.hypot(rows / widths[0], columns / widths[1])
    slab *= np.clip(edge / rng.uniform(1.5, 4), 0, 1)
    if slab.mean() < 0.02 and rng.random() < 0.95:
        return random_patient_slab(hu, shape, may_crop, rng)
    if rng.random() < 0.3:  # teaches that a faint spot in uniform tissue may be real
        for _ in range(6):
            ball = ellipsoid(shape, rng.uniform(-0.4, 0.4, 3) * shape, rng.uniform(1.5, 6), rng)
            slab += ball * (abs(slab - 1.05) < 0.1) * rng.uniform(-0.12, 0.12)
    if rng.random() < 0.05:
        metal = ellipsoid(shape, rng.uniform(-0.2, 0.2, 3) * shape, rng.uniform(1, 5), rng)
        slab += metal * log_uniform(rng, 2, 12)
    return slab


def random_solid(scanned_shape: Shape, fineness: int, rng: np.random.Generator) -> Floats:
    """A volume whose bulk material has a value near 1, with `fineness` times the voxels a side."""
    slices, size, _ = shape = tuple(fineness * length for length in scanned_shape)
    if rng.random() < 0.6:  # any 2D object, drawn out along a tilted line: sheets, rods and tubes
        block = 2 // fineness
        image = random_object(block * size, rng).reshape(1, size, block, size, block).mean((2, 4))
        steps = np.eye(3) * [0, 1, 1]
        steps[1:, 0] = rng.normal(0, log_uniform(rng, 0.02, 0.8), 2)
        volume = _resampled(image, shape, steps, np.zeros(2))
    else:
        centre = rng.normal(0, size * np.array([0.1, 0.02, 0.02]))
        volume = ellipsoid(shape, centre, size * rng.uniform(0.3, 0.47), rng)
        if rng.random() < 0.65:
            volume *= _texture(shape, log_uniform(rng, 2, 25) * fineness, rng)
    for _ in range(int(log_uniform(rng, 0.7, 40))):
        radius = size * np.exp(rng.uniform(-4.8, -1.7))
        centre = rng.uniform(-1, 1, 3) * [slices / 2 + radius / 2, size / 3.5, size / 3.5]
        value = rng.choice([0, rng.uniform(0.85, 1.15), rng.uniform(0.2, 2.5)])
        volume += (value - volume) * ellipsoid(shape, centre, radius, rng)
    heights, rows, columns = coordinates(shape)
    if rng.random() < 0.25:  # the object's top or bottom
        plane = rng.choice([-1, 1]) * heights + rng.normal(0, 0.1) * rows
        volume *= np.clip(plane + rng.uniform(0, slices / 2), 0, 1)
    volume *= np.clip(size / 2 - np.hypot(rows, columns), 0, 1)
    return volume if abs(volume).mean() > 0.005 else random_solid(scanned_shape, fineness, rng)


def _resampled(
    volume: Floats, shape: Shape, steps: NDArray[np.float64], shift_px: NDArray[np.float64]
) -> Floats:
    """`steps` takes a place in the result to one in the volume. Its end slices continue."""
    places = coordinates(shape)
    grid = [
        (sum(step * place for step, place in zip(row, places, strict=True)) + shift) * 2 / length
        for row, shift, length in zip(steps, (0, *shift_px), volume.shape, strict=True)
    ]
    where = torch.from_numpy(np.stack(np.broadcast_arrays(*grid[::-1]), -1)).float()[None]
    source = torch.from_numpy(volume)[None, None]
    return functional.grid_sample(source, where, "bilinear", "border", False)[0, 0].numpy()


def _field(shape: Shape, length_px: float, rng: np.random.Generator) -> Floats:
    """Smooth noise of size 1, stretched at random along the axis."""
    lengths = length_px * np.array([log_uniform(rng, 0.5, 3), 1, 1])
    waves = np.fft.fftfreq(shape[0] + 8), np.fft.fftfreq(shape[1]), np.fft.rfftfreq(shape[2])
    squares = sum(
        np.meshgrid(*((w * n) ** 2 for w, n in zip(waves, lengths, strict=True)), indexing="ij")
    )
    spectrum = rng.normal(size=(*np.shape(squares), 2)).view(complex)[..., 0] * np.exp(-2 * squares)
    field = np.fft.irfftn(spectrum, (shape[0] + 8, *shape[1:]), (0, 1, 2))[: shape[0]]
    return ((field - field.mean()) / field.std()).astype(np.float32)


def _texture(shape: Shape, length_px: float, rng: np.random.Generator) -> Floats:
    """Pores, the thin walls of a foam, grains of two minerals, or density with no edges."""
    field, kind = _field(shape, length_px, rng), rng.integers(4)
    if kind == 0:
        return np.maximum(1 + field * log_uniform(rng, 0.03, 0.4), 0)
    level = abs(field) - rng.uniform(0.2, 0.7) if kind == 1 else field - rng.uniform(0, 1.8)
    other = rng.uniform(0.5, 1.8) if kind == 2 else float(rng.choice([0, rng.uniform(0, 0.9)]))
    return (1 + (other - 1) * np.clip(level * length_px / 2 + 0.5, 0, 1)).astype(np.float32)
