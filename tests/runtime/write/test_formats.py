import gzip
import shutil
import struct
import subprocess
import tempfile
import tracemalloc
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageSequence

from ihqsp.engine.errors import InputError
from ihqsp.runtime.write.formats import tiff, write_images
from ihqsp.runtime.write.images import Images
from tests.small_scan import disk_full_after, names_in

WATER = 0.02
NAMES = ["a.npy", "a.tif", "a.nii", "a.nii.gz", "a.h5", "a.png", "a.dcm"]


def random_slices(count, size, seed=0):
    return np.random.default_rng(seed).uniform(0, 0.05, (count, size, size)).astype(np.float32)


def files_of(path):
    return sorted(path.iterdir()) if path.is_dir() else [path]


def read_tiff(path):
    with Image.open(path) as picture:  # not the library that wrote it
        return np.stack([np.asarray(page) for page in ImageSequence.Iterator(picture)])


def read_hdf5(path):
    with h5py.File(path) as file:
        return file["image"][...]


def read_nifti(path):
    return nibabel.load(path).get_fdata().T[:, ::-1]


def read_dicom(path):
    series = [pydicom.dcmread(file) for file in files_of(path)]
    return np.stack([pydicom.pixels.apply_rescale(each.pixel_array, each) for each in series])


READERS = {
    "a.npy": np.load,
    "a.TIF": read_tiff,
    "a.nii": read_nifti,
    "a.nii.gz": read_nifti,
    "a.h5": read_hdf5,
}


@pytest.mark.parametrize("name", READERS)
@given(count=st.integers(0, 5), size=st.integers(1, 9), pixel_mm=st.floats(1e-5, 50))
def test_float_formats_keep_every_bit(name, count, size, pixel_mm):
    slices = random_slices(max(count, 1), size)
    slices[-1, 0, 0] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        write_images(Path(folder, name), Images(slices, pixel_mm, 2, is_stack=count > 0))
        stored = READERS[name](Path(folder, name))
    if name in ("a.npy", "a.h5"):
        assert stored.ndim == (3 if count else 2)
    np.testing.assert_array_equal(stored.reshape(slices.shape), slices)


@given(size=st.integers(1, 9), pixel_mm=st.floats(1e-5, 50), densest=st.floats(0.01, 50))
def test_dicom_holds_hounsfield_units_even_for_metal(size, pixel_mm, densest):
    slices = random_slices(2, size)
    slices[1, 0, 0] = densest
    with tempfile.TemporaryDirectory() as folder:
        write_images(Path(folder, "a.dcm"), Images(slices, pixel_mm, 1, water_per_mm=WATER))
        stored = read_dicom(Path(folder, "a.dcm"))
    expected = 1000 * (slices.astype(float) - WATER) / WATER
    np.testing.assert_allclose(stored, expected, atol=0.51 + expected.max() / 60000, rtol=0)


def test_nifti_and_dicom_put_a_voxel_at_the_same_true_place(tmp_path):
    slices = np.zeros((3, 5, 5), np.float32)
    slices[2, 0, 3] = WATER  # top row, right of centre: x = 0.5 mm, y = 1 mm, z = 6 mm
    images = Images(slices, 0.5, 3.0, water_per_mm=WATER)
    write_images(tmp_path / "a.nii", images)
    write_images(tmp_path / "a.dcm", images)

    dataset = pydicom.dcmread(tmp_path / "a.dcm/slice_0002.dcm")
    row, column = np.argwhere(dataset.pixel_array == 0)[0]
    along_row, down_column = np.reshape(dataset.ImageOrientationPatient, (2, 3))
    left_back_head = (
        np.array(dataset.ImagePositionPatient)
        + column * dataset.PixelSpacing[1] * along_row
        + row * dataset.PixelSpacing[0] * down_column
    )
    np.testing.assert_allclose(left_back_head, (0.5, -1, -6))

    volume = nibabel.load(tmp_path / "a.nii")
    voxel = np.unravel_index(volume.get_fdata().argmax(), volume.shape)
    for affine in (volume.get_qform(), volume.get_sform()):
        right_front_head = nibabel.affines.apply_affine(affine, voxel)
        np.testing.assert_allclose(right_front_head, (-0.5, 1, -6), atol=1e-6)


def test_the_nifti_header_follows_the_standards_byte_offsets(tmp_path):
    write_images(tmp_path / "a.nii.gz", Images(random_slices(3, 4), 0.5, 2))
    raw = gzip.decompress((tmp_path / "a.nii.gz").read_bytes())
    assert struct.unpack_from("<4h", raw, 40) == (3, 4, 4, 3)
    assert struct.unpack_from("<3f", raw, 80) == (0.5, 0.5, 2)
    assert struct.unpack_from("<f", raw, 108) == (352,)
    assert (raw[123], raw[344:348], len(raw)) == (2, b"n+1\0", 352 + 4 * 48)  # 2 means mm


