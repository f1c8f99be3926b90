"""Random objects that are not patients: parts and samples, with holes, inclusions and cracks."""

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw
from scipy.ndimage import binary_fill_holes, gaussian_filter

from ihqsp.engine.kernels import Floats
from ihqsp.training.simulation.draws import (
    Shape,
    ellipsoid,
    log_uniform,
    random_field,
    random_outline,
)
from ihqsp.training.simulation.textures import TEXTURES


def random_object(side: int, rng: np.random.Generator) -> Floats:
    """An image whose bulk material has a value near 1. It is drawn for half as many pixels."""
    extent = side * (0.49 - 0.3 * rng.random() ** 2.5)
    middle = side / 2 + rng.uniform(-0.7, 0.7, 2) * (0.49 * side - extent)
    is_signed = rng.random() < 0.14  # as in phase contrast, or against a surrounding medium
    is_textured = rng.random() < 0.5
    canvas = Image.fromarray(_bodies(side, middle, extent, is_textured, is_signed, rng))
    draw = ImageDraw.Draw(canvas)
    for _ in range(int(log_uniform(rng, 0.5, 10 if is_textured else 100))):
        centre = middle + extent * rng.uniform(-0.65, 0.65, 2)
        values = 0, rng.uniform(0.85, 1.15), rng.uniform(0.2, 2), log_uniform(rng, 2, 12)
        value = rng.choice(values, p=(0.4, 0.25, 0.31, 0.04))
        radius = extent * np.exp(rng.uniform(-4.5, -1.1 if value < 2 else -3))
        sign = -1 if is_signed and rng.random() < 0.5 else 1
        draw.polygon(random_outline(rng, centre, radius), fill=float(sign * value))
    for _ in range(rng.choice(5, p=(0.75, 0.1, 0.05, 0.05, 0.05))):
        _draw_crack(draw, middle + extent * rng.uniform(-0.6, 0.6, 2), extent, rng)
    if rng.random() < 0.12:  # a container
        radius = min(extent * rng.uniform(1, 1.3), 0.49 * side)
        box = (side / 2 - radius,) * 2 + (side / 2 + radius,) * 2
        draw.ellipse(box, None, log_uniform(rng, 0.3, 2), round(log_uniform(rng, 2, side / 30)))
    image = np.asarray(canvas)
    if rng.random() < 0.6:  # real parts are seldom quite uniform
        shading = random_field(side, side / log_uniform(rng, 2, 30), rng)
        image = image * (1 + shading * log_uniform(rng, 0.005, 0.1))
    if np.count_nonzero(image) < image.size / 200:  # the holes took everything
        return random_object(side, rng)
    return image.astype(np.float32)


def _bodies(
    side: int,
    middle: NDArray[np.float64],
    extent: float,
    is_textured: bool,
    is_signed: bool,
    rng: np.random.Generator,
) -> Floats:
    """One body, or a few of different materials."""
    canvas = Image.new("F", (side, side))
    draw = ImageDraw.Draw(canvas)
    if rng.random() < (0.4 if is_signed else 0.8):
        draw.polygon(random_outline(rng, middle, extent), fill=1.0)
    else:
        for index in range(rng.integers(2, 7)):
            radius = extent * rng.uniform(0.2, 0.6)
            centre = middle + (extent - radius) * rng.uniform(-0.7, 0.7, 2)
            value = rng.uniform(0.4, 1.5) * (-1 if is_signed and index % 2 else 1)
            draw.polygon(random_outline(rng, centre, radius), fill=value)
    bodies = np.asarray(canvas)
    return bodies * TEXTURES[rng.integers(len(TEXTURES))](side, rng) if is_textured else bodies


def _draw_crack(
    draw: ImageDraw.ImageDraw, start: NDArray[np.float64], extent: float, rng: np.random.Generator
) -> None:
    headings = rng.uniform(0, 7) + rng.normal(0, rng.uniform(0, 0.3), 24).cumsum()
    steps = np.c_[np.cos(headings), np.sin(headings)] * extent * rng.uniform(0.01, 0.05)
    draw.line((start + steps.cumsum(0)).ravel().tolist(), 0.0, round(log_uniform(rng, 1, 7)))


