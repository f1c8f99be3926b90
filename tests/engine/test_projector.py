import astra
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ihqsp import InputError, Projector, Scanner
from ihqsp.engine.projector import LARGEST_EIGENVALUE, data_weight
from tests.engine import reference
from tests.engine.reference import relative_error

BEAMS = ["fan-flat", "fan-curved", "parallel"]


def scanner_for(beam, **fields):
    fan = {"source_to_center_mm": 300, "source_to_detector_mm": 450, "cell_mm": 1.5}
    usual = {"views": 24, "detector_cells": 300, "image_size": 201, "pixel_mm": 1}
    return Scanner(beam=beam, **(usual | ({} if beam == "parallel" else fan) | fields))


@st.composite
def small_scanners(draw):
    beam, size = draw(st.sampled_from(BEAMS)), draw(st.integers(2, 40))
    views = draw(st.sampled_from([5, 8, 12]))
    jitter = draw(st.sampled_from([0, 9])) * np.sin(np.arange(views) ** 2)
    distance = draw(st.sampled_from([1.2 * size + 10, 400]))
    fan = {"source_to_center_mm": distance, "source_to_detector_mm": 2 * distance}
    return Scanner(
        beam=beam,
        **({} if beam == "parallel" else fan),
        detector_cells=draw(st.integers(size + 4, 2 * size + 4)),
        cell_mm=draw(st.floats(0.5, 1.4)) * (1 if beam == "parallel" else 2),
        center_offset_cells=draw(st.sampled_from([0, 0.5, -1.3])),
        angles_deg=tuple(
            np.arange(views) * draw(st.sampled_from([360, -360, 180])) / views + jitter
        ),
        image_size=size,
        pixel_mm=1,
    )


@given(small_scanners(), st.integers(1, 5))
def test_both_directions_equal_the_dense_matrix(scanner, slices):
    rng = np.random.default_rng(0)
    images = rng.normal(size=(slices, *scanner.image_shape))
    sinograms = rng.normal(size=(slices, *scanner.sinogram_shape))
    matrix, projector = reference.system_matrix(scanner), Projector(scanner)
    forward, adjoint = projector.forward(images), projector.adjoint(sinograms)
    assert relative_error(forward.reshape(slices, -1), images.reshape(slices, -1) @ matrix.T) < 3e-5
    assert (
        relative_error(adjoint.reshape(slices, -1), sinograms.reshape(slices, -1) @ matrix) < 3e-5
    )


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("offset", [0, 7.3])
def test_matches_the_chords_of_an_ellipse(beam, offset):
    scanner = scanner_for(beam, center_offset_cells=offset, start_deg=3 * offset)
    ellipse = (15, -22), (70, 45)
    sinogram = Projector(scanner).forward(reference.ellipse_image(scanner, *ellipse))
    assert relative_error(sinogram, reference.ellipse_sinogram(scanner, *ellipse)) < 0.01


@pytest.mark.parametrize(
    "scanner",
    [Scanner.paper(90), Scanner.paper(60), Scanner.paper(37).replace(center_offset_cells=2.3)]
    + [scanner_for(beam) for beam in BEAMS[1:]],
)
def test_the_adjoint_is_the_transpose(scanner):
    projector = Projector(scanner)
    image = np.random.default_rng(1).normal(size=scanner.image_shape)
    sinogram = projector.forward(image).astype(np.float64)
    assert np.vdot(image, projector.adjoint(sinogram)) == pytest.approx(
        np.sum(sinogram**2), rel=1e-5
    )


def astra_sinogram(image, scanner):
    angles, pixel = np.deg2rad(scanner.view_angles_deg), scanner.pixel_mm
    detector = scanner.cell_mm / pixel, scanner.detector_cells, angles
    if scanner.beam == "parallel":
        kind, geometry = "line", astra.create_proj_geom("parallel", *detector)
    else:
        source, total = scanner.source_to_center_mm / pixel, scanner.source_to_detector_mm / pixel
        kind = "line_fanflat"
        geometry = astra.create_proj_geom("fanflat", *detector, source, total - source)
    projector = astra.create_projector(kind, geometry, astra.create_vol_geom(*image.shape))
    return astra.create_sino(image, projector)[1] * pixel


