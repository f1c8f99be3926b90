"""Materials that fill a square: foam, grains, fibres, layers and porous rock. Solid is near 1."""

import numpy as np
from PIL import Image, ImageDraw

from ihqsp.engine.kernels import Floats
from ihqsp.training.simulation.draws import log_uniform, random_field

MOST_ELEMENTS = 6000


def _count(side: int, area_px: float, cover: float) -> int:
    return min(int(cover * side**2 / area_px) + 1, MOST_ELEMENTS)


def foam(side: int, rng: np.random.Generator) -> Floats:
    """Bubbles, from scattered pores to cells with thin walls."""
    canvas = Image.new("F", (side, side), 1.0)
    draw, typical = ImageDraw.Draw(canvas), log_uniform(rng, 3, 40)
    count = _count(side, 3 * typical**2, log_uniform(rng, 0.05, 2))
    wall = int(rng.integers(0, 2 + int(typical / 5)))
    radii = np.sort(typical * np.exp(rng.normal(0, rng.uniform(0.1, 0.6), count)))
    for (x, y), radius in zip(rng.uniform(0, side, (count, 2)), radii, strict=True):
        draw.ellipse((x - radius, y - radius, x + radius, y + radius), 0.0, 1.0, wall)
    return np.asarray(canvas)


def grains(side: int, rng: np.random.Generator) -> Floats:
    """Angular grains of a few minerals, in air or in a matrix."""
    matrix = float(rng.choice([0, rng.uniform(0.3, 1)]))
    canvas = Image.new("F", (side, side), matrix)
    draw, typical = ImageDraw.Draw(canvas), log_uniform(rng, 4, 50)
    minerals = 1 + rng.normal(0, log_uniform(rng, 0.03, 0.4), 3).clip(-0.8, None)
    gap = int(rng.integers(0, 4))
    count = _count(side, 2 * typical**2, log_uniform(rng, 0.2, 1.8))
    angles = np.sort(rng.uniform(0, 2 * np.pi, (count, 9)))
    corners = (np.cos(angles) + 0.7j * np.sin(angles)) * np.exp(7j * rng.random((count, 1)))
    corners *= typical * np.exp(rng.normal(0, 0.4, (count, 1)))
    corners += rng.uniform(0, side, (count, 2)).view(complex)
    for outline, value in zip(corners.view(float), rng.choice(minerals, count), strict=True):
        points = outline.tolist()
        draw.polygon(points, float(value))
        if gap:
            draw.line(points + points[:2], matrix, gap)
    return np.asarray(canvas)


def fibres(side: int, rng: np.random.Generator) -> Floats:
    """Fibres that are cut across, along or in between, aligned or tangled."""
    canvas = Image.new("F", (side, side), float(rng.choice([0, rng.uniform(0.4, 0.9)])))
    draw, width = ImageDraw.Draw(canvas), round(log_uniform(rng, 2, 10))
    length = width * log_uniform(rng, 1, 60)
    count = _count(side, width * length, log_uniform(rng, 0.05, 0.8))
    angles = rng.normal(rng.uniform(0, np.pi), log_uniform(rng, 0.03, 2), count)
    starts = rng.uniform(0, side, (count, 2))
    ends = starts + length * np.c_[np.cos(angles), np.sin(angles)]
    for line in np.c_[starts, ends]:
        draw.line(line.tolist(), 1.2, width)
    return np.asarray(canvas)


def layers(side: int, rng: np.random.Generator) -> Floats:
    """Wavy layers about a centre, which may be far away: laminates, coils and growth rings."""
    centre = side / 2 + rng.normal(0, side * log_uniform(rng, 0.05, 3), 2)
    rows, columns = np.ogrid[:side, :side]
    radius = np.hypot(rows - centre[0], columns - centre[1])
    radius += random_field(side, side / 4, rng) * rng.uniform(0, side / 40)
    phase = (radius / log_uniform(rng, 8, 80)).astype(np.float32)
    wave = np.tanh(np.sin(2 * np.pi * phase) * log_uniform(rng, 0.7, 8) + rng.uniform(-1, 1))
    return (1 + wave * log_uniform(rng, 0.03, 0.8)).astype(np.float32)


def porous(side: int, rng: np.random.Generator) -> Floats:
    """Two phases that run through each other, as in rock and bone."""
    length = log_uniform(rng, 3, 40)
    field = random_field(side, length, rng, log_uniform(rng, 1, 3))
    field = field + random_field(side, 3 * length, rng) * rng.random()
    is_pore = abs(field) > rng.uniform(0.2, 0.6) if rng.random() < 0.3 else field > rng.random()
    return np.where(is_pore, np.float32(rng.choice([0, rng.uniform(0, 0.9)])), np.float32(1))


def mottled(side: int, rng: np.random.Generator) -> Floats:
    """Density that varies with no edges, down to below a pixel."""
    length = log_uniform(rng, 2, 30)
    field = sum(random_field(side, length * step, rng) * rng.random() for step in (1, 4))
    return np.maximum(1 + field * log_uniform(rng, 0.03, 0.5), 0).astype(np.float32)


TEXTURES = (foam, grains, fibres, layers, porous, mottled)
