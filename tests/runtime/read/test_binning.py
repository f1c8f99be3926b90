import tracemalloc

import numpy as np
import pytest

import ihqsp
from ihqsp.engine.errors import InputError
from tests.runtime.read.raw_scans import recorded, write_hdf5
from tests.runtime.scans import FAN, fan, image_of, sinogram_of

SCANNER = fan(views=60, detector_cells=195, cell_mm=0.75, center_offset_cells=4.5)
RANDOM = np.random.default_rng(0)
GAIN = RANDOM.uniform(500, 1500, (7, 195))
COUNTS = 100 + GAIN * np.exp(-sinogram_of(SCANNER))[:, None]  # [views, rows, cells]
PROJECTIONS = {"scanner": SCANNER.model_dump(exclude={"image_size", "pixel_mm"})}
PROJECTIONS |= {"layout": "views,slices,cells"}


def test_counts_are_averaged_and_the_geometry_follows():
    scan = recorded(COUNTS, bin=3, flat=GAIN + 100, dark=np.full((7, 195), 100), **PROJECTIONS)
    expected = COUNTS[:, :6].reshape(60, 2, 3, 65, 3).mean((2, 4)).transpose(1, 0, 2)
    np.testing.assert_allclose(scan.values, expected, rtol=1e-5)
    np.testing.assert_allclose(scan.flat, 100 + GAIN[:6].reshape(2, 3, 65, 3).mean((1, 3)), 1e-5)
    assert scan.scanner == fan(views=60, detector_cells=65, cell_mm=2.25, center_offset_cells=1.5)
    assert (scan.row_mm, scan.orbit_row) == (2.25, pytest.approx(2 / 3))


@pytest.mark.parametrize("center", [None, 50.5])
def test_the_image_is_right_when_cells_are_left_over(center):
    options = PROJECTIONS | {"flat": GAIN + 100, "dark": np.full((7, 195), 100), "center": center}
    result = ihqsp.reconstruct(COUNTS, bin=2, slices="0::2", method="fbp", **options)
    assert result.slice_numbers == [0, 2] and result.scanner.pixel_mm == 1
    assert result.scanner.center_offset_cells == 2.5  # cell 101.5 is the middle of bins 50 and 51
    truth = image_of(result.scanner)
    assert np.abs(result.image[1] - truth)[truth > 0].mean() < 0.06 * truth[truth > 0].mean()


@pytest.mark.parametrize("has_flats", [True, False])
def test_dead_pixels_are_left_out_of_their_bins(has_flats):
    gain = GAIN if has_flats else np.full_like(GAIN, 1000)
    counts, flat = gain * np.exp(-sinogram_of(SCANNER))[:, None], gain.copy()

    def transmission():
        frames = {"flat": flat} if has_flats else {"intensity": True}
        scan = recorded(counts, bin=2, **PROJECTIONS, **frames)
        return scan.values / (scan.flat[:, None] if has_flats else 1000)

    clean = transmission()
    counts[:, 0, 90], flat[0, 90] = RANDOM.uniform(0, 2, 60), 1
    counts[:, 2, 110], counts[5, 4, 100] = 60000, np.nan
    np.testing.assert_allclose(transmission(), clean, rtol=0.05)


def test_slices_that_were_scanned_one_by_one_stay_apart():
    stack = RANDOM.uniform(size=(3, 36, 96))
    scan = recorded(stack, scanner=FAN | {"views": 36, "image_size": 50}, bin=2)
    np.testing.assert_allclose(scan.values, stack.reshape(3, 36, 48, 2).mean(3), rtol=1e-5)
    assert scan.scanner.image_size == 50
    with pytest.raises(InputError, match="leaves only 2 of 96 cells"):
        recorded(stack, scanner=FAN | {"views": 36}, bin=40)


def test_binning_streams(tmp_path):
    counts = COUNTS.astype("f4")[:, :1].repeat(128, 1)
    path = write_hdf5(tmp_path / "a.h5", {"exchange/data": counts})
    recorded(path, bin=32, intensity=True, slices="0")  # imports
    tracemalloc.start()
    scan = recorded(path, bin=32, intensity=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert scan.values.shape == (4, 60, 6) and peak < counts.nbytes / 4