@pytest.mark.parametrize("beam", ["fan-flat", "parallel"])
def test_follows_the_conventions_of_astra(beam):
    scanner = scanner_for(beam)
    image = reference.ellipse_image(scanner, (25, -12), (60, 45)).astype(np.float32)
    assert relative_error(Projector(scanner).forward(image), astra_sinogram(image, scanner)) < 0.01


def test_matches_astra_on_a_real_slice(shared_data):
    hu = np.load(min((shared_data / "ct" / "validation").glob("*.npz")))["hu"][0]
    image, scanner = (hu + 1024).astype(np.float32), Scanner.paper(30)
    assert relative_error(Projector(scanner).forward(image), astra_sinogram(image, scanner)) < 0.01


UNEVEN = tuple(np.sort(np.random.default_rng(2).uniform(0, 360, 400)))


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("window", ["ramp", "hann"])
@pytest.mark.parametrize(
    "fields",
    [
        {"views": 180},
        {"views": 180, "arc_deg": -360, "center_offset_cells": 5.4},
        {"views": 200, "arc_deg": 250, "start_deg": 200},
        {"views": 200, "arc_deg": -250},
        {"views": 300, "arc_deg": 500},
        {"views": 181, "arc_deg": 362},
        {"views": 400, "angles_deg": UNEVEN},
        {"views": 240, "arc_deg": 360, "detector_cells": 150, "center_offset_cells": 50},
    ],
    ids=["full", "offset", "short", "reversed", "overscan", "repeat", "uneven", "half-detector"],
)
def test_fbp_returns_the_value_of_a_uniform_disc(beam, window, fields):
    scanner = scanner_for(beam, **fields)
    sinogram = 0.02 * reference.ellipse_sinogram(scanner, (20, -15), (60, 60))
    image = Projector(scanner).fbp(sinogram, window) / 0.02
    x, y = reference.pixel_centres_mm(scanner)
    radius = np.hypot(x - 20, y + 15)
    assert image[radius < 50].mean() == pytest.approx(1, abs=0.003)
    assert image[radius < 50].std() < 0.015
    assert abs(image[(radius > 66) & (np.hypot(x, y) < 95)].mean()) < 0.005


@pytest.mark.parametrize(
    "fields",
    [{"views": 23, "center_offset_cells": 1.3}, {"views": 23}, {"views": 22}, {"views": 24}],
    ids=["1 copy", "2 copies", "4 copies", "8 copies"],
)
def test_the_bits_do_not_depend_on_threads_or_neighbours(fields):
    scanner = scanner_for("fan-flat", **fields)
    images = np.random.default_rng(3).random((31, *scanner.image_shape))  # groups of every width
    together, alone = Projector(scanner, threads=3), Projector(scanner, threads=1)
    sinograms = together.forward(images)
    assert np.array_equal(sinograms, [alone.forward(image) for image in images])
    assert np.array_equal(together.adjoint(sinograms), [alone.adjoint(one) for one in sinograms])


@pytest.mark.parametrize("beam", BEAMS)
def test_the_data_weight_sets_the_largest_eigenvalue(beam):
    scanner = scanner_for(beam, views=12, image_size=24, detector_cells=40)
    eigenvalue = np.linalg.norm(reference.system_matrix(scanner), 2) ** 2
    assert data_weight(Projector(scanner)) * eigenvalue == pytest.approx(
        LARGEST_EIGENVALUE, rel=0.01
    )


@pytest.mark.parametrize(
    ("sinogram", "message"),
    [
        (np.zeros((300, 24)), "exchange its last two axes"),
        (np.zeros(5), r"shape \(24, 300\)"),
        (np.full((24, 300), np.nan), "7200 values"),
        (np.full((24, 300), 1e300), "too large"),
        (np.zeros((24, 300), complex), "real numbers"),
    ],
)
def test_refuses_bad_arrays(sinogram, message):
    with pytest.raises(InputError, match=message):
        Projector(scanner_for("parallel")).adjoint(sinogram)
