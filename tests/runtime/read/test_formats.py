import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib import format as npy_format
from PIL import Image

from ihqsp.engine.errors import InputError
from tests.runtime.scans import FAN, fan, load, sinogram_of, stack_of

SCANNER = fan(views=12, detector_cells=24, cell_mm=6)
FIELDS = FAN | {"views": 12, "detector_cells": 24, "cell_mm": 6}
STACK = np.round(stack_of(SCANNER, 19) * 50).clip(0, 127)


def save_npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)


def save_npz(path, values):
    with path.open("wb") as file:
        np.savez_compressed(file, scan=values, note="text", rotation=np.eye(3))


def save_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("a/b", data=values, chunks=(1, *values.shape[1:]), compression="gzip")
        file["link"] = h5py.SoftLink("/a/b")


def save_matlab_hdf5(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            is_text = isinstance(value, str)
            stored = np.array([[*map(ord, value)]], "u2") if is_text else np.atleast_2d(value)
            file[name] = stored.T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_tiff(path, values, **options):
    tifffile.imwrite(path, values, photometric="minisblack", **options)


WRITERS = {
    "a.NPY": save_npy,
    "a.npz": save_npz,
    "a.H5": save_hdf5,
    "v5.mat": lambda path, values: scipy.io.savemat(path, {"s": {"sino": values, "kv": 80}}),
    "v73.MAT": lambda path, values: save_matlab_hdf5(path, {"s/sino": values}),
    "a.TIF": save_tiff,
    "packed.tiff": lambda path, values: save_tiff(path, values, compression="zlib"),
    "a.raw": lambda path, values: path.write_bytes(b"head" + values.tobytes()),
}


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=8)
@given(
    dtype=st.sampled_from(["u1", "i1", "<u2", ">u2", ">i4", "<i8", "<f4", ">f4", ">f8"]),
    order=st.sampled_from("CF"),
    axes=st.permutations(range(3)) | st.permutations(range(2)),
)
def test_any_type_order_and_layout_reads_the_same(tmp_path_factory, name, dtype, order, axes):
    expected = STACK if len(axes) == 3 else STACK[0]
    stored = np.asarray(expected.transpose(axes), dtype, order)
    path = tmp_path_factory.mktemp("formats") / name
    WRITERS[name](path, stored)
    raw = {"shape": stored.shape, "dtype": dtype, "header_bytes": 4} if name == "a.raw" else {}
    loaded = load(path, FIELDS, **raw)
    assert loaded.scan.is_stack == (len(axes) == 3)
    np.testing.assert_array_equal(loaded.sinograms.reshape(expected.shape), expected)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.9])
def test_a_truncated_file_is_refused(tmp_path, name, kept):
    path = tmp_path / name
    WRITERS[name](path, STACK)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    raw = {"shape": STACK.shape, "dtype": "f4", "header_bytes": 4} if name == "a.raw" else {}
    with pytest.raises(InputError, match=r"empty|truncated"):
        load(path, FIELDS, **raw)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize("kind", ["npy", "npz", "pickle"])
def test_pickles_are_never_loaded(tmp_path, kind):
    trap = np.array([[Trap()] * 8] * 8)
    with (tmp_path / "data.npy").open("wb") as file:
        {"npy": np.save, "npz": np.savez, "pickle": lambda f, x: pickle.dump(x, f)}[kind](
            file, trap
        )
    with pytest.raises(InputError, match="pickled"):
        load(tmp_path / "data.npy", FIELDS)


