import pickle

import numpy as np
import pytest

from ihqsp import InputError, Projector, Scanner
from ihqsp.engine.geometry.extent import with_rows, with_slices
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.graph import scanner_constants
from ihqsp.engine.kernels import Operator, geometry_attributes
from ihqsp.engine.projector import LARGEST_EIGENVALUE
from tests.engine import reference
from tests.engine.reference import relative_error
from tests.engine.test_operators import run_in_onnx_runtime

CONE = Scanner(
    beam="cone-flat",
    source_to_center_mm=200,
    source_to_detector_mm=300,
    views=12,
    detector_cells=80,
    detector_rows=72,
    cell_mm=1.5,
    image_size=64,
    image_slices=56,
)
OFFSETS = {"center_offset_cells": 3.3, "center_offset_rows": -5.6, "center_offset_slices": 2.4}
TINY = CONE.replace(
    views=5, detector_cells=11, detector_rows=7, cell_mm=9, row_mm=9, image_size=7, pixel_mm=7,
    image_slices=5, slice_mm=8, center_offset_rows=0.3,
)  # fmt: skip
ELLIPSOID = np.array([4, -3, 2.5]), np.array([24, 19, 21])  # centre and radii, in mm
VARIANTS = {
    "centred": {},
    "offsets": OFFSETS,
    "thick slices": {**OFFSETS, "slice_mm": 1.7, "image_slices": 33},
    "thin slices": {**OFFSETS, "slice_mm": 0.45, "image_slices": 131},
    "fine rows": {"row_mm": 0.4, "detector_rows": 250},
    "wide cone": {"source_to_center_mm": 60, "source_to_detector_mm": 90, "detector_rows": 90},
    "any angles": {"angles_deg": (-200.0, 3.0, 44.0, 45.0, 91.5, 260.0), "image_size": 61},
}


def data_weight(projector):
    return scanner_constants(projector.scanner)["bound.data_weight"].item()


def random_pair(scanner, least=-1):
    rng = np.random.default_rng(0)
    return (rng.uniform(least, 1, shape) for shape in (scanner.image_shape, scanner.sinogram_shape))


@pytest.mark.parametrize("fields", VARIANTS.values(), ids=VARIANTS)
def test_projections_equal_the_chords_of_an_ellipsoid(fields):
    scanner = CONE.replace(**fields)
    actual = Projector(scanner).forward(reference.ellipsoid_volume(scanner, *ELLIPSOID))
    chords = reference.ellipsoid_projections(scanner, *ELLIPSOID)
    inside = chords > chords.max() / 2  # voxels cannot draw the sharp outline
    assert relative_error(actual[inside], chords[inside]) < 0.01


@pytest.mark.parametrize("fields", VARIANTS.values(), ids=VARIANTS)
def test_projections_equal_the_integrals_of_a_smooth_ellipsoid(fields):
    scanner = CONE.replace(**fields)
    actual = Projector(scanner).forward(reference.dome_volume(scanner, *ELLIPSOID))
    centre_mm, radii_mm = ELLIPSOID
    lower, error, higher = (
        relative_error(actual, reference.dome_projections(scanner, centre_mm + shift_mm, radii_mm))
        for shift_mm in np.outer([-0.05, 0, 0.05], [0, 0, 1])
    )
    assert error < 0.01  # mostly the steps between slices, where rows are finer than they are
    assert error < min(lower, higher)


TALL = {
    "views": 4, "detector_cells": 14, "image_size": 12, "source_to_center_mm": 3000,
    "source_to_detector_mm": 4500, "detector_rows": 4000, "image_slices": 4000,
}  # fmt: skip


@pytest.mark.parametrize("least", [-1, 0])
@pytest.mark.parametrize("fields", [*VARIANTS.values(), TALL], ids=[*VARIANTS, "tall"])
def test_the_adjoint_is_the_transpose(fields, least):
    projector = Projector(CONE.replace(**fields))
    volume, _ = random_pair(projector.scanner, least)
    projections = projector.forward(volume).astype(np.float64)
    returned = np.vdot(volume, projector.adjoint(projections))
    assert returned == pytest.approx(np.vdot(projections, projections), rel=1e-6)


