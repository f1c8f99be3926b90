"""Random geometries, and inputs for every operator."""

import numpy as np
from hypothesis import strategies as st

from ihqsp.engine.geometry.vectors import circle_vectors
from ihqsp.engine.kernels import BEAMS, CONE_OPERATORS, VOLUME_JOBS, Operator, geometry_attributes
from ihqsp.engine.scanner import Scanner
from tests.engine.orbits import anywhere, scanner_of

# Each operator's inputs, and values for its attributes other than the geometry.
OPERATORS = {
    "Project": (["image"], {}),
    "Backproject": (["sinogram"], {}),
    "Fbp": (["sinogram"], {"window": [0, 1]}),
    "CgSolve": (["image", "sinogram", "weights", "image", "scalar"], {"iterations": [1, 2, 3]}),
    "Framelet": (["image"], {}),
    "FrameletAdjoint": (["bands"], {}),
    "LpProx": (["bands", "scalar"], {"p": [0.1, 0.5, 0.7, 1.0]}),
    "FrameletProx": (["image", "scalar"], {"p": [0.1, 0.5, 0.7, 1.0]}),
}
OPERATORS |= {name: OPERATORS[job] for name, job in VOLUME_JOBS.items()}
FAN_OPERATORS = tuple(CONE_OPERATORS)
seeds = st.integers(0, 2**32 - 1)
# One slice has kernels of its own. A thread takes a pack of 4 slices, or two packs.
BATCHES = (1, 2, 4, 5, 8, 9, 13)
# A warp takes 31 levels in a turn. A block takes 124 slices or 186 rows. Cumulative sums restart
# after at most 126 slices or 254 rows.
FEW_LEVELS = (1, 2, 5, 9, 31, 32, 63)
MANY_SLICES = (124, 125, 126, 127, 253)
MANY_ROWS = (186, 187, 254, 255, 509)


def random_geometry(rng, beam=None, sizes=(1, 2, 3, 8, 17, 32, 33, 41)):
    """Sizes on both sides of a tile's, any pitch and offset, and sources close to the image."""
    size = int(rng.choice(sizes))
    cells = int(rng.choice([1, 5, 31, 32, 47, 70]))
    pixel_mm = 10 ** rng.uniform(-1, 1)
    distance_mm = size * pixel_mm * rng.choice([0.75, 1.5, 20])
    magnification = rng.uniform(1, 3)
    width_mm = min(size * pixel_mm * rng.uniform(0.5, 2), 1.6 * distance_mm) * magnification
    views = rng.integers(1, 7)
    # Multiples of 45 degrees are where rays run along pixels, and change their axis.
    angles = (
        rng.uniform(-180, 180, views) if rng.random() < 0.7 else rng.integers(-4, 4, views) * 45
    )
    return {
        "beam": int(rng.integers(3)) if beam is None else BEAMS.index(beam),
        "detector_cells": cells,
        "image_size": size,
        "source_to_center_mm": float(distance_mm),
        "source_to_detector_mm": float(distance_mm * magnification),
        "cell_mm": float(width_mm / cells),
        "pixel_mm": float(pixel_mm),
        "center_offset_cells": float(rng.choice([0, 1]) * rng.uniform(-0.3, 0.3) * cells),
        "angles_deg": tuple(map(float, angles)),
    }


def random_cone(rng, tall_share=0.4):
    """Levels on both sides of each boundary, voxels that are flat or tall, and both offsets."""
    plane = random_geometry(rng, "fan-flat", sizes=(1, 2, 7, 8, 9))
    rows, slices = (
        int(rng.choice(many if rng.random() < tall_share else FEW_LEVELS))
        for many in (MANY_ROWS, MANY_SLICES)
    )
    # Many levels are thin, so that the cone is no steeper for them.
    slice_mm = plane["pixel_mm"] * rng.uniform(0.1, 1.5) * min(1, 33 / max(rows, slices))
    magnification = plane["source_to_detector_mm"] / plane["source_to_center_mm"]
    return plane | {
        "detector_rows": rows,
        "image_slices": slices,
        "slice_mm": float(slice_mm),
        "row_mm": float(slice_mm * magnification * rng.choice([0.3, 1, 2.7])),
        "center_offset_rows": float(rng.choice([0, 1]) * rng.uniform(-0.4, 0.4) * rows),
        "center_offset_slices": float(rng.choice([0, 1]) * rng.uniform(-0.4, 0.4) * slices),
    }


def is_cone(name):
    return name in VOLUME_JOBS