def test_voxel_sizes_are_stored(tmp_path):
    for name in ("a.tif", "a.h5", "a.png"):
        write_images(tmp_path / name, Images(random_slices(3, 4), 0.25, 2))
    for name in ("a.tif", "a.png/slice_0001.png"):
        with Image.open(tmp_path / name) as picture:
            assert picture.info["dpi"] == pytest.approx((25.4 / 0.25,) * 2)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        described = file.imagej_metadata
    assert (described["slices"], described["spacing"], described["unit"]) == (3, 2000, "um")
    with h5py.File(tmp_path / "a.h5") as file:
        assert list(file["image"].attrs["element_size_um"]) == [2000, 250, 250]
        assert file["image"].attrs["units"] == "1/mm"


def test_a_tiff_too_large_for_32_bits_becomes_a_bigtiff(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "CLASSIC_LIMIT_BYTES", 100)
    write_images(tmp_path / "a.tif", Images(random_slices(3, 4), 1, 1))
    assert (tmp_path / "a.tif").read_bytes()[:3] == b"II+"
    np.testing.assert_array_equal(read_tiff(tmp_path / "a.tif"), random_slices(3, 4))


def test_png_maps_its_window_and_keeps_the_top_row_on_top(tmp_path):
    slices = np.array([[[0, 0.02], [0.1, np.nan]]], np.float32)
    write_images(tmp_path / "a.png", Images(slices, 1, 1, water_per_mm=WATER, window=(-100, 400)))
    with Image.open(tmp_path / "a.png") as picture:
        assert np.asarray(picture).tolist() == [[0, 51], [255, 0]]


def test_a_png_stack_shares_one_window_that_ignores_a_speck_of_metal(tmp_path):
    slices = np.stack([np.full((64, 64), value, np.float32) for value in (0, 0.01, 0.05)])
    slices[2, 0, 0] = 5
    write_images(tmp_path / "a.png", Images(slices, 1, 1))
    greys = [np.asarray(Image.open(file))[9, 9] for file in files_of(tmp_path / "a.png")]
    assert greys == [0, 51, 255]


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")
@pytest.mark.parametrize("pixel_mm", [0.78125, 1e-3 / 3])
def test_an_independent_validator_accepts_the_dicom_series(tmp_path, pixel_mm):
    slices = random_slices(3, 7)
    slices[1] = np.nan
    write_images(tmp_path / "a.dcm", Images(slices, pixel_mm, 1 / 3, water_per_mm=WATER))
    files = files_of(tmp_path / "a.dcm")
    for command in (*(["dciodvfy", file] for file in files), ["dcentvfy", *files]):
        verdict = subprocess.run(command, capture_output=True, text=True, check=False)
        assert verdict.returncode == 0 and "Error" not in verdict.stderr, verdict.stderr
    series = [pydicom.dcmread(file) for file in files]
    assert len({each.SOPInstanceUID for each in series}) == 3
    assert len({each.SeriesInstanceUID for each in series}) == 1
    assert (series[1].pixel_array == series[1].PixelPaddingValue).all()


def test_a_shorter_series_replaces_a_longer_one_but_never_other_files(tmp_path):
    target = tmp_path / "a.png"
    write_images(target, Images(random_slices(3, 4), 1, 1))
    write_images(target, Images(random_slices(2, 4), 1, 1))
    assert names_in(target) == ["slice_0000.png", "slice_0001.png"]
    (target / "notes.txt").touch()
    with pytest.raises(InputError, match=r"notes\.txt"):
        write_images(target, Images(random_slices(3, 4), 1, 1))
    assert len(names_in(target)) == 3
    assert names_in(tmp_path) == ["a.png"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("size", [64, 256])
def test_a_full_disk_leaves_no_file(tmp_path, name, size):
    images = Images(random_slices(3, size), 1, 1, water_per_mm=WATER)
    with pytest.raises(InputError, match="cannot write"), disk_full_after(size * size * 3 // 4):
        write_images(tmp_path / name, images)
    assert names_in(tmp_path) == []


@pytest.mark.parametrize("name", NAMES)
def test_a_stack_is_never_held_in_memory(tmp_path, name):
    class Generated:
        shape = (48, 128, 128)

        def __iter__(self):
            return (np.full(self.shape[1:], 0.02, np.float32) for _ in range(self.shape[0]))

    write_images(tmp_path / name, Images(random_slices(2, 4), 1, 1, water_per_mm=WATER))  # imports
    tracemalloc.start()
    write_images(tmp_path / name, Images(Generated(), 1, 1, water_per_mm=WATER))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 4 * np.prod(Generated.shape) / 3
