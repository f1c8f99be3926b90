"""Faults that each library reads past, and that would change the image."""

import mrcfile
import numpy as np
import pytest
from PIL import Image

from ihqsp.engine.errors import InputError
from tests.runtime.read.raw_scans import recorded
from tests.runtime.read.writers import write_dicom_series
from tests.runtime.scans import PARALLEL

FRAMES = np.full((6, 5, 8), 200, "u2")
PLAIN = {"scanner": PARALLEL, "layout": "views,slices,cells"}


@pytest.mark.parametrize("odd", [0, 3])
def test_pictures_of_8_and_16_bits_are_not_mixed(tmp_path, odd):
    for view, frame in enumerate(FRAMES):
        Image.fromarray(frame.astype("u1") if view == odd else frame).save(tmp_path / f"{view}.png")
    with pytest.raises(InputError, match="has 16 bits"):
        recorded(tmp_path, **PLAIN)


def test_an_empty_dicom_file_with_no_suffix_is_not_passed_over(tmp_path):
    folder = write_dicom_series(tmp_path, FRAMES, {"GantryAngle": 30.0 * np.arange(6)})
    for number, path in enumerate(list(folder.iterdir())):
        path.rename(folder / f"view{number}")
    (folder / "README").write_text("A scan")
    assert recorded(folder, **PLAIN).scanner.views == 6
    (folder / "view3").write_bytes(b"")
    with pytest.raises(InputError, match=r"view3.*damaged"):
        recorded(folder, **PLAIN)


def test_an_mrc_header_that_claims_too_little_gets_a_warning(tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", FRAMES) as file:
        file.header.nx = 7
    scan = recorded(tmp_path / "a.mrc", angles=30.0 * np.arange(6), **PLAIN)
    assert "60 bytes more" in scan.said
