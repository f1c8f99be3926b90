import re

import h5py
import numpy as np
import pytest

import ihqsp
from tests.commands import run
from tests.runtime.read.raw_scans import write_hdf5
from tests.runtime.scans import FAN, fan, sinogram_of

pytestmark = pytest.mark.usefixtures("scan_folder")
LENGTHS = {"sod": 200, "sdd": 300, "det_pixel_size": 1.5}
IRREGULAR = np.arange(48) * 7.5 + np.random.default_rng(0).uniform(-1, 1, 48)


def rows_of(printed):
    return {name: rest.split() for name, rest in re.findall(r"(?m)^  (\w+) +(.*)", printed)}


@pytest.mark.parametrize(
    ("true", "stored", "geometry", "others"),
    [
        ({"angles_deg": -IRREGULAR}, {"phi": IRREGULAR}, {"reverse": True}, {"every": 2}),
        ({"center_offset_cells": 3}, {}, {"center": "auto", "image_size": 90}, {"bin": 2}),
        ({"angles_deg": np.linspace(0, 360, 48)}, {}, {}, {}),
        ({"center_offset_cells": -4, "arc_deg": -360}, {}, {}, {"every": 3}),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_written_file_gives_the_same_image(true, stored, geometry, others):
    np.savez("a.npz", sinogram=sinogram_of(fan(views=48, **true), noise=0.002), **LENGTHS, **stored)
    flags = [f"--{k.replace('_', '-')} {v}" for k, v in (geometry | others).items()]
    assert run(f"ihqsp inspect a.npz -o a.toml {' '.join(flags).replace(' True', '')}") == 0
    first = ihqsp.reconstruct("a.npz", method="fbp", **geometry, **others)
    again = ihqsp.reconstruct("a.npz", method="fbp", scanner="a.toml", **others)
    np.testing.assert_allclose(again.image, first.image, atol=1e-6)


def test_each_value_is_printed_with_its_origin(capsys):
    np.savez("a.npz", sinogram=sinogram_of(fan()), **LENGTHS)
    assert run("ihqsp inspect a.npz --center 47.75") == 0
    rows = rows_of(capsys.readouterr().out)
    assert rows["source_to_center_mm"] == ["200", "file"]
    assert rows["center_offset_cells"] == ["0.25", "user"]
    assert rows["arc_deg"] == ["360", "default"]


def test_what_is_missing_is_named_and_the_file_works_once_it_is_filled_in(capsys, tmp_path):
    np.savez("a.npz", sinogram=sinogram_of(fan()), sod=200)
    assert run("ihqsp inspect a.npz -o a.toml") == 0
    assert "missing: source_to_detector_mm, cell_mm;" in capsys.readouterr().out
    text = (tmp_path / "a.toml").read_text()
    for name, value in FAN.items():
        text = text.replace(f"# {name} = ", f"{name} = {value}")
    (tmp_path / "a.toml").write_text(text)
    assert ihqsp.reconstruct("a.npz", scanner="a.toml", method="fbp").scanner == fan()


def test_the_geometry_is_shown_without_the_projections(capsys):
    items = {"exchange/data": h5py.ExternalLink("gone.h5", "data"), "exchange/theta": IRREGULAR}
    assert run(f"ihqsp inspect {write_hdf5('a.h5', items)}") == 0
    printed = capsys.readouterr().out
    assert rows_of(printed)["angles_deg"][-1] == "file" and "gone.h5, which is missing" in printed


@pytest.mark.parametrize(
    "flags", ["--scanner scanner.toml -o scanner.toml", "-o a.npy", "--bin 99"]
)
def test_bad_input_writes_nothing(flags, tmp_path):
    ihqsp.Scanner.load("scanner.json").save("scanner.toml")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run(f"ihqsp inspect slice.npy --scanner scanner.json -o new.toml {flags}") == 2
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
