import numpy as np
import pytest

from ihqsp import reconstruct
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.prepare.alignment import shift_cells
from tests.engine.reference import ellipse_sinogram
from tests.runtime.scans import FAN, PARALLEL, image_of, opened, parallel, sinogram_of

ROWS = 30
OFFSETS = np.linspace(-3, 5, ROWS)


def stack_with(offsets, fields=PARALLEL, held=range(3, ROWS - 4), radius_mm=34):
    """Slices outside `held` are air."""
    stack = np.random.default_rng(0).normal(0, 0.004, (len(offsets), 40, 96))
    for row in held:
        scanner = Scanner(**fields, views=40, detector_cells=96, center_offset_cells=offsets[row])
        stack[row] += sinogram_of(scanner, radius_mm)
    return stack


@pytest.mark.parametrize("radius_mm", [36, 60])
@pytest.mark.parametrize("fields", [PARALLEL | {"arc_deg": 360}, FAN])
def test_stripes_do_not_move_the_axis(fields, radius_mm):
    rng = np.random.default_rng(radius_mm)
    stripes = np.linspace(-0.2, 0.3, 96) + rng.normal(0, 0.1, 4).repeat(24) + rng.normal(0, 0.1, 96)
    scanner = Scanner(**fields, views=60, detector_cells=96, center_offset_cells=2.3)
    sinogram = sinogram_of(scanner, radius_mm, 0.02) + stripes
    loaded = opened(sinogram, fields, center="auto", line_integrals=True)
    assert loaded.scan.scanner.center_offset_cells == pytest.approx(2.3, abs=0.2)
    stated = opened(sinogram, scanner, line_integrals=True)
    assert "off centre" not in stated.messages


@pytest.mark.parametrize("seed", range(4))
def test_noise_does_not_move_the_axis_of_a_disc(seed):
    scanner = parallel(views=90, arc_deg=360, center_offset_cells=1.2)
    noise = np.random.default_rng(seed).normal(0, 0.1, scanner.sinogram_shape)
    sinogram = ellipse_sinogram(scanner, (0, 0), (30, 30)) / 30 + noise
    found = opened(sinogram, PARALLEL | {"arc_deg": 360}, center="auto").scan.scanner
    assert found.center_offset_cells == pytest.approx(1.2, abs=0.2)


@pytest.mark.parametrize("cells", [127, 128])
def test_a_shift_neither_blurs_nor_colours_the_noise(cells):
    noise = np.random.default_rng(0).normal(size=(2000, cells)).astype(np.float32)
    moved = shift_cells(noise, 2.5)[:, 8:-8]
    assert moved.std() == pytest.approx(1, abs=0.015)
    assert abs(np.mean(moved[:, 1:] * moved[:, :-1])) < 2 / cells  # the ends leave a trace

    def views(places):
        return (np.exp(-(((places - 50) / 2.5) ** 2)) + places / 100)[None].astype(np.float32)

    places = np.arange(cells)
    moved = shift_cells(views(places), -3.3)
    np.testing.assert_allclose(moved[:, 8:-12], views(places + 3.3)[:, 8:-12], atol=1e-3)


@pytest.mark.parametrize(
    ("fields", "options"),
    [
        (PARALLEL, {"center": "auto"}),
        (PARALLEL, {"center": "auto", "slices": "25,4,6,15"}),
        (FAN, {"center": "auto", "slices": "::3", "every": 2}),
        (FAN, {}),
    ],
)
def test_a_tilted_axis_is_followed(fields, options):
    loaded = opened(stack_with(OFFSETS, fields), fields, **options)
    assert "tilted" in loaded.messages
    assert "warning" not in loaded.messages
    straight = sinogram_of(loaded.scan.scanner, 34)
    for row, sinogram in zip(loaded.scan.slice_numbers, loaded.sinograms, strict=True):
        if 3 <= row < ROWS - 4:  # a quarter of a cell off would give 0.02
            assert np.std(sinogram - straight) < 0.017


def test_a_tilt_is_found_in_a_short_object_in_a_tall_stack():
    offsets = 0.5 * (np.arange(200) - 104)
    loaded = opened(stack_with(offsets, held=range(96, 110)), PARALLEL, center="auto")
    straight = sinogram_of(loaded.scan.scanner, 34)
    assert np.std(loaded.sinograms[[96, 109]] - straight) < 0.017


def test_a_tilted_stack_of_truncated_views_gives_sharp_end_slices():
    stack = stack_with(OFFSETS, PARALLEL | {"arc_deg": 360}, radius_mm=58)
    options = {"scanner": PARALLEL, "method": "fbp", "threads": 1, "image_size": 60}
    tilted = reconstruct(stack, center="auto", slices="3,14,25", **options).image
    alone = reconstruct(stack[25], center=47.5 + OFFSETS[25], **options).image
    assert np.std(tilted - alone) < 0.06 * image_of(parallel(), 58).max()


def test_an_upright_stack_is_not_resampled():
    stack = stack_with(np.full(ROWS, 2.3))
    loaded = opened(stack, PARALLEL, center="auto")
    np.testing.assert_array_equal(loaded.sinograms, stack.astype(np.float32))
    assert loaded.scan.scanner.center_offset_cells == pytest.approx(2.3, abs=0.1)


def test_a_stated_axis_in_a_tilted_stack_is_kept_and_questioned():
    stack = stack_with(OFFSETS)
    loaded = opened(stack, PARALLEL, center=47.5 + OFFSETS[14])
    np.testing.assert_array_equal(loaded.sinograms, stack.astype(np.float32))
    assert "warning: the axis of rotation looks tilted" in loaded.messages


def test_axes_that_are_on_no_line_get_a_warning():
    loaded = opened(stack_with([0, 4, -3, 3, -1], held=range(5)), PARALLEL, center="auto")
    assert "not on one line" in loaded.messages
