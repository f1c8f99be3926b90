"""What other programs need of our outputs. `test_handedness` has their place in space."""

import json
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path
from xml.etree import ElementTree

import mrcfile
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
import zarr

import ihqsp
from ihqsp.engine.errors import InputError
from ihqsp.runtime.write.formats import tiff, write_images
from ihqsp.runtime.write.images import Images
from ihqsp.runtime.write.record import read_record
from tests.commands import run
from tests.runtime.write.test_formats import random_slices
from tests.small_scan import SCANNER, disc_stack, disk_full_after, infer, names_in

pytestmark = pytest.mark.usefixtures("scan_folder")


@pytest.fixture(scope="module")
def result():
    return ihqsp.reconstruct(disc_stack(3), scanner=SCANNER, method="fbp", threads=1)


def test_a_zarr_pyramid_holds_the_means_at_their_true_places():
    slices = random_slices(11, 514)
    write_images(Path("a.zarr"), Images(slices, 0.5, 1.2))
    group = zarr.open_group("a.zarr", mode="r")
    levels = group.attrs["ome"]["multiscales"][0]["datasets"]
    finest, middle, coarsest = (group[level["path"]][:] for level in levels)
    np.testing.assert_array_equal(finest, slices[::-1])
    np.testing.assert_allclose(middle, finest.reshape(11, 257, 2, 257, 2).mean((2, 4)), 1e-5)
    padded = np.pad(middle, [(0, 1)] * 3, "edge").reshape(6, 2, 129, 2, 129, 2)
    np.testing.assert_allclose(coarsest, padded.mean((1, 3, 5)), 1e-5)
    scale, shift = levels[2]["coordinateTransformations"]
    assert scale["scale"] == [2.4, 2, 2]
    assert shift["translation"] == pytest.approx([-11.4, -127.5, -127.5])


def test_an_independent_validator_accepts_the_zarr(result):
    validator = pytest.importorskip("yaozarrs")
    validator.validate_zarr_store(str(result.save("a.zarr")))
    shutil.rmtree("a.zarr/1")
    with pytest.raises(ValueError, match="1"):
        validator.validate_zarr_store("a.zarr")


def test_a_zarr_is_replaced_unless_another_program_has_added_to_it(result):
    assert result.save("a.zarr/") == Path("a.zarr")  # as a shell completes it
    (result.save("a.zarr") / "labels").mkdir()
    with pytest.raises(InputError, match="labels"):
        result.save("a.zarr")


@pytest.mark.parametrize("name", ["a.zarr", "a.mrc", "a.nrrd", "a.ome.tif"])
def test_a_new_format_streams_holds_the_record_and_leaves_no_part(result, name):
    assert read_record(result.save(name))["scanner"] == result.record["scanner"]
    slices = np.broadcast_to(random_slices(1, 128), (96, 128, 128))
    tracemalloc.start()
    write_images(Path(name), Images(slices, 1, 1))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 0.6 * 4 * slices.size
    before = names_in(Path())
    with pytest.raises(InputError, match="cannot write"), disk_full_after(9000):
        write_images(Path(f"b{name}"), Images(random_slices(3, 128), 1, 1))
    assert names_in(Path()) == before


@pytest.mark.parametrize(("name", "library"), [("a.zarr", "zarr"), ("a.mrc", "mrcfile")])
def test_a_missing_library_gives_the_command_that_installs_it(monkeypatch, capsys, name, library):
    monkeypatch.setitem(sys.modules, library, None)
    assert infer("stack.npy", "-o", name) == 2
    assert f"`pip install {library}`" in capsys.readouterr().err


def test_a_tiff_above_4_gb_is_an_ome_tiff_with_its_sizes_in_micrometres(result, monkeypatch):
    monkeypatch.setattr(tiff, "CLASSIC_LIMIT_BYTES", 100)
    with tifffile.TiffFile(result.save("a.tif", slice_spacing=2)) as file:
        assert file.is_bigtiff
        pixels = ElementTree.fromstring(file.pages[0].description.encode()).find(".//{*}Pixels")
    sizes = [float(pixels.get(f"PhysicalSize{axis}")) for axis in "XYZ"]
    assert (sizes, pixels.get("SizeZ"), pixels.get("SizeT")) == ([500, 500, 2000], "3", "1")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage("a.tif")), result.image)
    assert result.save("b.tif", slice_spacing=2).read_bytes() == Path("a.tif").read_bytes()


