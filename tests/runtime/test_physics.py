"""Beam hardening and metal, from exact paths under a spectrum of three energies."""

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import binary_erosion

from ihqsp import InputError, open_scan
from ihqsp.runtime.simulate.ellipsoids import Ellipsoid, draw, project
from tests.engine.reference import ellipse_image, ellipse_sinogram
from tests.runtime.orbit_scans import CIRCLE, HELIX, run
from tests.runtime.scans import fan

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SCANNER = fan(views=72, detector_cells=128)
PART = [(0.04, (2, 0), (52, 40)), (-0.04, (-22, 8), (10, 13)), (-0.04, (24, -10), (7, 7))]
DISC = [(0.035, (0, 0), (48, 48))]
BODY = [(0.02, (0, 0), (54, 42)), (0.004, (2, 0), (7, 7))]
PINS = [(0.3, (-26, 4), (5, 5)), (0.3, (28, -3), (4, 4))]


def made(function, shapes, scanner=SCANNER):
    return sum(value * function(scanner, at, radii) for value, at, radii in shapes)


def hardened(paths, spread=(1.6, 0.95, 0.5)):
    return -np.log(np.exp(-np.multiply.outer(paths, spread)) @ [0.3, 0.4, 0.3])


def noisy(values):
    return (values + np.random.default_rng(0).normal(0, 0.003, values.shape)).astype(np.float32)


def codes(result):
    return {message.code for message in result.messages}


def cupping(image, is_matter):
    inner = binary_erosion(is_matter, iterations=2)
    deep = binary_erosion(
        np.maximum.accumulate(is_matter, -1)
        & np.maximum.accumulate(is_matter[..., ::-1], -1)[..., ::-1],
        iterations=12,
    )
    return image[inner & ~deep].mean() / image[inner & deep].mean() - 1


@pytest.mark.parametrize("shapes", [PART, DISC], ids=["part", "disc"])
def test_a_hardened_part_is_told_so_and_made_level(shapes):
    scan, is_matter = (
        noisy(hardened(made(ellipse_sinogram, shapes))),
        made(ellipse_image, shapes) > 0.03,
    )
    plain, auto = run(scan, SCANNER), run(scan, SCANNER, beam_hardening="auto")
    assert any("--beam-hardening auto" in message for message in plain.messages)
    assert cupping(plain.image, is_matter) > 0.06 and abs(cupping(auto.image, is_matter)) < 0.015
    assert not codes(auto) & {"beam-hardening", "cupping", "residual"}
    (said,) = [message for message in auto.messages if message.code == "hardening-found"]
    again = run(scan, SCANNER, beam_hardening=float(said.split()[1]))
    np.testing.assert_array_equal(again.image, auto.image)
    assert auto.record["beam_hardening"] == auto.beam_hardening == again.beam_hardening


@pytest.mark.parametrize("shapes", [PART, DISC, BODY], ids=["part", "disc", "body"])
def test_a_scan_with_no_hardening_is_left_as_it_is(shapes):
    scan = noisy(made(ellipse_sinogram, shapes))
    plain, auto = run(scan, SCANNER), run(scan, SCANNER, beam_hardening="auto", metal=True)
    np.testing.assert_array_equal(auto.image, plain.image)
    assert codes(plain) == {"geometry"}


def test_a_real_gradient_stays():
    layers = [(-0.001, (0, 0), (5.2 * k, 3.2 * k)) for k in range(1, 10)]
    paths = made(ellipse_sinogram, [(0.04, (0, 0), (52, 32)), *layers])
    found = [
        open_scan(noisy(one), scanner=SCANNER, beam_hardening="auto").beam_hardening
        for one in (paths, hardened(paths))
    ]
    linear, square = np.linalg.lstsq(hardened(paths).reshape(-1, 1) ** [1, 2], paths.ravel())[0]
    assert found == [0, pytest.approx(square / linear, rel=0.2)]


def test_a_thin_tube_cannot_tell():
    tube = made(ellipse_sinogram, [(0.06, (0, 0), (50, 50)), (-0.06, (0, 0), (47, 47))])
    assert "hardening-unknown" in codes(run(noisy(tube), SCANNER, "fbp", beam_hardening="auto"))


@pytest.mark.parametrize("scanner", [CIRCLE, HELIX], ids=["circle", "helix"])
def test_one_number_serves_a_volume(scanner):
    paths = project([Ellipsoid(0.08, (0, 0, 0), (0.85, 0.6, 0.9), 20)], scanner)
    linear, square = np.linalg.lstsq(hardened(paths).reshape(-1, 1) ** [1, 2], paths.ravel())[0]
    scan = open_scan(noisy(hardened(paths)), scanner=scanner, beam_hardening="auto")
    assert scan.beam_hardening == pytest.approx(square / linear, rel=0.2)
    assert np.abs(scan[:] * linear - paths).max() < 0.06 * paths.max()


