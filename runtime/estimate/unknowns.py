"""What a fit may change, how much each change matters, and how unlikely it is beforehand."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ihqsp.engine.geometry.extent import orbit_row
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.rays import axis_cell

LEAST_ROWS = 8
_LEAST_PIXELS = 0.3  # a change that moves less is not made
_LEAST_FAN = 0.15  # nor is a smaller one of the lengths, which no one measures exactly
_MOST_ROLL_DEG = 8.0
BEST = math.nan  # in place of a value to try
Choice = tuple[float, float]  # a value, and its price: 1 for an ordinary change


class Values(NamedTuple):
    """All that a fit may change. Cells and rows are the detector's own."""

    axis: float
    stretch: float = 1.0  # of the angles
    # The fan's angle, over the one that the lengths give. A scan that turns the other way is the
    # mirror image of one whose source is on the far side, so it has a negative fan.
    fan: float = 1.0
    roll_deg: float = 0.0
    row: float = 0.0  # that the orbit's plane meets

    @classmethod
    def of(cls, scanner: Scanner, roll_deg: float = 0.0) -> Self:
        row = orbit_row(scanner) if scanner.detector_rows else 0.0
        return cls(axis_cell(scanner), roll_deg=roll_deg, row=row)


def unknowns_of(scanner: Scanner) -> list[str]:
    if scanner.view_vectors:
        return ["axis"]
    has_source, has_rows = scanner.beam != "parallel", scanner.detector_rows >= LEAST_ROWS
    names = ["axis", *["stretch"] * scanner.is_circular, *["fan"] * has_source]
    # On any other orbit, a higher row is nearly a higher object.
    return names + ["roll_deg"] * has_rows + ["row"] * (has_rows and scanner.is_circular)


def pixels_per_unit(scanner: Scanner) -> Values:
    """About how far a change of each value by 1 moves a point of the image."""
    half_width = scanner.detector_cells / 2
    half_fan = half_width * scanner.cell_mm / (scanner.source_to_detector_mm or math.inf)
    half_fan *= scanner.beam != "parallel"
    return Values(
        axis=1,
        stretch=half_width * math.radians(np.ptp(scanner.view_angles_deg)) / 4,
        fan=half_width * half_fan / 2,
        roll_deg=math.radians(max(half_width, scanner.detector_rows / 2)),
        row=half_fan,
    )


def arc_of(scanner: Scanner) -> float:
    """Listed angles are taken as steps of one size."""
    return float(np.ptp(scanner.view_angles_deg)) * scanner.views / (scanner.views - 1)


def whole_turns(scanner: Scanner) -> tuple[int, ...]:
    return (360, 180) if scanner.beam == "parallel" else (360,)


def possible(values: Values, scanner: Scanner) -> Values:
    return values._replace(
        axis=min(max(values.axis, 0.0), scanner.detector_cells - 1.0),
        stretch=max(values.stretch, 0.05),
        fan=math.copysign(min(max(abs(values.fan), 0.01), 30), values.fan),
        roll_deg=min(max(values.roll_deg, -_MOST_ROLL_DEG), _MOST_ROLL_DEG),
    )


def choices(
    scanner: Scanner, name: str, given: float, best: float, least_price: float
) -> Iterator[Choice]:
    """Round values are likelier. `least_price` is that of a change which can do no harm."""
    yield given, 0
    if name == "fan":
        yield -given, 1
        if abs(abs(best) - 1) > _LEAST_FAN:
            yield BEST, 1.2 + (best < 0)
        return
    matters = abs(best - given) * getattr(pixels_per_unit(scanner), name) > _LEAST_PIXELS
    if matters:
        yield BEST, 2 if name == "stretch" else 1
    if name == "stretch" and scanner.angles_deg is None:
        own_deg = abs(scanner.arc_deg)
        whole = min(whole_turns(scanner), key=lambda turn: abs(turn - best * own_deg)) / own_deg
        yield whole, whole != 1
        # The last view may repeat the first.
        yield whole * scanner.views / (scanner.views - 1), (whole != 1) + least_price
        for unit_deg, price in ((10, 1.3), (5, 1.5), (1, 1.7))[: 3 * matters]:
            yield unit_deg * max(round(best * own_deg / unit_deg), 1) / own_deg, price
