import numpy as np
import pytest

from ihqsp import Projector, Scanner
from ihqsp.runtime.estimate.scale import object_scale
from tests.engine.reference import ellipse_sinogram
from tests.paper import block_means

SCANNER = Scanner(beam="parallel", views=60, detector_cells=192)


def scale_of(*discs):
    sinogram = sum(value * ellipse_sinogram(SCANNER, at, (r, r)) for value, at, r in discs)
    return object_scale(block_means(Projector(SCANNER, 1).fbp(sinogram, "hann")), np).item()


@pytest.mark.parametrize(("density", "radius_mm"), [(0, 5), (6, 6), (12, 8), (30, 4), (15, 10)])
@pytest.mark.parametrize("body", [0.02, 300])
def test_metal_does_not_set_the_scale(density, radius_mm, body):
    implants = [(density * body, (x, 3), radius_mm) for x in (-45, 50)]
    assert 0.9 < scale_of((body, (0, 0), 85), *implants) / body < (1.2 if density else 1.1)


def test_a_negative_object_has_the_scale_of_its_size():
    assert scale_of((-3, (0, 0), 85)) == pytest.approx(3, rel=0.1)


def test_streaks_in_the_air_do_not_set_it():
    assert scale_of((0.5, (30, -20), 9)) == pytest.approx(0.5, rel=0.3)


def test_an_empty_image_has_a_scale_that_can_divide():
    assert 0 < object_scale(np.zeros((1, 1, 4, 4), np.float32), np).item() < 1e-20
