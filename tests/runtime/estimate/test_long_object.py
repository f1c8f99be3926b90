import numpy as np
import pytest

from ihqsp.engine.geometry.extent import with_rows, with_slices
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.projector import Projector
from ihqsp.runtime.estimate.long_object import slices_needed
from tests.runtime.small_cone import CONE, EGG, ROD, projections_of

GRID = range(CONE.image_slices)


def column(slices, radius=13):
    """The projections of a cylinder with flat ends, made on finer pixels."""
    scanner = with_slices(CONE, slices).replace(image_size=64, pixel_mm=0.5)
    y, x = np.mgrid[-15.75:16:0.5, -15.75:16:0.5]
    disc = 0.02 * (np.hypot(x - 1, y) < radius)
    exact = Projector(scanner).forward(np.broadcast_to(disc, scanner.image_shape))
    return exact + np.random.default_rng(0).normal(0, 0.003, exact.shape).astype(np.float32)


def test_an_object_inside_the_grid_needs_no_more():
    assert slices_needed(CONE, projections_of(EGG)) == GRID


@pytest.mark.parametrize("noise", [0, 0.01])
def test_air_needs_no_more(noise):
    air = np.random.default_rng(0).normal(0, noise, CONE.sinogram_shape).astype(np.float32)
    assert slices_needed(CONE, air) == GRID


@pytest.mark.parametrize("rows", [range(64), range(8, 56)], ids=["tall", "short"])
def test_an_object_that_ends_with_the_grid_needs_no_more(rows):
    assert slices_needed(with_rows(CONE, rows), column(GRID)[rows]) == GRID


def test_an_object_longer_than_the_beam_needs_all_that_the_rays_meet():
    assert slices_needed(CONE, projections_of(ROD)) == geometry_of(CONE).slices_met(range(64))


def test_only_the_end_that_the_object_passes_is_lengthened():
    needed = slices_needed(CONE, column(range(50)))
    assert needed.start == 0 and 50 <= needed.stop < geometry_of(CONE).slices_met(range(64)).stop
    needed = slices_needed(CONE, column(range(-2, 48)))
    assert needed.start <= -2 and needed.stop == 48


def test_a_narrow_part_that_hides_in_the_shadow_of_a_wide_body_is_found():
    assert slices_needed(CONE, column(GRID) + column(range(48, 51), radius=4)).stop >= 51


def test_a_grid_beside_the_orbit_is_lengthened_towards_it():
    needed = slices_needed(with_slices(CONE, range(34, 40)), projections_of(EGG))
    assert needed.start <= 3 - 34 and needed.stop >= 45 - 34
