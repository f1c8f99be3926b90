import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner

FAN = {"source_to_center_mm": 600, "source_to_detector_mm": 900, "cell_mm": 1.5}
SMALL = {**FAN, "views": 8, "detector_cells": 100}


@st.composite
def scanners(draw):
    fields = {
        **SMALL,
        "beam": draw(st.sampled_from(["fan-flat", "fan-curved", "parallel"])),
        "cell_mm": draw(st.floats(1e-5, 2)),
        "center_offset_cells": draw(st.floats(-20, 20)),
        "start_deg": draw(st.floats(-360, 360)),
    }
    if draw(st.booleans()):
        fields |= {"start_deg": 0, "angles_deg": np.arange(8) * draw(st.floats(1, 50))}
    return Scanner(**fields)


def test_defaults_are_filled_in():
    scanner = Scanner(**SMALL)
    assert (scanner.image_size, scanner.pixel_mm, scanner.arc_deg) == (100, 1.0, 360)
    parallel = Scanner(beam="parallel", views=4, detector_cells=10)
    assert parallel.view_angles_deg.tolist() == [0, 45, 90, 135]


@given(scanner=scanners(), suffix=st.sampled_from([".json", ".TOML"]))
def test_round_trips(tmp_path_factory, scanner, suffix):
    path = tmp_path_factory.mktemp("scanner") / f"saved{suffix}"
    scanner.save(path)
    assert Scanner.load(path) == scanner
    assert Scanner(**scanner.model_dump()) == scanner
    assert Scanner.model_validate_json(scanner.model_dump_json()) == scanner
    assert hash(pickle.loads(pickle.dumps(scanner))) == hash(scanner)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cel_mm": 1}, "did you mean 'cell_mm'"),
        ({"SOD": 1}, "did you mean 'source_to_center_mm'"),
        ({"source_to_centre_mm": 1}, "did you mean 'source_to_center_mm'"),
        ({"angles_deg": [0, 10, np.nan, 30, 40, 50, 60, 70]}, "angle 2 is nan"),
        ({"angles_deg": np.arange(7) * 20}, "7 angles for 8 views"),
        ({"angles_deg": np.linspace(0, 2 * np.pi, 8)}, "radians"),
        ({"angles_deg": np.zeros(8)}, "the same"),
        ({"arc_deg": -np.pi}, "radians"),
        ({"arc_deg": 0}, "arc_deg is 0"),
        ({"views": None}, "views is missing"),
        ({"views": True}, "cannot be true"),
        ({"cell_mm": None}, "a fan beam needs cell_mm"),
        ({"cell_mm": 1500}, "mixed units"),
        ({"pixel_mm": 0.001}, "mixed units"),
        ({"source_to_detector_mm": 0.9}, "mixed units"),
        ({"source_to_center_mm": 60, "pixel_mm": 1}, "source is inside the image"),
        ({"image_size": 100_000}, "limit of 8192"),
        ({"detector_cells": 10_000, "cell_mm": 0.01}, "limit is 8192"),
        ({"views": 10**9}, "limit of 16384"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(InputError, match=message):
        Scanner(**SMALL | change)


def test_replace_checks_again_and_follows_new_angles():
    scanner = Scanner.paper().replace(angles_deg=np.array([0, 50, 100], np.float32))
    assert (scanner.views, scanner.image_size) == (3, 512)
    with pytest.raises(InputError, match="no effect"):
        scanner.replace(arc_deg=180)
    with pytest.raises(InputError, match="source is inside"):
        scanner.replace(image_size=4096)
    assert scanner.replace(image_size=4096, pixel_mm=0.1).image_shape == (4096, 4096)


TOML = "".join(f"{name} = {value}\n" for name, value in SMALL.items())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps(SMALL),
        "// ours\n" + json.dumps(SMALL).replace("}", ",}"),
        json.dumps(SMALL | {"cell_mm": "1,5", "beam": "Fan_Flat"}),
        "# Gerät\r\n\r\n" + TOML.replace("\n", "\r\n"),
        "[scanner]\n" + TOML.replace("1.5", "1,5 # mm"),
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "scanner.txt").write_bytes(text.encode(encoding))
    assert Scanner.load(tmp_path / "scanner.txt") == Scanner(**SMALL)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ('{"views": 8', "not valid JSON"),
        ("views: 8", "not valid TOML"),
        ('{"views": 8, "views": 9}', "twice"),
        ("format_version = 4\n" + TOML, "newer"),
        (TOML.replace("900", "1,200"), "could be 1.200 or 1200"),
        (TOML.replace("900", '"90 cm"'), "no unit"),
    ],
)
def test_bad_files_are_named(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml.*{message}"):
        Scanner.load(tmp_path / "bad.toml")
