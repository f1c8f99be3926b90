import pickle

import numpy as np
import pytest

from ihqsp import InputError, Projector, Scanner
from ihqsp.engine.geometry.extent import with_rows, with_slices, with_views
from ihqsp.engine.geometry.orbit import orbit_of
from ihqsp.engine.kernels import Operator, geometry_attributes, operator_name
from tests.engine import reference
from tests.engine.orbits import (
    AT_ZERO,
    GRID,
    anywhere,
    dome_integrals,
    rays_of,
    scanner_of,
    shaken,
    turning,
)
from tests.engine.reference import relative_error
from tests.engine.test_operators import run_in_onnx_runtime

DOME = np.array([2, -3, 1.5]), np.array([19, 15, 17])
CIRCLE = Scanner(
    beam="cone-flat", source_to_center_mm=200, source_to_detector_mm=300, views=60,
    detector_cells=80, detector_rows=72, cell_mm=1.5, **GRID,
)  # fmt: skip
TURN, TURNS = np.arange(60) * 6.0, np.arange(240) * 6.0
HELIX = CIRCLE.replace(views=240, arc_deg=1440, detector_rows=16, feed_mm_per_turn=15)
PARALLEL = Scanner(
    beam="parallel", views=60, arc_deg=360, detector_cells=64, detector_rows=64, tilt_deg=20, **GRID
)
PARALLEL_AT_ZERO = np.array([(0, 1, 0), (0, 0, 0), (1, 0, 0), (0, 0, 1)])
# Each scanner, and its vectors.
ORBITS = {
    "helix": (HELIX, turning(TURNS, (TURNS - 717) / 24)),
    "sinking": (HELIX.replace(feed_mm_per_turn=-15), turning(TURNS, (717 - TURNS) / 24)),
    "stacked": (
        CIRCLE.replace(
            views=120, arc_deg=720, detector_rows=32, heights_mm=np.repeat([-11, 11], 60)
        ),
        turning(TURNS[:120], np.repeat([-11, 11], 60)),
    ),
    "tilted": (CIRCLE.replace(tilt_deg=15), turning(TURN, tilt_deg=15)),
    "tilted parallel": (PARALLEL, turning(TURN, tilt_deg=20, at_zero=PARALLEL_AT_ZERO)),
}


def random_orbit(seed):
    rng, is_parallel = np.random.default_rng(seed), seed % 3 == 2
    vectors = anywhere(rng, is_parallel=is_parallel)
    beam = "parallel" if is_parallel else "cone-flat"
    return scanner_of(vectors, beam=beam, center_offset_slices=seed % 2 * 1.3), vectors


ORBITS |= {f"random {seed}": random_orbit(seed) for seed in range(6)}


def random_pair(scanner, least=-1):
    rng = np.random.default_rng(0)
    return (rng.uniform(least, 1, shape) for shape in (scanner.image_shape, scanner.sinogram_shape))


def exact_scan(scanner, vectors):
    rows, _, cells = scanner.sinogram_shape
    return dome_integrals(*rays_of(vectors, rows, cells, scanner.beam == "parallel"), *DOME)


@pytest.mark.parametrize("name", ORBITS)
def test_projections_equal_the_integrals_of_a_smooth_ellipsoid(name):
    scanner, vectors = ORBITS[name]
    actual = Projector(scanner).forward(reference.dome_volume(scanner, *DOME))
    assert relative_error(actual, exact_scan(scanner, vectors)) < 0.006


@pytest.mark.parametrize("name", ORBITS)
def test_the_adjoint_is_exact_on_any_threads(name):
    scanner = ORBITS[name][0]
    volume, projections = random_pair(scanner, least=0)
    alone, shared = Projector(scanner, 1), Projector(scanner, 5)
    forward, back = alone.forward(volume), alone.adjoint(projections)
    assert np.vdot(forward, projections) == pytest.approx(np.vdot(back, volume), rel=1e-6)
    assert np.array_equal(forward, shared.forward(volume))
    assert np.array_equal(back, shared.adjoint(projections))
    assert np.array_equal(alone.fbp(projections), shared.fbp(projections))


