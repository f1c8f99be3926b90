import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.simulate.ellipsoids import Ellipsoid, project
from tests.engine.orbits import rays_of
from tests.engine.reference import relative_error
from tests.runtime.scans import image_of, sinogram_of

astra = pytest.importorskip("astra")
ANGLES = np.array([0.1, 0.9, 2.0, 3.7, 5.9])
VOLUME = astra.create_vol_geom(96, 96, -40, 40, -40, 40)
CONE = astra.create_proj_geom("cone", 1.8, 2.5, 36, 60, ANGLES, 150, 70)


@pytest.mark.parametrize("shift", [None, 3.5])
@pytest.mark.parametrize(
    ("projector", "arguments"),
    [
        ("line", ("parallel", 1.2, 80, ANGLES)),
        ("line_fanflat", ("fanflat", 1.8, 80, ANGLES, 150, 70)),
    ],
)
def test_the_scanner_sees_what_astra_sees(projector, arguments, shift):
    geometry = astra.create_proj_geom(*arguments)
    if shift:
        geometry = astra.geom_postalignment(geometry, shift)
    scanner = Scanner.from_astra(geometry, VOLUME)
    _, expected = astra.create_sino(
        image_of(scanner), astra.create_projector(projector, geometry, VOLUME)
    )
    assert relative_error(sinogram_of(scanner), expected) < 0.03


def test_what_a_scanner_cannot_describe_is_refused():
    fan = astra.create_proj_geom("fanflat", 1, 80, ANGLES, 150, 70)
    wobbling = astra.geom_2vec(fan)
    wobbling["Vectors"][1, :2] *= 1.1
    for arguments, message in [
        ((fan | {"type": "sparse_matrix"},), "not supported"),
        ((fan, astra.create_vol_geom(32, 32, 8)), "should be 2D"),
        ((fan, astra.create_vol_geom(32, 48)), "as many rows"),
        ((fan, astra.create_vol_geom(32, 32, 0, 32, 0, 32)), "centred"),
        ((wobbling,), "distance changes"),
        ((wobbling | {"Vectors": np.zeros((0, 6))},), "six finite numbers"),
        ((wobbling | {"Vectors": np.zeros((5, 6))},), "are zero"),
        ((astra.create_proj_geom("parallel", 1, 80, np.arange(180.0)),), "look like degrees"),
    ]:
        with pytest.raises(InputError, match=message):
            Scanner.from_astra(*arguments)


def test_golden_angles_that_pass_for_degrees_are_told_the_fix():
    angles = np.arange(93) * np.pi * (np.sqrt(5) - 1) / 2  # the last is 178.6
    with pytest.raises(InputError, match="modulo 2 pi"):
        Scanner.from_astra(astra.create_proj_geom("parallel", 1, 80, angles))
    scanner = Scanner.from_astra(astra.create_proj_geom("parallel", 1, 80, angles % (2 * np.pi)))
    assert scanner.angles_deg[1] == pytest.approx(111.246, abs=1e-3)


def ball_chords(geometry, center, radius):
    """[rows, views, cells], from ASTRA's own vectors: its 3D projectors need a GPU."""
    vectors = astra.geom_2vec(geometry)["Vectors"].reshape(-1, 1, 4, 3)
    source, detector, cell, row = vectors.transpose(2, 0, 1, 3)
    rows, _, cells = astra.geom_size(geometry)
    rays = detector - source + (np.arange(cells) - (cells - 1) / 2)[:, None] * cell
    rays = rays + (np.arange(rows) - (rows - 1) / 2)[:, None, None, None] * row
    misses = np.linalg.norm(np.cross(rays, center - source), axis=-1) / np.linalg.norm(
        rays, axis=-1
    )
    return 2 * np.sqrt(np.maximum(radius**2 - misses**2, 0))


@pytest.mark.parametrize(("shift", "lift"), [(None, 0), ((3.5, -2.25), 0), ((-1, 4), 6)])
def test_a_cone_sees_what_astras_vectors_see(shift, lift):
    geometry = CONE
    if shift:
        geometry = astra.geom_postalignment(CONE, shift)
        geometry["Vectors"][:, [2, 5]] += lift
    volume = astra.create_vol_geom(96, 96, 20, -40, 40, -40, 40, -15, 35)
    scanner = Scanner.from_astra(geometry, volume)
    assert (scanner.image_shape, scanner.slice_mm) == ((20, 96, 96), 2.5)
    # In the volume's window, from -1 to 1: a ball of 12 mm at (8, -16, 15) mm.
    ball = Ellipsoid(1, (0.2, -0.4, 0.2), (0.3, 0.3, 0.48))
    expected = ball_chords(geometry, np.array([8, -16, 15]), 12)
    assert relative_error(project([ball], scanner, samples=1), expected) < 1e-5


