"""Random scanners: beams, sizes, short and limited arcs, uneven angles and offset detectors."""

from typing import Any

import numpy as np

from ihqsp.engine.scanner import Scanner
from ihqsp.training.simulation.draws import log_uniform

SMALL_SIZES = (128, 192, 224, 256, 256, 288)


def sparse_copy(base: Scanner, is_small: bool, rng: np.random.Generator) -> Scanner:
    """The base scanner with 50 to 200 views, or a copy with fewer pixels, cells and views alike."""
    size = min(base.image_size, int(rng.choice(SMALL_SIZES[1:]))) if is_small else base.image_size
    return resized_copy(base, size, rng)


def resized_copy(base: Scanner, size: int, rng: np.random.Generator) -> Scanner:
    share = size / base.image_size
    return base.replace(
        views=max(12, 2 * round(log_uniform(rng, 50, 200) * share / 2)),
        angles_deg=None,
        detector_cells=round(base.detector_cells * share),
        cell_mm=base.cell_mm / share,
        center_offset_cells=base.center_offset_cells * share,
        image_size=size,
        pixel_mm=base.pixel_mm / share,
    )


def any_scanner(is_small: bool, rng: np.random.Generator) -> Scanner:
    beam = rng.choice(["fan-flat", "fan-curved", "parallel"], p=(0.33, 0.12, 0.55))
    views_per_pixel = log_uniform(rng, *((20, 720) if rng.random() < 0.4 else (40, 250))) / 512
    # Dense scans are made small, which costs less and teaches the same.
    if views_per_pixel > 0.35:
        size = int(rng.choice((96, 128, 128, 192) if is_small else (128, 192, 256)))
    else:
        size = int(rng.choice(SMALL_SIZES if is_small else (256, 384, 512, 512, 640)))
    pitch = rng.choice([1, log_uniform(rng, 0.7, 1.5)], p=(0.65, 0.35))
    distance = size * log_uniform(rng, 1.2, 5)
    fan = {"source_to_center_mm": distance, "source_to_detector_mm": 1.5 * distance}
    cells = int(size * rng.choice([1.03, rng.uniform(1.1, 1.5)]) / pitch)
    fields: dict[str, Any] = {
        "beam": beam,
        **({} if beam == "parallel" else fan),
        "views": max(12, 2 * round(views_per_pixel * size / 2)),
        "detector_cells": cells,
        "cell_mm": pitch * (1 if beam == "parallel" else 1.5),
        "center_offset_cells": rng.choice([0, rng.uniform(-4, 4)]),
        "image_size": size,
        "pixel_mm": 1,
    }
    return Scanner(**fields | _random_orbit(beam == "parallel", fields["views"], cells, rng))


def _random_orbit(
    is_parallel: bool, views: int, cells: int, rng: np.random.Generator
) -> dict[str, Any]:
    whole_deg = 180 if is_parallel else 360
    kind = rng.random()
    if kind < 0.13:  # limited angles; a fan's longer arcs are short scans
        arc_deg = rng.uniform(90, 170 if is_parallel else 260)
        return {"arc_deg": arc_deg, "start_deg": rng.uniform(0, 360)}
    if kind < 0.21:
        steps = np.arange(views) + rng.normal(0, log_uniform(rng, 0.1, 2), views)
        return {"angles_deg": np.sort(steps) * whole_deg / views}
    if kind < 0.27:  # an offset detector
        kept = int(cells * rng.uniform(0.56, 0.8))
        offset = rng.choice([-1, 1]) * (cells - kept) / 2
        return {"arc_deg": 360, "detector_cells": kept, "center_offset_cells": offset}
    if kind < 0.5:  # a full turn; in a parallel beam, an even count measures each line twice
        return {"arc_deg": 360, "views": views + int(rng.integers(2))}
    return {}
