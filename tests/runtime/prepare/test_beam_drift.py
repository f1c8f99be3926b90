import numpy as np
import pytest

from ihqsp.runtime.prepare.beam_drift import beam_offsets
from ihqsp.runtime.prepare.repairs import Repairs
from tests.engine.reference import ellipse_sinogram
from tests.runtime.scans import fan, load_array, parallel, sinogram_of

VIEWS = 60
SCANNER = parallel(views=VIEWS, detector_cells=192, cell_mm=0.5)
DRIFTS = {
    "brighter": np.full(VIEWS, -0.08),
    "dimmer": np.full(VIEWS, 0.08),
    "decay": np.linspace(0, 0.2, VIEWS),
    "wave": 0.1 * np.sin(np.arange(VIEWS) / 8),
}


def offsets_of(scanner, sinogram, sigma=0.004, has_flats=True):
    noisy = np.float32(sinogram + np.random.default_rng(0).normal(0, sigma, sinogram.shape))
    offsets = beam_offsets(noisy, scanner.view_angles_deg, has_flats, Repairs())
    return np.broadcast_to(np.ravel(offsets), len(sinogram))


def disc(radius_mm, at=(0, 0)):
    return ellipse_sinogram(SCANNER, at, (radius_mm, radius_mm))


@pytest.mark.parametrize("drift", DRIFTS.values(), ids=DRIFTS)
@pytest.mark.parametrize(
    ("scanner", "radii_mm"),
    [
        (SCANNER, (36, 30)),
        (fan(views=VIEWS, detector_cells=192, cell_mm=0.75), (36, 30)),
        (SCANNER.replace(arc_deg=360, center_offset_cells=60), (60, 50)),  # air on one side
        (SCANNER, (25, 54)),  # air in some views
    ],
    ids=["parallel", "fan", "offset detector", "long object"],
)
def test_air_shows_the_beam(scanner, radii_mm, drift):
    sinogram = 0.02 * ellipse_sinogram(scanner, (2, -1), radii_mm)
    assert not offsets_of(scanner, sinogram).any()
    error = offsets_of(scanner, sinogram + drift[:, None]) - drift
    has_air = ~sinogram[:, :8].any(1) | ~sinogram[:, -8:].any(1)
    assert np.abs(error[has_air]).max() < 0.005
    assert np.abs(error).mean() < 0.3 * np.abs(drift).mean()  # the others are interpolated


def test_flicker_and_one_dim_view_are_followed():
    for drift in (np.random.default_rng(1).normal(0, 0.05, VIEWS), 0.2 * (np.arange(VIEWS) == 9)):
        found = offsets_of(SCANNER, sinogram_of(SCANNER) + drift[:, None])
        assert np.abs(found - drift).max() < 0.006


@pytest.mark.parametrize("sigma", [0, 0.004])
@pytest.mark.parametrize(
    "sinogram",
    [
        0.01 * disc(60),
        0.0005 * disc(70),
        0.001 * disc(80) + 0.02 * disc(20, (5, 5)),
        0.02 * (disc(60) - disc(57)) + 0.02 * disc(20, (5, 5)),
        0.02 * (disc(47.5) - disc(46.5)),
        0.002 * ellipse_sinogram(SCANNER, (0, 0), (90, 15)),
    ],
    ids=["truncated", "faint", "in a medium", "in a tube", "tube at the edge", "long"],
)
def test_a_shadow_is_not_taken_for_air(sinogram, sigma):
    assert not offsets_of(SCANNER, sinogram, sigma).any()


def test_a_tilted_slab_is_no_drift():
    scanner = SCANNER.replace(angles_deg=np.linspace(-60, 60, VIEWS))
    slab = 0.2 / np.cos(np.radians(scanner.view_angles_deg))[:, None]
    assert not offsets_of(scanner, slab + 0.02 * ellipse_sinogram(scanner, (0, 0), (9, 4))).any()


def test_an_offset_within_the_noise_is_left():
    assert not offsets_of(SCANNER, sinogram_of(SCANNER) + 0.01, sigma=0.02).any()


@pytest.mark.parametrize(("offset", "removed"), [(0.03, 0), (-0.03, -0.03), (0.3, 0.3)])
def test_line_integrals_keep_a_slight_excess(offset, removed):
    found = offsets_of(SCANNER, sinogram_of(SCANNER) + offset, has_flats=False)
    np.testing.assert_allclose(found, removed, atol=0.002)


def test_counts_unlike_their_flats_are_corrected_and_counted(tmp_path):
    truth = sinogram_of(fan())
    counts = np.random.default_rng(0).poisson(0.93e6 * np.exp(-truth))
    loaded = load_array(tmp_path, counts, flat=np.full(96, 1e6))
    assert abs(np.mean(loaded.sinograms[0] - truth)) < 0.001
    assert "set the air to zero in 1 slice," in loaded.messages