@pytest.mark.parametrize(("beside_mm", "most_error"), [(0.04, 2e-4), (-2, 0.01)])
def test_the_axis_may_stand_beside_the_central_ray(beside_mm, most_error):
    geometry = astra.geom_2vec(CONE)
    points = geometry["Vectors"].reshape(-1, 4, 3)
    points[:, :2] += beside_mm * points[:, 2:3] / 1.8
    scanner = Scanner.from_astra(geometry, astra.create_vol_geom(96, 96, 96, *(-40, 40) * 3))
    ball = Ellipsoid(1, (0.2, -0.4, 0.2), (0.3, 0.3, 0.3))
    expected = ball_chords(geometry, np.array([8, -16, 8]), 12)
    assert relative_error(project([ball], scanner, samples=1), expected) < most_error


def test_a_cone_without_a_volume_gets_the_default_grid():
    assert Scanner.from_astra(CONE).image_shape == (36, 60, 60)


def assert_sees_the_ball(geometry, rays, left_mm=-40):
    """Of 12 mm, at (8, -16, 15) mm."""
    volume = astra.create_vol_geom(96, 96, 20, left_mm, left_mm + 80, -40, 40, -15, 35)
    ball = Ellipsoid(1, ((8 - left_mm) / 40 - 1, -0.4, 0.2), (0.3, 0.3, 0.48))
    misses = np.linalg.norm(np.cross(rays[0] - (8, -16, 15), rays[1]), axis=3)
    found = project([ball], Scanner.from_astra(geometry, volume), samples=1)
    assert relative_error(found, 2 * np.sqrt(np.maximum(144 - misses**2, 0))) < 1e-5


@pytest.mark.parametrize("kind", ["cone", "parallel3d", "parallel3d_vec"])
def test_any_3d_geometry_may_have_a_window_off_the_axis(kind):
    geometry = (
        CONE if kind == "cone" else astra.create_proj_geom("parallel3d", 1.8, 2.5, 36, 60, ANGLES)
    )
    vectors = astra.geom_2vec(geometry)["Vectors"].reshape(-1, 4, 3)
    if kind.endswith("vec"):
        vectors = vectors @ Rotation.from_euler("x", 30, degrees=True).as_matrix()
        geometry = astra.create_proj_geom(kind, 36, 60, vectors.reshape(-1, 12))
    assert_sees_the_ball(geometry, rays_of(vectors, 36, 60, kind != "cone"), -27)


def test_parallel3d_with_a_slice_for_each_row_is_a_stack():
    geometry = astra.create_proj_geom("parallel3d", 1.8, 2.5, 36, 60, ANGLES)
    scanner = Scanner.from_astra(
        geometry, astra.create_vol_geom(96, 96, 36, *(-40, 40) * 2, -45, 45)
    )
    assert not scanner.is_cone and (scanner.cell_mm, scanner.pixel_mm) == pytest.approx(
        (1.8, 80 / 96)
    )
    np.testing.assert_allclose(np.radians(scanner.view_angles_deg) % (2 * np.pi), ANGLES)


def test_any_cone_vec_keeps_its_rays():
    points = astra.geom_2vec(CONE)["Vectors"].reshape(-1, 4, 3)
    source, _, cell, row = points.transpose(1, 0, 2)
    up, wide = np.array([0, 0, 1]), np.array([1, 1, 2, 1])[:, None]

    def changed(index, values):
        copy = points.copy()
        copy[:, index] = values
        return copy

    for vectors in [
        changed(slice(2), points[:, :2] + ANGLES[:, None, None] * up),
        points @ Rotation.from_euler("x", 3, degrees=True).as_matrix(),
        points[..., [0, 2, 1]],
        changed(2, cell + 0.018 * up),
        changed(3, row + 1e-3 * source),
        changed(0, source + 30 * cell),
        changed(slice(2), points[:, :2] + 7 * cell[:, None]) * wide,
        changed(1, points[:, 1] + ANGLES[:, None] * up),
        changed(2, -cell),
        changed(3, -row),
    ]:
        geometry = astra.create_proj_geom("cone_vec", 36, 60, vectors.reshape(-1, 12))
        assert_sees_the_ball(geometry, rays_of(vectors, 36, 60))
    for vectors, message in ((changed(3, 0), "no length"), (changed(3, np.nan), "twelve finite")):
        with pytest.raises(InputError, match=message):
            Scanner.from_astra(astra.create_proj_geom("cone_vec", 36, 60, vectors.reshape(-1, 12)))
    with pytest.raises(InputError, match="needs a 3D volume"):
        Scanner.from_astra(CONE, VOLUME)
