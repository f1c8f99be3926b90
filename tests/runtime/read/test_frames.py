"""Pictures, MRC and DICOM as projections, and the part of a scan that is kept."""

import re
import struct
import sys
import tracemalloc
import zlib

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
from mrcfile.dtypes import get_ext_header_dtype
from PIL import Image

import ihqsp
from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.arrays import load
from ihqsp.runtime.read.formats.tiff import open_tiff
from tests.commands import run
from tests.runtime.cone_scans import cone, projections_of
from tests.runtime.read import writers
from tests.runtime.read.raw_scans import recorded
from tests.runtime.scans import PARALLEL

FRAMES = np.random.default_rng(0).integers(9, 250, (9, 6, 10)).astype("u1")
STACK, TILTS = FRAMES.swapaxes(0, 1), np.array([0, 15, -15, 30, -30, 45, -45, 60.5, -60.5])
PLAIN = {"scanner": PARALLEL, "layout": "views,slices,cells"}


@pytest.mark.parametrize(("suffix", "scale"), [(".png", 1), (".png", 257), (".bmp", 1)])
def test_grey_pictures_keep_every_bit_and_have_their_flats(tmp_path, suffix, scale):
    frames = FRAMES if scale == 1 else FRAMES.astype("u2") * scale
    writers.write_pictures(tmp_path, frames, suffix)
    writers.write_pictures(tmp_path, frames[:1], suffix, ["flat"])
    scan = recorded(tmp_path, **PLAIN)
    np.testing.assert_array_equal(scan.values, frames.swapaxes(0, 1))
    np.testing.assert_array_equal(scan.flat, frames[0])