def test_single_weights_of_a_tall_volume_agree_in_both_directions():
    projector = Projector(CONE.replace(**TALL))
    ray, voxels = (
        np.zeros(projector.scanner.sinogram_shape),
        np.zeros(projector.scanner.image_shape),
    )
    ray[3900, 1, 6] = 1
    weights = projector.adjoint(ray)
    voxels[np.unravel_index(weights.argmax(), weights.shape)] = 1
    assert projector.forward(voxels)[3900, 1, 6] == pytest.approx(weights.max(), rel=1e-5)


def test_the_top_of_a_tall_volume_keeps_its_precision():
    scanner = CONE.replace(**TALL)
    projector = Projector(scanner)
    volume = np.ones(scanner.image_shape)
    volume[:2000] = 1e4
    top = projector.forward(volume)[2200:3900]
    assert relative_error(top, projector.forward(np.ones_like(volume))[2200:3900]) < 1e-6
    flat = Projector(scanner.in_plane).forward(volume[-1])
    heights_mm = (np.arange(2200, 3900) - 1999.5) * scanner.row_mm
    assert relative_error(top, np.hypot(1, heights_mm / 4500)[:, None, None] * flat) < 1e-5


def test_the_central_row_is_the_fan_beam():
    scanner = CONE.replace(detector_rows=9, center_offset_rows=2, center_offset_cells=1.7)
    image = np.random.default_rng(0).random((64, 64))
    projections = Projector(scanner).forward(np.broadcast_to(image, scanner.image_shape))
    assert relative_error(projections[6], Projector(scanner.in_plane).forward(image)) < 1e-5


@pytest.mark.parametrize("window", ["ramp", "hann"])
def test_fdk_in_the_orbits_plane_is_fbp(window):
    scanner = CONE.replace(detector_rows=9, image_slices=5, arc_deg=230, center_offset_cells=1.7)
    _, projections = random_pair(scanner)
    expected = Projector(scanner.in_plane).fbp(projections[4], window)
    assert relative_error(Projector(scanner).fbp(projections, window)[2], expected) < 2e-5


@pytest.mark.parametrize("window", ["ramp", "hann"])
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {**OFFSETS, "slice_mm": 1.4},
        {"arc_deg": 215, "start_deg": 70},
        {"detector_cells": 48, "center_offset_cells": 16},
    ],
    ids=["full", "offsets", "short scan", "offset detector"],
)
def test_fdk_returns_the_true_value_inside_a_ball(fields, window):
    scanner = CONE.replace(views=120, **fields)
    centre_mm = np.array([5, -4, 3])
    projections = 0.02 * reference.ellipsoid_projections(scanner, centre_mm, np.full(3, 18))
    volume = Projector(scanner).fbp(projections, window)
    x, y = reference.pixel_centres_mm(scanner)
    z = reference.slice_centres_mm(scanner)[:, None, None]
    distance_mm = np.sqrt((x - 5) ** 2 + (y + 4) ** 2 + (z - 3) ** 2)
    assert volume[distance_mm < 14].mean() == pytest.approx(0.02, rel=0.01)
    assert abs(volume[distance_mm < 14] - 0.02).max() < 0.001
    assert abs(volume[(distance_mm > 21) & (distance_mm < 24)]).mean() < 0.001


def test_fdk_keeps_the_level_of_a_long_object_and_clears_what_no_view_sees():
    scanner = CONE.replace(views=90, detector_rows=20)
    rod = reference.ellipsoid_projections(scanner, np.zeros(3), np.array([25, 25, 1e5]))
    volume = Projector(scanner).fbp(rod, "hann")
    np.testing.assert_allclose(volume[18:38, 20:44, 20:44], 1, atol=0.02)
    assert not volume[:14].any()
    assert not volume[-14:].any()


def test_a_slab_has_the_weights_of_the_whole():
    scanner, slices = CONE.replace(**OFFSETS), range(41, 52)
    rows = (
        geometry_of(scanner).region_for(range(slices.start - 1, slices.stop + 1), radius_mm=48).rows
    )
    whole, slab = Projector(scanner), Projector(with_rows(with_slices(scanner, slices), rows))
    volume, projections = random_pair(scanner)
    volume[: slices.start] = volume[slices.stop :] = 0
    assert relative_error(slab.forward(volume[slices]), whole.forward(volume)[rows]) < 1e-5
    assert (
        relative_error(slab.adjoint(projections[rows]), whole.adjoint(projections)[slices]) < 1e-5
    )
    assert relative_error(slab.fbp(projections[rows]), whole.fbp(projections)[slices]) < 2e-5
    assert data_weight(slab) == data_weight(whole)


