import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.commands import options
from ihqsp.runtime.simulate import expose, phantoms
from ihqsp.runtime.simulate.cone_phantoms import CONE_PHANTOMS
from ihqsp.runtime.simulate.ellipsoids import Ellipsoid, draw, project

CONE = Scanner(
    beam="cone-flat",
    source_to_center_mm=100,
    source_to_detector_mm=150,
    angles_deg=[10, 130, 255],
    detector_cells=30,
    cell_mm=3,
    center_offset_cells=2.3,
    detector_rows=24,
    row_mm=2.5,
    center_offset_rows=-3.4,
    image_size=80,
    pixel_mm=0.7,
    image_slices=60,
    slice_mm=0.5,
    center_offset_slices=-9,
)
SLANTED = Ellipsoid(0.02, (0.1, -0.2, 0.15), (0.7, 0.3, 0.4), turn_deg=40, rise_deg=30)


def test_a_drawn_ellipsoid_has_its_mass_its_place_and_its_direction():
    volume = draw([SLANTED], 40, 50).astype(float)
    assert 8 * volume.mean() == pytest.approx(0.02 * 4 / 3 * np.pi * 0.7 * 0.3 * 0.4, rel=1e-3)
    z, down, x = ((np.indices(volume.shape).reshape(3, -1).T + 0.5) / volume.shape * 2 - 1).T
    places = np.stack([x, -down, z])
    assert np.average(places, 1, volume.ravel()) == pytest.approx(SLANTED.center, abs=1e-3)
    longest = np.linalg.eigh(np.cov(places, aweights=volume.ravel()))[1][:, -1]
    assert longest * np.sign(longest[0]) == pytest.approx([0.6634, 0.5567, 0.5], abs=2e-3)


def test_projections_equal_sums_along_rays_through_the_drawn_volume():
    volume, angles = draw([SLANTED], 240, 320), np.radians(CONE.view_angles_deg)[:, None, None]
    along = np.linspace(0.4, 0.95, 600)
    u = (np.arange(30)[:, None] - 14.5 - 2.3) * 3
    v = (np.arange(24)[:, None, None, None] - 11.5 + 3.4) * 2.5
    depth = 150 * along - 100
    x = u * along * np.cos(angles) - depth * np.sin(angles)
    y = u * along * np.sin(angles) + depth * np.cos(angles)
    places = np.broadcast_arrays(v * along / 0.5 + 30 - 9, 40 - y / 0.7, 40 + x / 0.7)
    indices = 4 * np.array(places) - 0.5  # the drawing is four times as fine as the grid
    steps_mm = np.sqrt(150**2 + u**2 + v**2) * (along[1] - along[0])
    expected = (map_coordinates(volume, indices, order=1) * steps_mm).sum(-1)
    found = project([SLANTED], CONE, samples=1)
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


def test_a_cell_is_the_mean_of_a_finer_detector():
    halves = {"detector_cells": 60, "cell_mm": 1.5, "detector_rows": 48, "row_mm": 1.25}
    fine = CONE.replace(**halves, center_offset_cells=4.6, center_offset_rows=-6.8)
    expected = project([SLANTED], fine, samples=1).reshape(24, 2, 3, 30, 2).mean((1, 4))
    np.testing.assert_allclose(project([SLANTED], CONE), expected, atol=1e-6)


@pytest.mark.parametrize("name", options.PHANTOMS)
def test_a_phantom_fits_its_grid_and_is_nowhere_negative(name):
    ellipsoids = CONE_PHANTOMS[name]()
    volume = draw(ellipsoids, 60, 64)
    mass = sum(one.per_mm * 4 / 3 * np.pi * np.prod(one.half_axes) for one in ellipsoids)
    assert 8 * volume.mean() == pytest.approx(mass, rel=1e-3)
    assert not volume[[0, -1]].any()
    assert 0.035 < volume.max() < 0.041
    # The drawing is clipped at 0, so a ball that holds everything lifts it first.
    assert draw([Ellipsoid(0.01, (0, 0, 0), (2, 2, 2)), *ellipsoids], 60, 64).min() > 0.01 - 1e-6


def test_the_central_slice_of_the_head_is_the_2d_phantom():
    central = draw(CONE_PHANTOMS["shepp-logan"](), 101, 96)[50]
    assert np.abs(central - phantoms.shepp_logan(96)).mean() < 0.02 * central.mean()


def test_all_rows_of_a_cone_share_one_dose():
    rows = np.stack([np.full((100, 100), depth, np.float32) for depth in (0, 1000)])
    noisy = expose(rows, CONE, "mixed", np.random.default_rng(0), peak=1)
    assert noisy.std(axis=(1, 2)) == pytest.approx(np.sqrt([2.09, 2 * np.e + 0.09]), rel=0.03)