def test_colour_is_read_as_brightness_and_jpeg_is_warned_of(tmp_path):
    colours = np.stack([FRAMES, FRAMES // 2, FRAMES // 3], -1)
    scan = recorded(writers.write_pictures(tmp_path / "a", colours, ".png"), **PLAIN)
    np.testing.assert_allclose(scan.values, colours.swapaxes(0, 1) @ [0.299, 0.587, 0.114], 1e-5)
    assert "in colour" in scan.said and "warning" not in scan.said
    lossy = writers.write_pictures(tmp_path / "b", FRAMES, ".jpg")
    assert "warning: JPEG" in recorded(lossy, **PLAIN).said


def test_previews_beside_tiff_files_are_neither_the_scan_nor_its_flats(tmp_path):
    writers.write_pictures(tmp_path, FRAMES.astype("f4") + 0.5, ".tif")
    writers.write_pictures(tmp_path, FRAMES, ".png", ["flat", *"12345678"])
    scan = recorded(tmp_path, **PLAIN)
    np.testing.assert_array_equal(scan.values, STACK + 0.5)
    assert scan.flat is None and "the PNG files" in scan.said


@pytest.mark.parametrize("compression", [None, "tiff_lzw", "tiff_adobe_deflate"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiffs_orientation_counts_whatever_its_compression(tmp_path, compression, orientation):
    a = FRAMES[0]  # as it is shown; TIFF 6.0 names the sides of the first row and column
    stored = [a, a[:, ::-1], a[::-1, ::-1], a[::-1], a.T, a.T[::-1], a.T[::-1, ::-1], a.T[:, ::-1]]
    path, tags = tmp_path / "a.tif", {274: orientation}
    Image.fromarray(stored[orientation - 1].copy()).save(
        path, compression=compression, tiffinfo=tags
    )
    np.testing.assert_array_equal(load(open_tiff(path)), a)
    np.testing.assert_array_equal(open_tiff(path)[1:5:2, 3:9:3], a[1:5:2, 3:9:3])
    if orientation == 4:  # the only other one that ITK reads
        np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(path)), a)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_white_is_zero_changes_no_value_whatever_the_compression(tmp_path, dtype):
    Image.fromarray(FRAMES[0].astype(dtype)).save(
        path := tmp_path / "a.tif", compression="tiff_lzw"
    )
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags[262].overwrite(0)
    np.testing.assert_array_equal(load(open_tiff(path)), FRAMES[0])


def extended_header(kind):
    if kind == b"SERI":
        return np.stack([100 * TILTS, 0 * TILTS], 1).astype("<i2").view("V1"), (4, 1)
    if kind == b"":
        return np.pad(TILTS[:, None], [(0, 0), (0, 31)]).astype("<f4").view("V1"), (0, 32)
    records = np.zeros(len(TILTS), get_ext_header_dtype(kind))
    records["Alpha tilt"] = TILTS
    return records, (0, 0)


@pytest.mark.parametrize("kind", [b"SERI", b"", b"FEI1", b"FEI2"])
def test_mrc_has_its_tilts_in_its_header_and_a_sorted_list_is_paired_by_value(tmp_path, kind):
    extended, counts = extended_header(kind)
    stored = FRAMES.astype("i2") + np.int16(0 if kind else -32768)  # as old FEI files are
    path = writers.write_mrc(tmp_path / "a.st", stored, 7.5, extended, kind, counts)
    scan = recorded(path)
    np.testing.assert_array_equal(scan.values, STACK)
    assert (scan.scanner.angles_deg, scan.scanner.cell_mm) == (tuple(TILTS), 7.5e-7)
    np.savetxt(tmp_path / "a.tlt", np.sort(TILTS) + 0.25)
    assert recorded(path).scanner.angles_deg == tuple(TILTS + 0.25)


def test_mrc_takes_its_tilts_from_serialem_and_asks_for_missing_ones(tmp_path, monkeypatch):
    frames = FRAMES.swapaxes(1, 2).astype(">f4")
    path = writers.write_mrc(tmp_path / "a.mrc", frames, label="Tilt axis angle = -90.0, bin = 2")
    with pytest.raises(InputError, match=r"no tilts.*--angles"):
        recorded(path)
    sections = [f"[ZValue = {k}]\nTiltAngle = {tilt}\nStageZ = 3\n" for k, tilt in enumerate(TILTS)]
    (tmp_path / "a.mrc.mdoc").write_text("\n".join(["Voltage = 300", *sections[::-1]]))
    scan = recorded(path)
    np.testing.assert_array_equal(scan.values, STACK)
    assert scan.scanner.angles_deg == tuple(TILTS)
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(InputError, match="pip install mrcfile"):
        recorded(path)
    raw = recorded(path, shape=(9, 10, 6), dtype=">f4", header_bytes=1024, **PLAIN)
    np.testing.assert_array_equal(raw.values, frames.swapaxes(0, 1))


@pytest.mark.parametrize("steps", [[5], list(range(0, 45, 5))])
def test_one_dicom_file_may_hold_all_frames(tmp_path, steps):
    elements = {"PositionerPrimaryAngle": 10, "PositionerPrimaryAngleIncrement": steps}
    elements |= {"RescaleSlope": 2, "RescaleIntercept": -1}
    scan = recorded(writers.write_dicom(tmp_path / "a", FRAMES, **elements), scanner=PARALLEL)
    np.testing.assert_array_equal(scan.values, 2.0 * STACK - 1)
    assert scan.scanner.angles_deg == tuple(range(-10, -55, -5))


def test_a_dicom_series_has_its_order_its_flats_and_a_list_of_angles(tmp_path):
    writers.write_dicom_series(tmp_path, FRAMES, {})
    flat = {"SeriesInstanceUID": "1.2.4", "SeriesDescription": "Flat field"}
    writers.write_dicom(tmp_path / "x.dcm", FRAMES[3], **flat)
    np.savetxt(tmp_path / "angles.txt", TILTS)
    scan = recorded(tmp_path, scanner=PARALLEL)
    np.testing.assert_array_equal(scan.values, STACK)
    np.testing.assert_array_equal(scan.flat, FRAMES[3])
    assert scan.scanner.angles_deg == tuple(TILTS)
    writers.write_dicom(tmp_path / "y.dcm", FRAMES[::-1], SeriesInstanceUID="1.5", SeriesNumber=7)
    with pytest.raises(InputError, match=r"--key.*7 \(9 frames\)"):
        recorded(tmp_path, scanner=PARALLEL)
    np.testing.assert_array_equal(recorded(tmp_path, key="7", **PLAIN).values, STACK[:, ::-1])


def test_reconstructed_dicom_slices_are_no_projections(tmp_path):
    writers.write_dicom_series(tmp_path, FRAMES, {}, ImageType=["ORIGINAL", "PRIMARY", "AXIAL"])
    with pytest.raises(InputError, match="reconstructed"):
        recorded(tmp_path, scanner=PARALLEL)


def enlarged(path):
    """With a header that claims a gigabyte or so."""
    data = bytearray(path.read_bytes())
    if path.suffix == ".png":
        struct.pack_into(">2I", data, 16, 12000, 12000)
        struct.pack_into(">I", data, 29, zlib.crc32(data[12:29]))
    elif path.suffix == ".jpg":
        struct.pack_into(">2H", data, re.search(b"\xff[\xc0\xc2]", data).start() + 5, 12000, 12000)
    elif path.suffix == ".dcm":
        struct.pack_into("<H", data, data.index(b"\x28\0\x10\0US") + 8, 60000)
    else:
        struct.pack_into("<2i", data, {".bmp": 18, ".mrc": 0}[path.suffix], 12000, 12000)
    return data


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".mrc", ".dcm"])
def test_a_damaged_file_gets_its_cause_and_no_large_allocation(tmp_path, capsys, suffix):
    path = tmp_path / f"a{suffix}"
    if suffix in (".mrc", ".dcm"):
        (writers.write_mrc if suffix == ".mrc" else writers.write_dicom)(path, FRAMES.astype("u2"))
    else:
        writers.write_pictures(tmp_path, [np.tile(FRAMES[0], (2, 3))], suffix, ["a"])
    whole = path.read_bytes()
    damaged = [enlarged(path), whole[:20], whole[: len(whole) * 3 // 4], b"\1" * len(whole)]
    if suffix == ".mrc":
        damaged.append(whole[:92] + struct.pack("<i", 2**31 - 1) + whole[96:])
    if suffix == ".dcm":
        damaged.append(whole[:152] + struct.pack("<I", 2**31) + whole[156:])
    np.savetxt(tmp_path / "a.tlt", TILTS)
    line = f"ihqsp-infer {path} --scanner parallel --method fbp -o {tmp_path}/a.npy"
    for number, data in enumerate([damaged[0], *damaged]):
        path.write_bytes(data)
        if number:  # the first run imports
            tracemalloc.start()
        status, peak_bytes = run(line), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert status == 2 and "damaged" in capsys.readouterr().err and peak_bytes < 5e6


def test_compressed_dicom_is_read_or_names_its_decompressor(tmp_path):
    dataset = pydicom.dcmread(path := writers.write_dicom(tmp_path / "a.dcm", FRAMES))
    dataset.compress(pydicom.uid.RLELossless)
    dataset.save_as(path)
    np.testing.assert_array_equal(recorded(path, scanner=PARALLEL).values, STACK)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLSLossless
    dataset.save_as(path)
    with pytest.raises(InputError, match="pip install"):
        recorded(path, scanner=PARALLEL)


CONE = cone(views=20, detector_cells=40, detector_rows=20, cell_mm=3, center_offset_cells=1.5)


@pytest.mark.parametrize("angles_deg", [None, np.arange(20.0) ** 1.9])
def test_views_and_crop_keep_every_ray_where_it_is(angles_deg):
    whole = CONE.replace(angles_deg=angles_deg, center_offset_rows=-2)
    counts = 5 + 1000 * np.exp(-projections_of(whole))
    scan = recorded(counts, scanner=whole, views="3:-2:2", crop="4:38,9:", flat=1005, dark="5")
    np.testing.assert_array_equal(scan.values, counts[9:, 3:-2:2, 4:38])
    seen = -np.log((scan.values - scan.dark[:, None]) / (scan.flat - scan.dark)[:, None])
    np.testing.assert_allclose(seen, projections_of(scan.scanner), atol=1e-3)


def test_the_grid_follows_a_crop_and_inspect_describes_the_whole_detector(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", projections_of(CONE))
    fields = CONE.model_dump(include={"beam", "cell_mm", "center_offset_cells", "views"})
    fields |= {"source_to_center_mm": 150, "source_to_detector_mm": 225}
    (tmp_path / "a.toml").write_text("".join(f"{k} = {v!r}\n" for k, v in fields.items()))
    flags = "--crop 2:40,2:12 --views 1: --bin 2"
    assert run(f"ihqsp inspect a.npy --scanner a.toml {flags} -o b.toml") == 0
    first, again = (
        recorded(
            "a.npy", scanner=name, crop=[slice(2, 40), range(2, 12)], views="1:", bin=2
        ).scanner
        for name in ("a.toml", "b.toml")
    )
    assert first == again and first.image_shape == (5, 19, 19)
    assert first.center_offset_slices == first.center_offset_rows == 1.5


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ({"views": "0:21"}, "views 0 to 19"),
        ({"views": 90}, "a range"),
        ({"views": "5:5"}, "keeps 0"),
        ({"crop": "0:41"}, "cells 0 to 39"),
        ({"crop": "0:40:2"}, "ranges of cells and rows"),
        ({"flat": "-3"}, "above 0"),
        ({"angles": np.arange(19) * 9}, "lists 19 angles"),
        ({"angles": "names"}, "needs a folder"),
    ],
)
def test_a_bad_choice_is_named(option, cause):
    with pytest.raises(InputError, match=cause):
        ihqsp.open_scan(projections_of(CONE), scanner=CONE, **option)
