"""Random draws that the objects, scanners and detectors share."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ihqsp.engine.kernels import Floats

Shape = tuple[int, ...]  # size, size; or slices, size, size


def happens(share: float, rng: np.random.Generator) -> bool:
    """A share of 0 draws no random number, so that a recipe without the key keeps its scans."""
    return share > 0 and rng.random() < share


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_field(
    side: int, length_px: float, rng: np.random.Generator, stretch: float = 1
) -> Floats:
    """Smooth noise of size about 1, whose features are `stretch` times longer in one direction."""
    count = int(1.5 * side / length_px) + 6
    coarse = Image.fromarray(rng.standard_normal((count, count), np.float32))
    angle = rng.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    linear = turn / [[length_px * stretch], [length_px]]
    affine = np.c_[linear, count / 2 - linear.sum(1) * side / 2].ravel().tolist()
    field = coarse.transform((side, side), Image.Transform.AFFINE, affine, Image.Resampling.BICUBIC)
    return np.asarray(field)


def random_outline(
    rng: np.random.Generator, centre: NDArray[np.float64], radius: float
) -> list[float]:
    """An ellipse, a polygon or a blob, as x0, y0, x1, y1, ..."""
    kind = rng.integers(3)
    corners = rng.integers(3, 8) if kind == 1 else int(np.clip(2 * radius, 12, 256))
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    radii = np.ones_like(angles)
    for lobes in range(2, 7) if kind == 2 else ():
        radii += rng.uniform(0, 0.3) / lobes * np.cos(lobes * angles + rng.uniform(0, 7))
    aspect = 1 if rng.random() < 0.4 else rng.uniform(0.1, 1) ** 0.6
    points = radii * (np.cos(angles) + 1j * aspect * np.sin(angles)) * np.exp(7j * rng.random())
    points /= abs(points).max()
    return list((centre + radius * np.stack([points.real, points.imag], 1)).ravel())


def coordinates(shape: Shape) -> Sequence[Floats]:
    """From the middle, in pixels. They broadcast to the shape."""
    axes = (np.arange(length, dtype=np.float32) - (length - 1) / 2 for length in shape)
    return np.meshgrid(*axes, indexing="ij", sparse=True)


def ellipsoid(
    shape: Shape,
    centre: NDArray[np.float64],
    radius: float,
    rng: np.random.Generator,
    stretch: float = 1,
) -> Floats:
    """Of any proportions and direction, sometimes with flat faces; from 0 to 1 over one pixel.

    `stretch` makes its longest axis that many times longer still.
    """
    rank, reach = len(shape), 1.8 * radius * stretch + 1
    box = tuple(
        slice(*np.clip([middle - reach, middle + reach + 1], 0, None).astype(int))
        for middle in centre + np.array(shape) / 2
    )
    offsets = [
        (place - middle)[(slice(None),) * axis + (box[axis],)]
        for axis, (place, middle) in enumerate(zip(coordinates(shape), centre, strict=True))
    ]
    proportions = np.array([stretch, *rng.uniform(0.2, 1, rank - 1) ** 0.5])
    axes = np.linalg.qr(rng.normal(size=(rank, rank)))[0] / proportions[:, None]
    along = [abs(sum(a * b for a, b in zip(axis, offsets, strict=True))) for axis in axes]
    distance = np.max(along, 0) * 1.3 if rng.random() < 0.25 else np.linalg.norm(along, axis=0)
    inside = np.zeros(shape, np.float32)
    inside[box] = np.clip(radius - distance + 0.5, 0, 1)
    return inside