@pytest.mark.parametrize("number", [-0.1, "high", 500])
def test_a_wrong_number_is_refused(number):
    with pytest.raises(InputError, match=r"beam.hardening"):
        run(noisy(made(ellipse_sinogram, PART)), SCANNER, beam_hardening=number)


@pytest.mark.parametrize("method", ["net", "ihqsp-cg", "fbp"])
def test_metal_stays_and_its_streaks_go(method):
    scan = noisy(
        made(ellipse_sinogram, BODY) + hardened(made(ellipse_sinogram, PINS), (2.2, 0.8, 0.3))
    )
    tissue, pins = made(ellipse_image, BODY), made(ellipse_image, PINS)
    is_tissue = binary_erosion((tissue > 0.015) & (pins == 0), iterations=4)
    plain, cleared = (run(scan, SCANNER, method, metal=one) for one in (False, True))
    before, after = ((one.image - tissue)[is_tissue].std() for one in (plain, cleared))
    assert any("--metal" in message for message in plain.messages)
    assert after < before / 3 and cleared.image[pins > 0.29].min() > 0.1
    assert not any(message.is_warning for message in cleared.messages)


def test_metal_in_a_volume_is_the_same_in_chosen_slices():
    body = [Ellipsoid(0.02, (0, 0, 0), (0.85, 0.7, 0.9))]
    pins = [Ellipsoid(0.6, (x, 0.1, 0), (0.1, 0.1, 0.3)) for x in (-0.4, 0.4)]
    scan = noisy(project(body, CIRCLE) + hardened(project(pins, CIRCLE), (2.2, 0.8, 0.3)))
    tissue, metal = draw(body, 40, 48), draw(pins, 40, 48)
    is_tissue = binary_erosion((tissue > 0.015) & (metal == 0), iterations=3)
    plain, cleared = (run(scan, CIRCLE, "ihqsp-cg", metal=one).image for one in (False, True))
    before, after = ((image - tissue)[is_tissue].std() for image in (plain, cleared))
    assert after < before / 3 and cleared[metal > 0.59].min() > 0.15
    some = run(scan, CIRCLE, "ihqsp-cg", metal=True, slices="18:22").image
    assert np.abs(some - cleared[18:22])[is_tissue[18:22]].max() < 0.002


def test_a_stack_may_have_metal_in_some_slices_and_lose_others():
    body, pins = made(ellipse_sinogram, BODY), made(ellipse_sinogram, PINS)
    stack = noisy(np.stack([body, body + pins, body * np.nan]))
    plain, cleared = (run(stack, SCANNER, "fbp", metal=one).image for one in (False, True))
    np.testing.assert_array_equal(cleared[[0, 2]], plain[[0, 2]])
    assert cleared[1].max() > 0.25


@pytest.mark.parametrize("water", [None, 0.02])
def test_the_default_window_shows_the_tissue(tmp_path, water):
    result = run(noisy(made(ellipse_sinogram, BODY + PINS)), SCANNER, metal=True)
    grey = np.asarray(Image.open(result.save(tmp_path / "image.png", water=water)))
    assert 0.5 < grey[40, 64] / np.iinfo(grey.dtype).max < 0.9


@pytest.mark.parametrize(("value", "radius"), [(0.4, 14), (1.5, 6)])
def test_metal_that_outweighs_the_tissue_is_found(value, radius):
    rod = [(value, (-20, 4), (radius, radius))]
    scan = noisy(made(ellipse_sinogram, BODY) + hardened(made(ellipse_sinogram, rod)))
    result = run(scan, SCANNER, "fbp", metal=True)
    assert any("metal hides" in message for message in result.messages)
    assert result.image[50:70, 85:105].std() < 0.002


def test_a_sample_in_foam_is_no_metal(tmp_path):
    shapes = [(0.001, (0, 0), (58, 58)), (0.02, (5, 0), (14, 14)), (-0.01, (5, 0), (5, 5))]
    result = run(noisy(made(ellipse_sinogram, shapes)), SCANNER)
    grey = np.asarray(Image.open(result.save(tmp_path / "image.png")))
    assert "metal-seen" not in codes(result) and grey[64, 69] < 0.7 * np.iinfo(grey.dtype).max