def test_absurd_headers_are_refused_without_allocating(tmp_path):
    shape = (10**6, 10**6)
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        npy_format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "a.npy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", shape, "f4", chunks=(8, 8))[0, 0] = 1
    save_tiff(tmp_path / "a.tif", STACK[0], metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[tag].overwrite(10**6)
    for name in ("a.npy", "a.npz", "a.h5", "a.tif"):
        with pytest.raises(InputError, match="1000000 x 1000000"):
            load(tmp_path / name, FAN)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.full((12, 24), np.nan), "NaN"),
        (np.full((30, 12, 24), np.inf), "NaN"),
        (np.zeros((0, 24)), "empty"),
        (np.ones(24), "expected a sinogram"),
        (np.ones((2, 2, 12, 24)), "expected a sinogram"),
        (np.ones((12, 24), complex), "complex"),
        (np.ones((13, 24)), "12 views, but .* has 13"),
    ],
)
def test_unusable_arrays_are_named(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.npy", FIELDS)


def test_several_arrays_are_listed_and_a_key_picks_one(tmp_path):
    np.savez(tmp_path / "a.npz", early=STACK[0], late=STACK[9], theta=np.arange(12) * np.pi / 9)
    with pytest.raises(InputError, match=r"--key: early \(12 x 24.*late"):
        load(tmp_path / "a.npz", FIELDS)
    with pytest.raises(InputError, match=r"no array named 'lat'.*late"):
        load(tmp_path / "a.npz", FIELDS, key="lat")
    loaded = load(tmp_path / "a.npz", FIELDS, key="late")
    np.testing.assert_array_equal(loaded.sinograms[0], STACK[9])
    np.testing.assert_allclose(loaded.scan.scanner.view_angles_deg, np.arange(12) * 20)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_matlab_struct_gives_the_geometry_and_a_scanner_file_overrides_it(tmp_path, version):
    scanner = fan(views=30)
    parameters = {
        "distanceSourceOrigin": 20.0,
        "distanceSourceDetector": 30.0,
        "distanceUnit": "cm",
        "pixelSize": 0.0375,
        "pixelSizePost": 0.15,
        "angles": scanner.view_angles_deg,
    }
    path, sinogram = tmp_path / "a.mat", sinogram_of(scanner)
    if version == "5":
        scipy.io.savemat(path, {"CtData": {"sinogram": sinogram.T, "parameters": parameters}})
    else:
        variables = {f"CtData/parameters/{name}": value for name, value in parameters.items()}
        save_matlab_hdf5(path, variables | {"CtData/sinogram": sinogram.T})
    loaded = load(path)
    assert loaded.scan.scanner == scanner
    np.testing.assert_array_equal(loaded.sinograms[0], sinogram)
    turned = load(path, {"start_deg": 10, "image_size": 100}).scan.scanner
    assert turned == scanner.replace(start_deg=10, image_size=100)


def test_a_folder_is_read_in_natural_order_with_its_flats_and_darks(tmp_path):
    folder, expected = tmp_path / "scan", STACK[:3] / 50
    folder.mkdir()
    for view in range(12):
        save_tiff(folder / f"Dark_bar_{view + 1}.TIF", 100 + 900 * np.exp(-expected[:, view]))
    save_tiff(folder / "flat_1.tif", np.full((3, 24), 1000, "u2"))
    (folder / "._flat_1.tif").write_text("left by macOS")
    with pytest.raises(InputError, match="--key"):
        load(folder, FIELDS, layout="views,slices,cells", key="nothing")
    save_tiff(tmp_path / "dark.tif", np.full((3, 24), 100, "u2"))
    loaded = load(folder, FIELDS, dark=str(tmp_path / "dark.tif"), key="dark_bar")
    np.testing.assert_allclose(loaded.sinograms, expected, atol=1e-5)
    assert {folder / "flat_1.tif", folder / "Dark_bar_7.TIF"} < {*loaded.scan.source_paths}
    (folder / "Dark_bar_7.TIF").unlink()
    assert "numbering jumps" in load(folder, FIELDS | {"views": 11}, key="dark_bar").messages


@pytest.mark.parametrize(
    "numbers",
    [
        [f"{view / 4:g}" for view in range(12)],  # angles: 0.25 comes before 0.5
        [f"1.{view}" for view in range(5, 17)],  # one run and its frames: 1.9 before 1.10
        [*(f"1.{view}" for view in range(1, 11)), "2.1", "2.2"],
    ],
)
def test_numbers_with_a_point_put_files_in_their_order(tmp_path, numbers):
    (tmp_path / "scan").mkdir()
    for view, number in enumerate(numbers):
        save_tiff(tmp_path / "scan" / f"view_{number}.tif", STACK[:3, view])
    np.testing.assert_array_equal(load(tmp_path / "scan", FIELDS).sinograms, STACK[:3])


def test_tiffs_from_other_writers(tmp_path):
    pages = [Image.fromarray(page.astype("u2")) for page in STACK[:3]]
    pages[0].save(
        tmp_path / "a.tif", compression="tiff_lzw", save_all=True, append_images=pages[1:]
    )
    tifffile.imwrite(tmp_path / "b.tif", STACK[:3], imagej=True, truncate=True)
    for name in ("a.tif", "b.tif"):
        np.testing.assert_array_equal(load(tmp_path / name, FIELDS).sinograms, STACK[:3])
    pages[0].convert("RGB").save(tmp_path / "colour.tif")
    with pytest.raises(InputError, match="colour"):
        load(tmp_path / "colour.tif", FIELDS)
