"""Random scans of ellipsoids, with exact projections. A pixel and a cell at the axis are 1 mm."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ihqsp.engine.kernels import Doubles

OBJECTS = "body", "part", "grains", "tube", "pin", "wires"
FRAMINGS = {"whole": 0.76, "truncated": 0.12, "offset": 0.12}  # and their shares


@dataclass
class Case:
    """All that makes a scan. A fault changes some of it."""

    kind: str
    framing: str
    shapes: Doubles  # a row for each: attenuation, half axes, centre, and turn in radians
    beam: str
    rows: int
    cells: int
    size: int
    angles_deg: Doubles
    arc_deg: float
    source_mm: float
    axis_offset: float
    photons: float
    form: str  # "integrals", "flats", or "counts" with no flats
    stated: dict[str, Any] = field(default_factory=dict)  # over the true scanner; None leaves out
    shifts: Any = 0.0  # of each view, in cells
    moves: Any = 0.0  # of the object, [views, 3]
    roll_deg: float = 0.0
    rise_rows: float = 0.0
    hardening: float = 0.0
    gain: Any = 1.0  # of the beam or the pixels since the flats, [rows, views, cells]
    edits: list[Any] = field(default_factory=list)  # functions that change the readings in place
    order: Any = field(default_factory=lambda: slice(None))  # of the stored views
    axes: tuple[int, ...] = (0, 1, 2)

    @property
    def views(self) -> int:
        return len(self.angles_deg)

    def scanner(self) -> dict[str, Any]:
        fields = {"beam": self.beam, "arc_deg": self.arc_deg, "image_size": self.size}
        fields |= {"center_offset_cells": self.axis_offset, "cell_mm": 1}
        if self.beam != "parallel":
            fields |= {"source_to_center_mm": self.source_mm, "cell_mm": 2}
            fields |= {"source_to_detector_mm": 2 * self.source_mm}
        return {name: one for name, one in (fields | self.stated).items() if one is not None}

    def recorded(self, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, Any]]:
        """The array as it is stored, and the options that say what it holds."""
        depth = self._line_integrals()
        soft = 0.4 * np.exp(-depth * (1 + self.hardening)) * (self.hardening > 0)
        clear = soft + (1 - 0.4 * (self.hardening > 0)) * np.exp(
            -depth * (1 - self.hardening / 1.5)
        )
        counts = rng.poisson(self.photons * self.gain * clear).astype(np.float32)
        for edit in self.edits:
            edit(counts)
        values, options = counts, dict[str, Any](intensity=True)
        if self.form == "integrals":
            values, options = -np.log(np.maximum(counts, 0.5) / self.photons), {}
        elif self.form == "flats":
            options = {"flat": self.photons}
        values = values[:, self.order].transpose(self.axes)
        return (values if self.rows > 1 else values[0]), options

    def truth(self) -> Doubles:
        image = np.zeros((self.rows, self.size, self.size))
        x, z = (np.arange(n) - (n - 1) / 2 for n in (self.size, self.rows))
        lifts = (-0.25, 0.25) if self.rows > 1 else (0,)
        for dx, dy, dz in itertools.product((-0.25, 0.25), (-0.25, 0.25), lifts):
            place, height = x + dx - 1j * (x[:, None] + dy), z[:, None, None] + dz + self.rise_rows
            for value, a, b, c, cx, cy, cz, turn in self.shapes:
                own = (place - cx - 1j * cy) * np.exp(-1j * turn)
                level = (own.real / a) ** 2 + (own.imag / b) ** 2
                image += value / 4 / len(lifts) * (level + ((height - cz) / c) ** 2 < 1)
        return image if self.rows > 1 else image[0]

    def _line_integrals(self) -> Doubles:
        """[rows, views, cells], each the mean of several rays."""
        across, up = (3, 1) if self.rows == 1 else (2, 2)
        u = (np.arange(across * self.cells) + 0.5) / across - self.cells / 2 - self.axis_offset
        v = (np.arange(up * self.rows) + 0.5) / up - self.rows / 2 + self.rise_rows
        pixel = u - np.reshape(self.shifts, (-1, 1)) + 1j * v[:, None, None]
        pixel = (pixel * np.exp(1j * np.radians(self.roll_deg))).astype(np.complex64)
        turn = np.exp(1j * np.radians(self.angles_deg)).astype(np.complex64)[:, None]
        moves = np.broadcast_to(self.moves, (self.views, 3)).astype(np.float32)
        spread = np.float32(0 if self.beam == "parallel" else 1 / self.source_mm)
        # Each ray passes the axis's plane at `start`, and runs along `step`.
        start = pixel.real * turn - (moves[:, :1] + 1j * moves[:, 1:2]), pixel.imag - moves[:, 2:]
        step = (pixel.real * spread + 1j) * turn, pixel.imag * spread
        total = np.zeros(step[0].shape, np.float32)
        for value, a, b, c, cx, cy, cz, angle in self.shapes.tolist():
            back = complex(np.exp(-1j * angle))
            at, along = (start[0] - complex(cx, cy)) * back, step[0] * back
            p = at.real / a, at.imag / b, (start[1] - cz) / c
            d = along.real / a, along.imag / b, step[1] / c
            square = sum(one * one for one in d)
            miss = sum((p[k] * d[k - 1] - p[k - 1] * d[k]) ** 2 for k in range(3))
            total += 2 * value * np.sqrt(np.maximum(square - miss, 0)) / square
        total *= np.hypot(np.abs(step[0]), step[1])
        return total.reshape(self.rows, up, self.views, self.cells, across).mean((1, 4), float)


def draw_case(rng: np.random.Generator) -> Case:
    beam = str(rng.choice(["parallel", "fan-flat", "cone-flat"], p=[0.35, 0.35, 0.3]))
    is_cone = beam == "cone-flat"
    cells = int(rng.integers(48, 73) if is_cone else rng.integers(96, 257))
    rows = int(rng.integers(24, 41)) if is_cone else 1
    framing = str(rng.choice(list(FRAMINGS), p=list(FRAMINGS.values())))
    offset = round(rng.uniform(0.25, 0.4) * cells, 1) * rng.choice([-1, 1]) * (framing == "offset")
    reach = cells / 2 + abs(offset)
    source_mm = reach / np.tan(np.radians(rng.uniform(3, 14)))
    arc_deg = 360.0
    if framing != "offset" and rng.random() < 0.55:
        fan_deg = 2 * np.degrees(np.arctan(reach / source_mm))
        arc_deg = 180.0 if beam == "parallel" else float(round(180 + fan_deg + rng.uniform(8, 30)))
    views = int(rng.integers(48, 73) if is_cone else rng.integers(48, 181))
    radius = reach * (rng.uniform(1.1, 1.6) if framing == "truncated" else rng.uniform(0.5, 0.88))
    kind = str(rng.choice(OBJECTS[:3] if framing == "truncated" else OBJECTS))
    return Case(
        kind,
        framing,
        _shapes(kind, radius, rows, rng),
        beam,
        rows,
        cells,
        2 * round(reach),
        np.arange(views) * arc_deg / views,
        arc_deg,
        float(source_mm),
        float(offset),
        float(10 ** rng.uniform(3.5, 5.7)),
        str(rng.choice(["integrals", "flats", "counts"][: 2 + (framing == "whole")])),
    )


def _shapes(kind: str, radius: float, rows: int, rng: np.random.Generator) -> Doubles:
    """The thickest ray is about 1 to 3. The object is longer than a cone beam half of the time."""
    mu = rng.uniform(0.5, 1.3) / radius
    height = rows * (rng.uniform(0.3, 0.42) if rng.random() < 0.5 else 3) if rows > 1 else 1e4

    def inner(value: float, least: float, most: float) -> list[float]:
        place = 0.5 * radius * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
        a, b, c = np.maximum(rng.uniform(least, most, 3) * radius, 0.9)
        z = rng.uniform(-0.2, 0.2) * rows * (rows > 1)
        c = min(c, 0.15 * rows) if rows > 1 else height
        return [value, a, b, c, place.real, place.imag, z, rng.uniform(0, np.pi)]

    centre = rng.uniform(-0.05, 0.05, 2) * radius
    outline = [mu, 0.95 * radius, rng.uniform(0.7, 0.95) * radius, height, *centre, 0, rng.normal()]
    holes = [inner(-0.3 * mu, 0.1, 0.22) for _ in range(3)]
    spots = [inner(rng.uniform(0.2, 1.2) * mu, 0.04, 0.14) for _ in range(3)]
    tall = max(height, 3 * rows)
    shapes = {
        "body": [outline, *holes, *spots],
        "part": [
            [mu, radius, radius, height, 0, 0, 0, 0],
            *holes[:2],
            inner(-0.3 * mu, 0.04, 0.08),
        ],
        "grains": [[0.3 * mu, *outline[1:]], *(inner(2 * mu, 0.03, 0.12) for _ in range(9))],
        "tube": [
            [3 * mu, radius, radius, tall, 0, 0, 0, 0],
            [-3 * mu, *[radius - rng.uniform(1, 3)] * 2, tall, 0, 0, 0, 0],
            inner(2 * mu, 0.2, 0.35),
            *spots,
        ],
        "pin": [outline, *holes, [rng.uniform(0.3, 1), *[rng.uniform(1, 2)] * 2, tall, 0, 0, 0, 0]],
        "wires": [inner(rng.uniform(0.2, 0.5), 0, 0.03) for _ in range(6)],
    }
    return np.array(shapes[kind])
