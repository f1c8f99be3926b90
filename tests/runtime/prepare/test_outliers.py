import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, gaussian_filter1d, median_filter
from tifffile import imread

from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import running_median
from ihqsp.runtime.prepare.outliers import replace_outliers
from tests.engine.reference import ellipse_sinogram
from tests.runtime.scans import PARALLEL, fan, load_array, parallel, sinogram_of

SCANNERS = {
    "parallel": parallel(views=60, detector_cells=256, cell_mm=0.4),
    "sparse fan": fan(views=30, detector_cells=400, cell_mm=0.4),
    "shuffled": parallel(detector_cells=256, cell_mm=0.4).replace(
        angles_deg=np.arange(50) * 137.5 % 360
    ),
}
every_scanner = pytest.mark.parametrize("scanner", SCANNERS.values(), ids=SCANNERS)


def noise_of(scanner, sigma, blur_cells=0.01):
    noise = gaussian_filter1d(
        np.random.default_rng(0).normal(size=scanner.sinogram_shape), blur_cells
    )
    return (sigma * noise / noise.std()).astype(np.float32)


def repaired(scanner, sinogram):
    sinogram = np.array(sinogram, np.float32)
    return sinogram, replace_outliers(sinogram, scanner.view_angles_deg)


def test_the_running_median_is_exact():
    values = np.random.default_rng(0).integers(9, size=(50, 100)).astype(np.float32)
    for ends, mode in (("edge", "nearest"), ("reflect", "mirror")):
        exact = median_filter(values, (1, 7), mode=mode)
        np.testing.assert_array_equal(running_median(values, ends), exact)


@every_scanner
@pytest.mark.parametrize(("sigma", "blur_cells"), [(0, 1), (0.01, 0.01), (0.02, 1.2)])
def test_hot_and_cold_readings_go_and_nothing_else_changes(scanner, sigma, blur_cells):
    clean = sinogram_of(scanner) + noise_of(scanner, sigma, blur_cells)
    faults = np.zeros_like(clean)
    faults[[0, 5, 11, 17, -1], [130, 0, 150, -1, 110]] = 0.5, -0.5, -0.4, 2, -3
    faults[8, 120:122] = -1
    faults[22, 139:142] = -0.5, -1, -0.5
    result, count = repaired(scanner, clean + faults)
    assert count == 7
    assert np.abs(result - clean).max() < 0.1
    np.testing.assert_array_equal(result[faults == 0], clean[faults == 0])


@every_scanner
def test_many_outliers_do_not_protect_each_other(scanner):
    clean = sinogram_of(scanner) + noise_of(scanner, 0.01)
    is_hot = np.random.default_rng(1).random(clean.shape) < 0.003
    result, _ = repaired(scanner, clean - 1.5 * is_hot)
    assert np.mean(np.abs(result - clean)[is_hot] < 0.2) > 0.95


@every_scanner
@pytest.mark.parametrize("sigma", [0, 0.01])
@pytest.mark.parametrize("radius_mm", [0.15, 0.3, 0.8])
def test_wires_survive_and_an_outlier_among_them_goes(scanner, sigma, radius_mm):
    places = (0, 0), (20, -8), (-25, 22), (-3, 44)
    rays = [scanner.replace(center_offset_cells=shift) for shift in (-1 / 3, 0, 1 / 3)]
    wires = sum(ellipse_sinogram(s, at, (radius_mm, radius_mm)) for at in places for s in rays) / 3
    clean = np.float32(sinogram_of(scanner) + 0.3 / radius_mm * wires + noise_of(scanner, sigma))
    assert repaired(scanner, clean)[1] == 0
    damaged = clean.copy()
    damaged[9, 108] -= 0.6
    result, count = repaired(scanner, damaged)
    assert count == 1
    assert np.abs(result - clean).max() < 0.1


@pytest.mark.parametrize("sigma", [0, 0.003])
@pytest.mark.parametrize("views", [30, 60, 180])
@pytest.mark.parametrize("value", [0, 0.06])
def test_cracks_plates_and_edges_seen_edge_on_survive(sigma, views, value):
    scanner = parallel(views=views, detector_cells=128)
    image = np.zeros((128, 128), np.float32)
    image[24:104, 28:100] = 0.02
    image[34:94, 50] = image[80, 60:95] = value
    assert (
        repaired(scanner, Projector(scanner, 1).forward(image) + noise_of(scanner, sigma))[1] == 0
    )


def test_starved_rays_are_no_outliers():
    scanner = SCANNERS["parallel"]
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-3.5 * sinogram_of(scanner)))
    assert repaired(scanner, -np.log(np.maximum(counts, 1) / 1e4))[1] == 0


def test_outliers_in_counts_are_counted_unless_repairs_are_off(tmp_path):
    truth = sinogram_of(parallel())
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-truth))
    counts[[4, 20], [40, 60]] = 65535, 30
    loaded = load_array(tmp_path, counts, PARALLEL, flat=np.full(96, 2e4), every=2)
    assert np.abs(loaded.sinograms[0] - truth[::2]).max() < 0.15
    assert "replaced 2 outlying readings" in loaded.messages
    kept = load_array(tmp_path, counts, PARALLEL, flat=np.full(96, 2e4), no_repair=True)
    np.testing.assert_allclose(kept.sinograms[0], -np.log(counts / 2e4), atol=1e-5)


@pytest.mark.parametrize("every", [1, 7])
def test_the_outlier_in_the_wood_goes(shared_data, every):
    sinogram = imread(shared_data / "measured" / "wood.tif")[::every].astype(np.float32)
    assert replace_outliers(sinogram, np.arange(0, 625, every) * 360 / 625) < sinogram.size / 4000
    assert sinogram[126 // every, 294] == pytest.approx(0.635, abs=0.03)


def test_a_faint_wide_spike_is_an_outlier_only_if_it_is_bright():
    scanner = SCANNERS["parallel"]
    clean = sinogram_of(scanner) + noise_of(scanner, 0.02)
    spike = np.zeros_like(clean)
    spike[22, 139:142] = 0.2, 0.33, 0.2
    assert [repaired(scanner, clean + sign * spike)[1] for sign in (1, -1)] == [0, 1]


@pytest.mark.parametrize("slope", [0.6, 0.9])
def test_a_patients_table_survives_edge_on(slope):
    y, x = np.ogrid[-256:256, -256:256]
    shell = (abs(y - np.minimum(225, 225 - slope * (abs(x) - 70))) < 1.5) & (y > 160)
    top = (abs(y - 185 + x**2 / 900) < 1.5) & (abs(x) < 150)
    image = 0.02 * (np.hypot(x / 170, y / 120) < 1) + 0.03 * shell + 0.02 * top
    sinogram = Projector(Scanner.paper(360), 1).forward(np.float32(gaussian_filter(image, 0.7)))
    for first_deg in range(6):
        scanner = Scanner.paper(60).replace(angles_deg=np.arange(first_deg, 360, 6))
        assert repaired(scanner, sinogram[first_deg::6] + noise_of(scanner, 0.005))[1] == 0
