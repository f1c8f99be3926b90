"""What opening a scan reads, which files it depends on, and whom it blames."""

import shutil
import struct
from itertools import permutations

import h5py
import numpy as np
import pytest
import tifffile

import ihqsp
from ihqsp.engine.errors import InputError
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.layout import rival_layouts
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read import frame_files
from ihqsp.runtime.scan import Scan
from tests.runtime.read import instruments as lab
from tests.runtime.read.raw_scans import recorded, write_hdf5
from tests.runtime.read.test_formats import STACK, WRITERS
from tests.runtime.read.test_hdf5_conventions import DETECTOR, NXTOMO

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FAN = {"source_to_center_mm": 40, "source_to_detector_mm": 100, "cell_mm": lab.CELL_MM}
COUNTS = 9000 * lab.transmission(lab.UNIFORM)


def source_paths(path, **options):
    with ihqsp.open_scan(path, **options) as scan:
        assert all(message.code for message in scan.messages)
        return {*scan.source_paths}


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "tilt"
    lab.write_frames(folder, "p_{:03}.tif", COUNTS, 0)
    lab.write_frames(folder / "flats", "f_{}.tif", np.full((2, *COUNTS.shape[1:]), 9000.0), 0)
    np.savetxt(folder / "angles.txt", lab.UNIFORM)
    return folder


def test_a_folders_paths_are_the_files_that_are_used(folder):
    used = {path for path in folder.rglob("*") if path.is_file()}
    (folder / "notes.txt").write_text("a stray file")
    tifffile.imwrite(folder / "overview.tif", COUNTS[0].astype("u2"))
    assert source_paths(folder, scanner=FAN) == used
    flats = {*(folder / "flats").iterdir()}
    assert source_paths(folder, scanner=FAN, flat=np.full(lab.CELLS, 9000)) == used - flats
    assert source_paths(folder, scanner=FAN, flat=folder / "flats") == used


def test_our_own_outputs_beside_the_frames_change_nothing(folder, tmp_path):
    before, used = recorded(folder, scanner=FAN), source_paths(folder, scanner=FAN)
    result = ihqsp.reconstruct(folder, scanner=FAN, method="fbp")
    result.save(folder / "tilt_image.npy")
    result.save(tmp_path / "volume.tif")
    for name in ("volume.tif", "dark_image.tif"):
        shutil.copy(tmp_path / "volume.tif", folder / name)
    (folder / "angles.npy.partial").write_bytes(bytes(128))
    (folder / "a.npy.partial.log").write_text("1\n" * lab.VIEWS)
    assert recorded(folder, scanner=FAN).said == before.said
    assert source_paths(folder, scanner=FAN) == used


@pytest.mark.parametrize("name", ["p_060.tif", "angles.txt", "flats/f_0.tif"])
def test_an_output_may_not_join_or_replace_the_input(folder, name):
    options = {"scanner": FAN, "flat": np.full(lab.CELLS, 9000), "method": "fbp", "format": "tiff"}
    with pytest.raises(InputError, match=r"the input|\.txt"):
        ihqsp.reconstruct(folder, output=folder / name, **options)


@pytest.mark.parametrize("write", [lab.write_nikon, lab.write_skyscan, lab.write_waygate])
def test_an_instruments_paths_are_its_settings_and_its_views(tmp_path, write):
    settings = write(tmp_path)
    used = {settings, *sorted(tmp_path.glob("*.tif"))[: lab.VIEWS]}
    (tmp_path / "notes.txt").write_text("a stray file")
    assert source_paths(tmp_path) == source_paths(settings) == used


def test_the_paths_of_hdf5_follow_the_links_that_are_read(tmp_path):
    linked = {"frames": f"{DETECTOR}/data", "monitor": "entry/control/data"}
    items = NXTOMO | {"entry/photo": np.ones((7, 9))}
    for file, name in (linked | {"unused": "entry/photo"}).items():
        write_hdf5(tmp_path / file, {"a": items[name]})
        items[name] = h5py.ExternalLink(file, "a")
    path = write_hdf5(tmp_path / "a.nxs", items)
    assert source_paths(path) == {path, *(tmp_path / file for file in linked)}