@pytest.mark.parametrize("name", ["tiff", "tiff-folder"])
@pytest.mark.parametrize("window", [None, (0.001, 0.01)])
def test_a_16_bit_tiff_records_its_scale(result, name, window):
    path = result.save("a.tif", format=name, bits=16, window=window)
    files = sorted(path.iterdir()) if name == "tiff-folder" else [path]
    stored = sitk.GetArrayFromImage(sitk.ReadImage(files if files[1:] else path))
    assert (stored.dtype, stored.min(), stored.max()) == (np.uint16, 0, 65535)
    with tifffile.TiffFile(files[-1]) as file:
        described = file.imagej_metadata
    slope, intercept = described["c1"], described["c0"]
    assert read_record(path)["scale"] == {"slope": slope, "intercept": intercept}
    expected = result.image.clip(*window) if window else result.image
    np.testing.assert_allclose(slope * stored + intercept, expected, rtol=0, atol=0.51 * slope)


def test_mrc_holds_the_record_and_true_statistics_beside_nan(result):
    with mrcfile.open(result.save("a.mrc")) as file:
        assert json.loads(file.extended_header.tobytes())["method"] == "fbp"
    slices = random_slices(3, 4)
    slices[1] = np.nan
    write_images(Path("a.mrc"), Images(slices, 1, 1))
    with mrcfile.open("a.mrc") as file:
        stored = file.header.dmax, file.header.dmean, file.header.rms
    assert stored == pytest.approx((np.nanmax(slices), np.nanmean(slices), np.nanstd(slices)))


def test_dicom_needs_no_water_and_tells_thickness_from_spacing():
    assert infer("stack.npy", "-o", "a.dcm", "--slices", "::8", "--slice-spacing", 4) == 0
    assert infer("stack.npy", "-o", "a.npy", "--slices", "::8") == 0
    files, expected = sorted(Path("a.dcm").iterdir()), np.load("a.npy")
    stored = sitk.GetArrayFromImage(sitk.ReadImage(files))
    np.testing.assert_allclose(stored, expected, rtol=0, atol=2e-5 * expected.max())
    dataset = pydicom.dcmread(files[1])
    assert (dataset.SliceThickness, dataset.SpacingBetweenSlices) == (0.5, 4)
    assert dataset.RescaleType == "1/mm"
    if shutil.which("dciodvfy"):
        verdict = subprocess.run(["dciodvfy", files[1]], capture_output=True, text=True)
        assert "Error" not in verdict.stderr, verdict.stderr


def test_scans_of_one_name_get_names_that_differ():
    sources = [Path(folder, "s.npy") for folder in ("x/a", "x/b", "y/a")]
    for factor, source in enumerate(sources, 1):
        source.parent.mkdir(parents=True)
        np.save(source, factor * np.load("slice.npy"))
    assert infer(*sources, "slice.npy", "-o", "out/") == 0
    plain = np.load("out/slice_image.npy").sum()
    for factor, name in enumerate(("x_a", "x_b", "y_a"), 1):
        assert np.load(f"out/{name}_s_image.npy").sum() == pytest.approx(factor * plain, rel=1e-3)


def test_users_of_earlier_releases_hear_of_the_mirror_image(capsys):
    assert infer("stack.npy", "-o", "a.nii", "--slices", ":2") == 0
    assert "mirror images" in capsys.readouterr().err
    write_images(Path("old.nii.gz"), Images(random_slices(2, 4), 1, 1))  # they had no record
    assert run("ihqsp inspect old.nii.gz") == 2
    assert "mirror images" in capsys.readouterr().err


def test_control_codes_in_a_name_do_not_reach_the_terminal(capsys):
    shutil.copy("slice.npy", name := "a\x1b[2J\x9b\r.npy")
    assert (infer(name), infer(f"no{name}")) == (0, 2)
    said = "".join(capsys.readouterr())
    assert said.count(r"a\x1b[2J\x9b\r") == 2 and said.replace("\n", "").isprintable()
