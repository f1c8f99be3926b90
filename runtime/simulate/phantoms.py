"""Built-in test objects, in attenuation per mm, drawn at any size.

Shapes are placed on a square that runs from -1 to 1, with y up.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

WATER_PER_MM = 0.02
# Hounsfield units of a chest scan with contrast in the blood.
AIR, LUNG, FAT, SPINAL_FLUID, MUSCLE, HEART_WALL = -1000, -840, -100, 10, 55, 90
VEIN_BLOOD, ARTERY_BLOOD, MARROW, BONE = 210, 320, 230, 950
# Each has its value, x, y, two half-axes and a turn in degrees.
SHEPP_LOGAN_ELLIPSES = (
    (1.0, 0, 0, 0.69, 0.92, 0),
    (-0.8, 0, -0.0184, 0.6624, 0.874, 0),
    (-0.2, 0.22, 0, 0.11, 0.31, -18),
    (-0.2, -0.22, 0, 0.16, 0.41, 18),
    (0.1, 0, 0.35, 0.21, 0.25, 0),
    (0.1, 0, 0.1, 0.046, 0.046, 0),
    (0.1, 0, -0.1, 0.046, 0.046, 0),
    (0.1, -0.08, -0.605, 0.046, 0.023, 0),
    (0.1, 0, -0.606, 0.023, 0.023, 0),
    (0.1, 0.06, -0.605, 0.023, 0.046, 0),
)

Image = NDArray[np.float32]


class _Canvas:
    """An image on which shapes are painted over one another, with smooth edges."""

    def __init__(self, size: int, background: float = 0) -> None:
        self.image = np.full((size, size), background, np.float32)
        self.pixel = 2 / size
        self.axis = ((np.arange(size) + 0.5) * self.pixel - 1).astype(np.float32)

    def oval(
        self,
        value: float | Image,
        x: float,
        y: float,
        a: float,
        b: float,
        turn_deg: float = 0,
        *,
        squareness: float = 2,
        ripple: float = 0,
        within: Image | None = None,
    ) -> None:
        """Paint an ellipse of half-axes a and b; `ripple` makes its outline uneven."""
        cos, sin = math.cos(math.radians(turn_deg)), math.sin(math.radians(turn_deg))
        wide = (abs(a * cos) + abs(b * sin)) * (1 + 2 * ripple) + self.pixel
        high = (abs(a * sin) + abs(b * cos)) * (1 + 2 * ripple) + self.pixel
        columns = slice(*np.searchsorted(self.axis, (x - wide, x + wide)))
        rows = slice(*np.searchsorted(self.axis, (-y - high, -y + high)))
        dx, dy = self.axis[columns] - x, -self.axis[rows, None] - y
        u, v = np.abs(dx * cos + dy * sin) / a + 1e-6, np.abs(dy * cos - dx * sin) / b + 1e-6
        radius = (u**squareness + v**squareness) ** (1 / squareness)
        slope = np.hypot((u / radius) ** (squareness - 1) / a, (v / radius) ** (squareness - 1) / b)
        if ripple:
            bearing = np.arctan2(dy, dx)
            radius += ripple * (np.sin(3 * bearing + 40 * x) + np.sin(5 * bearing + 40 * y) / 2)
        cover = np.clip(0.5 + (1 - radius) / (slope * self.pixel), 0, min(1, 2 * b / self.pixel))
        if within is not None:
            cover *= within[rows, columns]
        paint = value[rows, columns] if isinstance(value, np.ndarray) else value
        self.image[rows, columns] += cover * (paint - self.image[rows, columns])

    def bone(
        self, marrow: Image, x: float, y: float, a: float, b: float, turn_deg: float = 0
    ) -> None:
        shell = min(0.009, b / 2)
        self.oval(BONE, x, y, a, b, turn_deg, ripple=0.03)
        self.oval(marrow, x, y, a - shell, b - shell, turn_deg, ripple=0.03)

    def texture(self, rng: np.random.Generator, mean: float, spread: float, grain: float) -> Image:
        """A mottled tissue: a sum of waves, so that it is the same at every image size."""
        across, down = rng.normal(0, 1 / grain, (2, 48, 1)).astype(np.float32) * self.axis
        across += rng.uniform(0, 2 * np.pi, (48, 1)).astype(np.float32)
        waves = np.cos(down).T @ np.cos(across) - np.sin(down).T @ np.sin(across)
        return mean + spread / math.sqrt(24) * waves


def body(size: int) -> Image:
    """A chest at the level of the heart: lungs with vessels and a nodule, ribs, spine, muscle."""
    rng = np.random.default_rng(7)
    canvas = _Canvas(size, AIR)
    marrow = canvas.texture(rng, MARROW, 55, 0.008)
    _paint_chest_wall(canvas, marrow, rng)
    _paint_lungs(canvas, rng)
    _paint_heart(canvas)
    _paint_spine(canvas, marrow)
    return np.maximum(WATER_PER_MM * (1 + canvas.image / 1000), 0)


def _paint_chest_wall(canvas: _Canvas, marrow: Image, rng: np.random.Generator) -> None:
    fat, muscle = canvas.texture(rng, FAT, 7, 0.02), canvas.texture(rng, MUSCLE, 6, 0.02)
    canvas.oval(MUSCLE, 0, 0, 0.92, 0.68, squareness=2.5, ripple=0.008)  # the skin
    canvas.oval(fat, 0, 0, 0.91, 0.67, squareness=2.5, ripple=0.008)
    canvas.oval(muscle, 0, 0.005, 0.76, 0.545, squareness=2.4, ripple=0.006)
    for side in (-1, 1):
        for x, y, a, b, turn_deg in (
            (0.31, 0.555, 0.25, 0.036, -11),
            (0.805, -0.06, 0.24, 0.034, 84),
            (0.62, -0.44, 0.2, 0.06, 40),
            (0.13, -0.53, 0.115, 0.075, 8),
            (0.35, -0.565, 0.13, 0.028, 12),
        ):
            canvas.oval(fat, side * x, y, a + 0.008, b + 0.008, side * turn_deg, ripple=0.04)
            canvas.oval(muscle, side * x, y, a, b, side * turn_deg, ripple=0.04)
        canvas.bone(marrow, side * 0.625, -0.44, 0.125, 0.015, side * 41)  # a shoulder blade
        for x, y, length, turn_deg in (
            (0.36, 0.468, 0.055, -19),
            (0.615, 0.3, 0.048, -50),
            (0.722, 0.04, 0.048, -87),
            (0.665, -0.23, 0.052, 61),
            (0.47, -0.41, 0.06, 28),
            (0.23, -0.452, 0.075, -5),
        ):
            canvas.bone(marrow, side * x, y, length, 0.022, side * turn_deg)
    canvas.oval(fat, 0, 0.06, 0.3, 0.42)
    canvas.bone(marrow, 0, 0.52, 0.075, 0.03)


def _paint_lungs(canvas: _Canvas, rng: np.random.Generator) -> None:
    cavity = _Canvas(len(canvas.image))
    cavity.oval(1, 0, 0.015, 0.69, 0.47, squareness=2.35, ripple=0.005)
    lungs = _Canvas(len(canvas.image))
    for side in (-1, 1):
        lungs.oval(1, side * 0.41, 0.12, 0.37, 0.43, within=cavity.image)
        lungs.oval(1, side * 0.39, -0.17, 0.265, 0.265, ripple=0.015, within=cavity.image)
    canvas.image += lungs.image * (canvas.texture(rng, LUNG, 14, 0.012) - canvas.image)
    for x, y in rng.uniform((-0.7, -0.45), (0.7, 0.45), (170, 2)).tolist():  # vessels seen end on
        radius = rng.uniform(0.003, 0.008)
        canvas.oval(LUNG + 1e5 * radius, x, y, 1.3 * radius, radius, 900 * x, within=lungs.image)

    def vessel(x: float, y: float, heading: float, radius: float) -> None:
        length = rng.uniform(0.025, 0.045) + 3 * radius
        dx, dy = length * math.cos(heading), length * math.sin(heading)
        # A thin vessel fills only part of the slice's thickness, and so looks fainter.
        value = LUNG + (VEIN_BLOOD - LUNG) * min(1, 0.2 + radius / 0.011)
        shape = (x + dx / 2, y + dy / 2, length / 2 + radius, radius, math.degrees(heading))
        canvas.oval(value, *shape, squareness=4, within=lungs.image)
        for turn in (-1, 1):
            thinner = radius * rng.uniform(0.55, 0.85)
            if thinner > 0.0032:
                vessel(x + dx, y + dy, heading + turn * rng.uniform(0.15, 0.6), thinner)

    for x, y, heading_deg in (
        (-0.2, 0.06, 135),
        (-0.2, -0.02, 183),
        (-0.18, -0.07, 228),
        (0.3, 0.08, 35),
        (0.24, -0.03, -12),
        (0.21, -0.07, -48),
    ):
        vessel(x, y, math.radians(heading_deg), 0.014)
    canvas.oval(40, -0.52, 0.2, 0.027, 0.023, ripple=0.08)  # a nodule


def _paint_heart(canvas: _Canvas) -> None:
    canvas.oval(FAT, 0.07, 0.17, 0.325, 0.26, 22, ripple=0.02)
    canvas.oval(HEART_WALL, 0.07, 0.17, 0.3, 0.235, 22, ripple=0.02)
    canvas.oval(VEIN_BLOOD, 0.03, 0.305, 0.135, 0.06, 14, ripple=0.08)
    canvas.oval(VEIN_BLOOD, -0.13, 0.14, 0.075, 0.1, ripple=0.06)
    canvas.oval(ARTERY_BLOOD, 0.19, 0.19, 0.13, 0.08, 35, ripple=0.05)
    canvas.oval(ARTERY_BLOOD, 0.02, 0.02, 0.125, 0.062, 5, ripple=0.06)
    canvas.oval(HEART_WALL, 0.235, 0.18, 0.022, 0.015, 35)
    canvas.oval(HEART_WALL, 0.18, 0.225, 0.017, 0.012, 35)
    canvas.oval(BONE, 0.205, 0.392, 0.008, 0.006)  # calcium in a coronary artery
    canvas.oval(MUSCLE, 0.105, -0.16, 0.07, 0.07)
    canvas.oval(ARTERY_BLOOD, 0.105, -0.16, 0.06, 0.06)
    canvas.oval(MUSCLE, -0.02, -0.115, 0.036, 0.026, ripple=0.05)
    canvas.oval(AIR, -0.02, -0.115, 0.014, 0.008, 20)  # the gullet
    canvas.oval(VEIN_BLOOD, -0.07, -0.17, 0.014, 0.014)


def _paint_spine(canvas: _Canvas, marrow: Image) -> None:
    canvas.bone(marrow, 0, -0.53, 0.075, 0.019, 90)
    for side in (-1, 1):
        canvas.bone(marrow, side * 0.095, -0.452, 0.075, 0.021, side * -28)
    canvas.bone(marrow, 0, -0.4, 0.07, 0.07)
    canvas.bone(marrow, 0, -0.285, 0.092, 0.08)
    canvas.oval(BONE, 0, -0.4, 0.047, 0.044)
    canvas.oval(SPINAL_FLUID, 0, -0.4, 0.04, 0.037)
    canvas.oval(MUSCLE, 0, -0.402, 0.021, 0.018)


def shepp_logan(size: int) -> Image:
    """Shepp and Logan's head with Toft's higher contrast. The skull is twice as dense as water."""
    image = np.zeros((size, size), np.float32)
    for ellipse in SHEPP_LOGAN_ELLIPSES:
        layer = _Canvas(size)
        layer.oval(*ellipse)
        image += layer.image
    return np.maximum(2 * WATER_PER_MM * image, 0)


PHANTOMS: dict[str, Callable[[int], Image]] = {"body": body, "shepp-logan": shepp_logan}