@pytest.mark.parametrize("slice_mm", [0.5, 1, 2])
def test_the_data_weight_sets_the_largest_eigenvalue(slice_mm):
    projector = Projector(CONE.replace(slice_mm=slice_mm, image_slices=round(40 / slice_mm)))
    volume = np.ones(projector.scanner.image_shape)
    for _ in range(3):
        volume = projector.adjoint(projector.forward(volume / np.linalg.norm(volume)))
    largest = data_weight(projector) * np.linalg.norm(volume)
    assert largest == pytest.approx(LARGEST_EIGENVALUE, rel=0.05)


def tiny_system():
    rng = np.random.default_rng(0)
    start, prior = rng.normal(size=(2, 5, 1, 7, 7))
    measured, weights = rng.random((2, 7, 1, 5, 11))
    return start, measured, weights / 500, prior, np.full((1, 1, 1, 1), 0.3)


@pytest.mark.parametrize("iterations", [1, 2, 6])
def test_cg_equals_textbook_cg_on_the_dense_system(iterations):
    projector, units = Projector(TINY), np.eye(5 * 7 * 7).reshape(-1, 5, 7, 7)
    matrix = np.array([projector.forward(unit).ravel() for unit in units], np.float64).T
    framelet = np.array([reference.framelet(unit).ravel() for unit in np.eye(49).reshape(-1, 7, 7)])
    solution, measured, weights, prior, gamma = (one.ravel() for one in tiny_system())
    system = matrix.T * weights @ matrix + gamma * np.kron(np.eye(5), framelet @ framelet.T)
    direction = residual = matrix.T @ (weights * measured) + gamma * prior - system @ solution
    for _ in range(iterations):
        norm = residual @ residual
        step = norm / (direction @ system @ direction)
        solution, residual = solution + step * direction, residual - step * system @ direction
        direction = residual + residual @ residual / norm * direction
    solve = Operator("ConeCgSolve", {**geometry_attributes(TINY), "iterations": iterations})
    assert relative_error(solve(*tiny_system()).ravel(), solution) < 2e-5


def test_a_solved_system_stays_solved():
    solve = Operator("ConeCgSolve", {**geometry_attributes(TINY), "iterations": 3})
    start, measured, weights, prior, gamma = tiny_system()
    assert not solve(0 * start, 0 * measured, weights, 0 * prior, gamma).any()


@pytest.mark.parametrize(
    ("name", "more", "used"),
    [
        ("ConeProject", {}, slice(0, 1)),
        ("ConeBackproject", {}, slice(1, 2)),
        ("Fdk", {"window": 1}, slice(1, 2)),
        ("ConeCgSolve", {"iterations": 3}, slice(0, 5)),
    ],
)
def test_onnx_runtime_runs_the_same_kernels(name, more, used):
    attributes, inputs = {**geometry_attributes(TINY), **more}, tiny_system()[used]
    expected = Operator(name, attributes)(*inputs)
    assert expected.any()
    assert np.array_equal(run_in_onnx_runtime(name, attributes, *inputs), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beam": 1}, "flat detector"),
        ({"detector_rows": 0}, "detector_rows"),
        ({"image_slices": 6}, r"\[6, 1, 7, 7\], got \[5, 1, 7, 7\]"),
        ({"row_mm": float("nan")}, "row_mm"),
        ({"slice_mm": 1e4}, "differ by"),
        ({"center_offset_rows": float("inf")}, "center_offset_rows"),
        ({"center_offset_slices": 1e9}, "center_offset_slices"),
    ],
)
def test_a_malformed_node_gives_an_error(change, message):
    with pytest.raises(InputError, match=message):
        Operator("ConeProject", {**geometry_attributes(TINY), **change})(np.zeros((5, 1, 7, 7)))


def test_a_projector_takes_one_whole_scan():
    projector = pickle.loads(pickle.dumps(Projector(TINY)))
    with pytest.raises(InputError, match=r"\[slices, size, size\] = \(5, 7, 7\), got \(7, 7\)"):
        projector.forward(np.zeros((7, 7)))
    with pytest.raises(InputError, match=r"\[rows, views, cells\].*reorder its axes"):
        projector.fbp(np.zeros((5, 7, 11)))