@pytest.mark.parametrize(
    ("vectors", "rows", "most"),
    [
        (turning(TURNS, (TURNS - 717) / 24), 16, 0.02),
        (turning(TURNS * 0.973, (TURNS - 717) / 28), 16, 0.02),  # no two turns share their angles
        (turning(TURNS[:120], np.repeat([-11, 11], 60)), 32, 0.02),
        (shaken(turning(TURN), np.random.default_rng(0)), 72, 0.02),
        (shaken(turning(TURN * 0.6), np.random.default_rng(0)), 72, 0.03),
        (turning(TURN, at_zero=AT_ZERO * [[1], [1], [-1], [-1]]), 72, 0.02),
        (turning(TURN * 0.6, at_zero=AT_ZERO * [[1], [1], [-1], [1]]), 72, 0.03),
        (turning(TURN)[..., [2, 0, 1]], 72, 0.02),
    ],
    ids=["helix", "odd helix", "stacked", "shaken", "short", "turned", "mirrored", "about y"],
)
def test_the_first_image_counts_each_line_once(vectors, rows, most):
    scanner = scanner_of(vectors, rows)
    truth, found = (
        reference.dome_volume(scanner, *DOME),
        Projector(scanner).fbp(exact_scan(scanner, vectors)),
    )
    assert relative_error(found[truth > 0], truth[truth > 0]) < most


def test_the_first_image_of_a_tilted_orbit_is_right_for_an_upright_rod():
    for scanner, vectors in (ORBITS["tilted"], ORBITS["tilted parallel"]):
        rays = rays_of(vectors, *scanner.sinogram_shape[::2], scanner.beam == "parallel")
        rod = DOME[0], np.array([19, 15, 1e4])
        truth, found = (
            reference.dome_volume(scanner, *rod),
            Projector(scanner).fbp(dome_integrals(*rays, *rod)),
        )
        assert relative_error(found[truth > 0], truth[truth > 0]) < 0.02


def test_a_circle_as_vectors_is_the_circle():
    circle = CIRCLE.replace(center_offset_cells=2.5, center_offset_rows=-3, start_deg=7)
    vectors = turning(TURN + 7)
    vectors[:, 1] += 3 * vectors[:, 3] - 2.5 * vectors[:, 2]
    given, volume = scanner_of(vectors), reference.dome_volume(circle, *DOME)
    expected = Projector(circle).forward(volume)
    assert operator_name(given, "Project") == "ConeProject"
    assert relative_error(Projector(given).forward(volume), expected) < 1e-5
    # The general kernels too.
    general = geometry_attributes(circle) | {
        "view_vectors": vectors.ravel(),
        "orbit_axis": (0, 0, 1),
    }
    assert (
        relative_error(Operator("OrbitProject", general)(volume[:, None])[:, 0], expected) < 0.003
    )
    first = Operator("OrbitFdk", general | {"window": 0})(expected[:, None])[:, 0]
    assert relative_error(first, Projector(circle).fbp(expected)) < 1e-3


@pytest.mark.parametrize("name", ["helix", "stacked"])
def test_a_helix_as_vectors_keeps_the_fast_kernels(name):
    scanner, vectors = ORBITS[name]
    given = scanner_of(vectors.astype(np.float32), scanner.detector_rows)
    assert operator_name(given, "Project") == operator_name(scanner, "Project") == "HelixProject"
    volume, _ = random_pair(scanner)
    assert (
        relative_error(Projector(given).forward(volume), Projector(scanner).forward(volume)) < 1e-4
    )


