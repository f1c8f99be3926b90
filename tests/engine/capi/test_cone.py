"""A cone beam's model in libihqsp."""

import numpy as np
import pytest

from ihqsp.engine.geometry.extent import with_slices
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from tests.engine.capi.library import BAD_ARGUMENT, BAD_DATA, OK, ConeShapes, Shapes, Timings
from tests.small_scan import ROOT

SCANNER = Scanner.load(ROOT / "examples/c/cone.toml")


@pytest.fixture(scope="module")
def cone(library, cone_model):
    status, handle = library.open(cone_model)
    assert status == OK, library.error
    yield handle
    library.c.ihqsp_close(handle)


def test_the_shapes_are_those_of_the_scanner_file(library, cone, handle):
    plane, axis = library.read(cone, Shapes), library.read(cone, ConeShapes)
    assert (plane.views, plane.cells, plane.image_size, plane.pixel_mm) == (24, 64, 40, 10)
    assert (axis.rows, axis.slices, axis.slice_mm) == (16, 12, 10)
    assert not any(bytes(library.read(handle, ConeShapes)))
    assert library.c.ihqsp_get_cone_shapes(cone, None) == BAD_ARGUMENT


def test_a_cylinder_longer_than_the_volume_has_its_true_value_in_every_slice(library, cone):
    tall = with_slices(SCANNER, range(-10, 22))
    radius = np.hypot(*np.ogrid[-19.5:20, -19.5:20])
    cylinder = np.broadcast_to(0.02 * np.clip(15 - radius, 0, 1), tall.image_shape)
    before = library.read(cone, Timings).slices
    status, volume = library.reconstruct(cone, Projector(tall).forward(cylinder))
    assert status == OK and library.read(cone, Timings).slices == before + 12
    np.testing.assert_allclose(volume[:, radius < 12].mean(axis=1), 0.02, rtol=0.02)


@pytest.mark.parametrize(("rows", "slices"), [(1, 1), (16, 16), (12, 12), (32, 24)])
def test_a_program_for_slices_gets_an_error_and_no_image(library, cone, rows, slices):
    images = np.ones((slices, 40, 40), np.float32)
    status, _ = library.reconstruct(cone, np.ones((rows, 24, 64), np.float32), images)
    assert status == BAD_ARGUMENT and (images == 1).all()
    assert "cone beam" in library.error and "ihqsp_get_cone_shapes" in library.error


def test_bad_data_are_named_by_their_row(library, cone):
    scan = np.ones(SCANNER.sinogram_shape, np.float32)
    scan[14, -1, -1] = np.inf
    status, volume = library.reconstruct(cone, scan)
    assert status == BAD_DATA and "row 14" in library.error and np.isnan(volume).all()
