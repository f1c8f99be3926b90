"""The built-in test objects for a cone beam. They are ellipsoids, whose projections are exact."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ihqsp.runtime.simulate.ellipsoids import Ellipsoid, Triple
from ihqsp.runtime.simulate.phantoms import (
    AIR,
    ARTERY_BLOOD,
    BONE,
    FAT,
    HEART_WALL,
    LUNG,
    MARROW,
    MUSCLE,
    SHEPP_LOGAN_ELLIPSES,
    SPINAL_FLUID,
    VEIN_BLOOD,
    WATER_PER_MM,
)

LIVER, KIDNEY = 130, 240  # Hounsfield units, with contrast in the blood
_SHEPP_LOGAN_HALF_HEIGHTS = (0.9, 0.86, 0.22, 0.28, 0.41, 0.05, 0.05, 0.05, 0.02, 0.02)


def _tissue(
    hu: float, around_hu: float, center: Triple, half_axes: Triple, *angles_deg: float
) -> Ellipsoid:
    """It must lie wholly in a tissue of `around_hu`, because ellipsoids add up."""
    return Ellipsoid(WATER_PER_MM * (hu - around_hu) / 1000, center, half_axes, *angles_deg)


def body() -> list[Ellipsoid]:
    """A trunk: lungs with vessels, heart, liver with lesions, kidneys, ribs and vertebrae."""
    return [
        _tissue(FAT, AIR, (0, 0, 0), (0.92, 0.7, 0.96)),
        _tissue(MUSCLE, FAT, (0, 0, 0), (0.86, 0.64, 0.92)),
        *_lungs(),
        *_organs(),
        *_ribs(),
        *_spine(),
    ]


def _lungs() -> Iterator[Ellipsoid]:
    rng = np.random.default_rng(7)
    for side in (-1, 1):
        lung = _tissue(LUNG, MUSCLE, (side * 0.42, 0, 0.17), (0.23, 0.36, 0.42))
        yield lung
        # Vessels run outwards, each in a direction of its own, so that none crosses another.
        for index in range(22):
            turn, rise = 2.4 * index, math.asin((2 * index - 21) / 22)
            heading = np.array([math.cos(turn), math.sin(turn), math.tan(rise)]) * math.cos(rise)
            x, y, z = lung.axes @ heading
            level, radius = math.hypot(x, y), rng.uniform(0.009, 0.018)
            middle = lung.center + rng.uniform(0.5, 0.62) * np.array([x, y, z])
            angles_deg = np.degrees([math.atan2(y, x), math.atan2(z, level)])
            half_axes = (0.3 * math.hypot(level, z), radius, radius)
            yield _tissue(MUSCLE, LUNG, tuple(middle), half_axes, *angles_deg)
    yield _tissue(40, LUNG, (-0.42, 0, 0.17), (0.03, 0.026, 0.028))  # a nodule


def _organs() -> Iterator[Ellipsoid]:
    yield _tissue(FAT, MUSCLE, (0, 0.23, 0.03), (0.19, 0.25, 0.27))
    yield _tissue(HEART_WALL, FAT, (0, 0.23, 0.03), (0.17, 0.23, 0.245))
    yield _tissue(ARTERY_BLOOD, HEART_WALL, (0.05, 0.2, 0), (0.16, 0.07, 0.09), 80, -35)
    yield _tissue(VEIN_BLOOD, HEART_WALL, (-0.08, 0.26, 0.05), (0.13, 0.045, 0.08), 90, -50)
    yield _tissue(ARTERY_BLOOD, MUSCLE, (0.08, -0.13, 0), (0.05, 0.05, 0.75))  # the aorta
    yield _tissue(AIR, MUSCLE, (0, 0.02, 0.6), (0.25, 0.04, 0.04), 90, 80)  # the windpipe
    yield _tissue(LIVER, MUSCLE, (-0.22, 0.13, -0.48), (0.3, 0.24, 0.2), 20, -10)
    for center, radius in (
        ((-0.3, 0.1, -0.45), 0.05),
        ((-0.15, 0.2, -0.52), 0.035),
        ((-0.14, 0.08, -0.43), 0.022),
    ):
        yield _tissue(SPINAL_FLUID, LIVER, center, (radius, radius, radius))
    yield _tissue(SPINAL_FLUID, MUSCLE, (0.31, 0.15, -0.46), (0.18, 0.14, 0.13), 0, 25)  # stomach
    yield _tissue(AIR, SPINAL_FLUID, (0.32, 0.2, -0.43), (0.1, 0.05, 0.06), 0, 25)
    for side in (-1, 1):
        center = (side * 0.29, -0.24, -0.48)
        yield _tissue(KIDNEY, MUSCLE, center, (0.16, 0.08, 0.085), 0, side * 65)
        yield _tissue(FAT, KIDNEY, center, (0.07, 0.03, 0.03), 0, side * 65)


def _ribs() -> Iterator[Ellipsoid]:
    """Each is a chain of pieces just under the muscle's surface, and falls towards the front."""
    for side in (-1, 1):
        for height in np.linspace(-0.3, 0.5, 6):
            bearings = np.linspace(-1.3, 1.25, 6)
            z = height - 0.07 * bearings
            girth = np.sqrt(1 - (z / 0.88) ** 2)
            x, y = side * 0.815 * girth * np.cos(bearings), 0.595 * girth * np.sin(bearings)
            joints = np.stack([x, y, z], 1)
            for middle, step in zip(
                (joints[1:] + joints[:-1]) / 2, np.diff(joints, axis=0), strict=True
            ):
                length = float(np.linalg.norm(step))
                angles_deg = np.degrees([math.atan2(step[1], step[0]), math.asin(step[2] / length)])
                half_axes = (0.49 * length, 0.02, 0.032)
                yield _tissue(BONE, MUSCLE, tuple(middle), half_axes, *angles_deg)


def _spine() -> Iterator[Ellipsoid]:
    """Flat bones with thin gaps, which a cone beam blurs far from the orbit's plane."""
    for z in np.linspace(-0.65, 0.65, 11):
        y = -0.36 + 0.15 * z * z
        yield _tissue(BONE, MUSCLE, (0, y, z), (0.11, 0.09, 0.055))
        yield _tissue(MARROW, BONE, (0, y, z), (0.088, 0.068, 0.036))


def shepp_logan() -> list[Ellipsoid]:
    """Its central slice is the 2D phantom."""
    return [
        Ellipsoid(2 * WATER_PER_MM * value, (x, y, 0), (a, b, c), turn_deg)
        for (value, x, y, a, b, turn_deg), c in zip(
            SHEPP_LOGAN_ELLIPSES, _SHEPP_LOGAN_HALF_HEIGHTS, strict=True
        )
    ]


CONE_PHANTOMS: dict[str, Callable[[], list[Ellipsoid]]] = {"body": body, "shepp-logan": shepp_logan}