@pytest.mark.parametrize("name", ["helix", "tilted", "tilted parallel", "random 0"])
def test_a_part_has_the_rays_of_the_whole(name):
    scanner = ORBITS[name][0]
    volume, _ = random_pair(scanner)
    volume[:9] = volume[31:] = 0
    rows = range(3, scanner.detector_rows * 2 // 3)
    part = with_slices(with_rows(with_views(scanner, slice(1, None, 2)), rows), range(9, 31))
    expected = Projector(scanner).forward(volume)[rows, 1::2]
    assert relative_error(Projector(part).forward(volume[9:31]), expected) < 1e-3


@pytest.mark.parametrize("name", ["helix", "random 1"])
def test_cg_solves_as_plain_conjugate_gradients_do_also_in_onnx_runtime(name):
    scanner, rng = ORBITS[name][0], np.random.default_rng(1)
    projector, (start, data) = Projector(scanner), random_pair(scanner)
    weights = rng.uniform(0, 0.01, data.shape)
    residual = direction = projector.adjoint(weights * (data - projector.forward(start)))
    solution = start
    for _ in range(3):
        product = projector.adjoint(weights * projector.forward(direction))
        step = np.vdot(residual, residual) / np.vdot(direction, product)
        solution, previous, residual = (
            solution + step * direction,
            residual,
            residual - step * product,
        )
        direction = residual + np.vdot(residual, residual) / np.vdot(previous, previous) * direction
    inputs = [one[:, None].astype(np.float32) for one in (start, data, weights, start)]
    inputs.append(np.zeros((1, 1, 1, 1), np.float32))
    call = operator_name(scanner, "CgSolve"), geometry_attributes(scanner) | {"iterations": 3}
    found = Operator(*call)(*inputs)
    assert relative_error(found[:, 0], solution) < 1e-4
    assert np.array_equal(run_in_onnx_runtime(*call, *inputs), found)


@pytest.mark.parametrize("name", ["helix", "stacked", "tilted parallel", "random 0", "random 2"])
@pytest.mark.parametrize("file", ["a.json", "a.toml"])
def test_an_orbit_survives_a_file_and_a_pickle(tmp_path, name, file):
    scanner = ORBITS[name][0]
    scanner.save(tmp_path / file)
    assert "3" in (tmp_path / file).read_text().partition("format_version")[2][:5]
    assert Scanner.load(tmp_path / file) == scanner == pickle.loads(pickle.dumps(scanner))


def test_the_default_grid_follows_the_travel():
    assert HELIX.replace(image_slices=None).image_slices == round(15 * 239 / 60 / 1.2)
    given = Scanner(view_vectors=ORBITS["stacked"][1], detector_cells=80, detector_rows=32)
    assert (given.image_shape, given.pixel_mm, given.slice_mm) == ((54, 80, 80), 1, 1)


@pytest.mark.parametrize("cell_mm", [None, 0.4])
def test_projection_matrices_give_their_rays(cell_mm):
    rng = np.random.default_rng(3)
    points = np.c_[rng.uniform(-20, 20, (30, 3)), np.ones(30)]
    inner = np.array([[300, 2, 41.0], [0, 310, 30.5], [0, 0, 1]])
    poses = [np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(5)]
    matrices = np.array([rng.uniform(-2, 2) * inner @ np.c_[pose, (1, -2, 200)] for pose in poses])
    scanner = Scanner.from_matrices(
        matrices, detector_cells=80, detector_rows=72, cell_mm=cell_mm, **GRID
    )
    expected, found = matrices @ points.T, orbit_of(scanner).matrices @ points.T
    middle = np.array([[39.5], [35.5]])
    np.testing.assert_allclose(
        found[:, :2] / found[:, 2:] + middle, expected[:, :2] / expected[:, 2:]
    )


def changed(part, value):
    vectors = turning(TURN[:5])
    vectors[3, part] = value
    return {"view_vectors": vectors}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (changed(1, np.nan), "view 3, a number is NaN"),
        (changed(2, 0), "view 3, the step .* has no length"),
        (changed(3, turning(TURN)[3, 2]), "view 3, the cells and rows run the same way"),
        (changed(0, turning(TURN)[3, 1]), "view 3, the rays have no direction"),
        (changed(0, (3, -10, 0)), "source is inside the grid in view 3"),
        (changed(0, (-20, 60, 0)), "source is inside the grid in view 3"),
        ({"view_vectors": np.ones((5, 11))}, r"12 numbers for each view, got the shape \(5, 11\)"),
        ({"view_vectors": [[1, 2], [3]]}, "12 numbers"),
        ({"view_vectors": turning(TURN), "cell_mm": 1}, "view_vectors replace cell_mm"),
        ({"view_vectors": turning(TURN), "views": 7}, "60 view_vectors for 7 views"),
        ({"view_vectors": turning(TURN), "beam": "fan-flat"}, "a fan beam has no view_vectors"),
        (HELIX.model_dump() | {"heights_mm": [0.0] * 240}, "leave one out"),
        (CIRCLE.model_dump() | {"heights_mm": [1.0, 2]}, "2 heights for 60 views"),
        (CIRCLE.model_dump() | {"tilt_deg": 90}, "tilt_deg"),
    ],
)
def test_impossible_orbits_are_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Scanner(**{"detector_rows": 72, "detector_cells": 80} | GRID | fields)