def random_helix(rng, tall_share=0.4):
    cone = random_cone(rng, tall_share)
    heights = rng.uniform(-0.6, 0.6, len(cone["angles_deg"])) * cone["image_slices"]
    return cone | {"heights_mm": tuple((heights * cone["slice_mm"]).tolist())}


def random_orbit(rng):
    is_parallel, (size, slices) = rng.random() < 0.3, rng.choice([1, 2, 9, 33], 2).tolist()
    rows, cells = rng.choice([1, 7, 9, 33], 2).tolist()
    vectors = anywhere(rng, rng.integers(1, 5), is_parallel)
    vectors[:, 2:] *= rng.uniform(1, 2) * np.array([[33 / cells], [33 / rows]]) ** 0.7
    grid = {"image_size": size, "pixel_mm": 40 / size**0.8, "image_slices": slices}
    grid |= {"slice_mm": 35 / slices**0.8, "beam": "parallel" if is_parallel else "cone-flat"}
    return geometry_attributes(scanner_of(vectors, rows, cells, **grid))


def geometry_for(name, rng, beam=None):
    while name.startswith(("Orbit", "Helix")):
        is_helix, tall_share = name.startswith("Helix"), 0 if name == "HelixFdk" else 0.4
        geometry = random_helix(rng, tall_share) if is_helix else random_orbit(rng)
        # A slice's mean has no penalty, so a solve is singular if these few rays miss the slice.
        # In a tiny image, a few iterations reach that mean.
        if geometry["image_size"] > 4 or "CgSolve" not in name:
            return geometry
    if name == "Fdk":  # it has none of the projectors' blocks and segments
        return random_cone(rng, tall_share=0)
    return random_cone(rng) if is_cone(name) else random_geometry(rng, beam)


def _in_family(name, geometry):
    """A circle becomes a helix, or is tilted, if the operator needs that."""
    if name.startswith("Helix") and "heights_mm" not in geometry:
        lifts = np.linspace(-0.3, 0.4, len(geometry["angles_deg"])) * geometry["image_slices"]
        return geometry | {"heights_mm": tuple((lifts * geometry["slice_mm"]).tolist())}
    if name.startswith("Orbit") and "view_vectors" not in geometry:
        vectors = tuple(circle_vectors(geometry, tilt_deg=9).ravel().tolist())
        return geometry | {"view_vectors": vectors, "orbit_axis": (0.0, 0.0, 1.0)}
    return geometry


def random_case(name, rng, geometry, slices=2):
    """The attributes and inputs of one call."""
    kinds, choices = OPERATORS[name]
    attributes = {key: rng.choice(values).item() for key, values in choices.items()}
    if name in FAN_OPERATORS or is_cone(name):
        attributes |= _in_family(name, geometry)
    rows = systems = slices
    if is_cone(name):
        slices, rows, systems = geometry["image_slices"], geometry["detector_rows"], 1
    size, rays = geometry["image_size"], (len(geometry["angles_deg"]), geometry["detector_cells"])
    makers = {
        "image": lambda: rng.standard_normal((slices, 1, size, size)),
        "bands": lambda: rng.standard_normal((slices, 8, size, size)),
        "sinogram": lambda: rng.standard_normal((rows, 1, *rays)),
        # Scaled so that both terms of the normal operator count.
        "weights": lambda: rng.random((rows, 1, *rays)) / size / geometry["pixel_mm"] ** 2,
        "scalar": lambda: rng.uniform(0.1, 0.6, (systems, 1, 1, 1)),
    }
    return attributes, [makers[kind]().astype(np.float32) for kind in kinds]


def small_scanner(views=8):
    return Scanner(
        source_to_center_mm=60,
        source_to_detector_mm=90,
        views=views,
        detector_cells=48,
        cell_mm=1.5,
        image_size=30,
        center_offset_cells=0.4,
    )


def small_cone(rows=6, slices=5):
    return Scanner(
        beam="cone-flat",
        source_to_center_mm=40,
        source_to_detector_mm=60,
        views=5,
        detector_cells=16,
        cell_mm=1.5,
        detector_rows=rows,
        image_size=10,
        pixel_mm=1,
        image_slices=slices,
        slice_mm=1.1,
        center_offset_cells=0.4,
        center_offset_rows=-0.3,
    )


def error_from_cpu(found, name, attributes, inputs):
    """The relative L2 distance from the CPU kernel's result, for the inputs of `random_case`."""
    expected = Operator(name, attributes)(*inputs)
    assert found.shape == expected.shape
    # The inputs are near 1. The true result can be 0, as the framelet of a single pixel is.
    return np.linalg.norm(found - expected) / max(np.linalg.norm(expected), 0.01)