def refuse(raw):
    raise InputError(f"no room for {raw.stack.shape}")


@pytest.mark.parametrize("scanner", [FAN | {"beam": "cone-flat"}, None])
def test_a_job_is_refused_before_the_frames_are_read(tmp_path, monkeypatch, scanner):
    frames = 9000 * lab.transmission(np.arange(160) * 2.25).repeat(3, 1)
    for name, series in (("p", frames), ("flat", np.full_like(frames[:4], 9000))):
        for number, frame in enumerate(series):
            path = tmp_path / f"{name}_{number}.tif"
            tifffile.imwrite(path, frame.astype("u2"), compression="zlib")
    opened, open_tiff = [], frame_files.open_tiff
    monkeypatch.setattr(
        frame_files, "open_tiff", lambda path: opened.append(path.stem) or open_tiff(path)
    )
    shares = {}
    options, clock = ScanOptions(scanner=scanner, bin=2), Clock(shares.__setitem__)
    with pytest.raises(InputError, match=r"no room for \(12, 160, 32\)"):
        Scan(tmp_path, options, print, clock, refuse)
    assert opened == ["p_0", "flat_0"] and not shares
    if scanner:
        Scan(tmp_path, options, print, clock).close()
        steps = ("open files", "average flats and darks", "unpack")
        assert [shares[step] for step in steps] == [1, 1, 1]


def test_the_order_of_the_axes_is_found_from_a_few_frames(tmp_path, monkeypatch):
    frames = lab.transmission(np.arange(720) / 2) ** np.linspace(0.2, 1, lab.ROWS)[:, None]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=frames, chunks=(1, *frames.shape[1:]), compression="gzip")
    read, getitem = set(), h5py.Dataset.__getitem__

    def counted(dataset, index):
        read.update(range(720)[index[0]])
        return getitem(dataset, index)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    monkeypatch.setattr("ihqsp.runtime.estimate.layout._MANY_VALUES", 1000)
    with pytest.raises(InputError, match="no room"):
        Scan(tmp_path / "a.h5", ScanOptions(scanner=FAN), print, Clock(), refuse)
    assert not read
    with h5py.File(tmp_path / "a.h5") as file:
        first, *others = permutations(("slices", "views", "cells"))
        assert next(iter(rival_layouts(file["a"], first, others))) == ("views", "slices", "cells")
    assert 0 < len(read) < 120


def test_files_of_several_types_keep_their_values(tmp_path):
    frames = COUNTS.repeat(3, 1).astype("f4")
    frames[0] = frames[0].round()
    for number, frame in enumerate(frames):
        stored = frame if number else frame.astype("u2")
        tifffile.imwrite(tmp_path / f"{number}.tif", stored, compression="zlib")
    values = recorded(tmp_path, scanner=FAN, layout="views,slices,cells").values
    np.testing.assert_array_equal(values, frames.transpose(1, 0, 2))


@pytest.mark.parametrize("name", ["a.npz", "a.H5", "v5.mat", "packed.tiff"])
@pytest.mark.parametrize(("value", "error"), [({}, KeyError), ([], IndexError)])
def test_a_fault_of_ours_is_not_blamed_on_the_file(tmp_path, monkeypatch, name, value, error):
    WRITERS[name](tmp_path / name, STACK)
    monkeypatch.setattr("ihqsp.runtime.read.scan_file.is_numeric", lambda _: value[0])
    with pytest.raises(error):
        recorded(tmp_path / name, scanner="parallel")


@pytest.mark.parametrize("damage", ["circle", "ImageWidth", "StripOffsets", "StripByteCounts"])
def test_impossible_tiff_tags_are_refused(tmp_path, damage):
    WRITERS["packed.tiff"](path := tmp_path / "a.tif", STACK)
    with tifffile.TiffFile(path) as file:
        page = file.pages[1]
        if damage == "circle":  # the link to the next page
            place, value = page.offset + 2 + 12 * len(page.tags), page.offset
        else:  # the number of values
            place, value = page.tags[damage].offset + 4, 2
    stored = bytearray(path.read_bytes())
    struct.pack_into("<I", stored, place, value)
    path.write_bytes(stored)
    with pytest.raises(InputError, match="damaged"):
        recorded(path, scanner="parallel")