def with_uniform_core(image: Floats, rng: np.random.Generator) -> Floats:
    """A textured body around a uniform one, so that texture in one part is no sign of it in all."""
    side = len(image)
    middle, extent = np.full(2, side / 2), side * rng.uniform(0.4, 0.49)
    shell = _bodies(side, middle, extent, True, False, rng)
    canvas = Image.fromarray(np.where(shell > 0, shell, image * (rng.random() < 0.3)))
    draw, value = ImageDraw.Draw(canvas), rng.uniform(0.7, 1.8)
    extent *= rng.uniform(0.4, 0.85)
    draw.polygon(random_outline(rng, middle + rng.normal(0, side / 40, 2), extent), fill=value)
    contrast = rng.choice([-1, 1]) * log_uniform(rng, 0.04, 0.5)
    for _ in range(int(log_uniform(rng, 0.5, 40))):
        centre, radius = middle + extent * rng.uniform(-0.6, 0.6, 2), log_uniform(rng, 0.02, 0.15)
        draw.polygon(random_outline(rng, centre, extent * radius), fill=value * (1 + contrast))
    return np.asarray(canvas)


def plain_part(side: int, rng: np.random.Generator) -> Floats:
    """A made thing of a few uniform materials, in which any mark would be an invention."""
    extent = side * rng.uniform(0.3, 0.48)
    middle = side / 2 + rng.uniform(-0.7, 0.7, 2) * (0.49 * side - extent)
    canvas = Image.new("F", (side, side))
    draw, outline = ImageDraw.Draw(canvas), np.reshape(random_outline(rng, middle, extent), (-1, 2))
    if rng.random() < 0.4:  # a casing, a coat or a crust
        draw.polygon(outline.ravel().tolist(), fill=log_uniform(rng, 1.3, 7))
        shift = rng.normal(0, 0.01 * extent, 2)
        outline = middle + shift + (outline - middle) * (1 - log_uniform(rng, 0.025, 0.15))
    draw.polygon(outline.ravel().tolist(), fill=1.0)
    for _ in range(int(log_uniform(rng, 1, 25))):
        centre, radius = middle + extent * rng.uniform(-0.55, 0.55, 2), log_uniform(rng, 0.015, 0.4)
        value = rng.choice([0, rng.uniform(0.85, 1.15), rng.uniform(0.2, 2)], p=(0.45, 0.2, 0.35))
        draw.polygon(random_outline(rng, centre, extent * radius), fill=float(value))
    image = np.asarray(canvas)
    return image if np.count_nonzero(image) > image.size / 200 else plain_part(side, rng)


def hazy(image: Floats, rng: np.random.Generator) -> Floats:
    """Soft edges, gentle shading, and cavities as faint as a lung, but with nothing in them."""
    side, inside = len(image), binary_fill_holes(image != 0)
    canvas, places = Image.fromarray(image), np.argwhere(inside)[:, ::-1]
    for centre in rng.choice(places, rng.integers(2, 10)):
        radius = len(places) ** 0.5 * log_uniform(rng, 0.04, 0.2)
        centre = places.mean(0) + 0.8 * (centre - places.mean(0))
        ImageDraw.Draw(canvas).polygon(random_outline(rng, centre, radius), fill=0.0)
    solid = np.asarray(canvas)
    shading = random_field(side, side / log_uniform(rng, 3, 25), rng) * log_uniform(
        rng, 0.005, 0.05
    )
    filled = inside * (np.where(solid == 0, rng.uniform(0.04, 0.35), solid) + shading)
    return gaussian_filter(filled.astype(np.float32), log_uniform(rng, 0.5, 2.5))


def thin_things(shape: Shape, rng: np.random.Generator) -> Floats:
    """Wires, beads and grains in air, in 2D or 3D. It is drawn for half as many pixels."""
    side, image = shape[-1], np.zeros(shape, np.float32)
    typical_radius, extent = log_uniform(rng, 1.2, 7), side * rng.uniform(0.1, 0.43)
    wire_share, spread = rng.choice([0, 0.3, 1]), rng.choice([0, 0.15, 0.4])
    for _ in range(int(log_uniform(rng, 1.5, 90))):
        place = extent * rng.random() ** 0.5 * np.exp(2j * np.pi * rng.random())
        heights = rng.uniform(-0.5, 0.5, len(shape) - 2) * shape[0]
        radius, value = np.exp(rng.normal(0, spread, 2)) * (typical_radius, 1)
        length = min(log_uniform(rng, 3, 20) * radius, 0.49 * side - abs(place))
        stretch = max(length / radius, 1) if rng.random() < wire_share else 1
        thing = ellipsoid(shape, np.r_[heights, place.real, place.imag], radius, rng, stretch)
        image = np.maximum(image, thing * np.float32(value))
    if rng.random() < 0.3:  # they lie in something light, such as foam
        holder = ellipsoid(shape, np.zeros(len(shape)), min(1.3 * extent, 0.45 * side), rng)
        image = np.maximum(image, holder * np.float32(log_uniform(rng, 0.003, 0.1)))
    return image if image.max() > 0.3 else thin_things(shape, rng)
