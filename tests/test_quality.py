"""Each method's PSNR on built-in phantoms. With -rP, the figures are printed."""

import numpy as np
import pytest

from ihqsp import Reconstructor, Scanner
from tests.commands import run

FAN = {"source_to_center_mm": 600, "source_to_detector_mm": 890, "cell_mm": 3.2}
GRID = {"detector_cells": 300, "image_size": 192, "pixel_mm": 400 / 192}
CONE = Scanner(
    beam="cone-flat",
    **FAN | {"cell_mm": 9.6},
    views=36,
    detector_cells=100,
    detector_rows=40,
    image_size=64,
    image_slices=24,
    pixel_mm=400 / 64,
)
SCANS = {
    "body-mixed": ("body --noise mixed", Scanner(**FAN, **GRID, views=36)),
    "body-low-dose": ("body --noise low-dose", Scanner(beam="fan-curved", **FAN, **GRID, views=60)),
    "head": ("shepp-logan --noise mixed", Scanner(beam="parallel", cell_mm=2, **GRID, views=24)),
    "cone": ("body --noise low-dose", CONE),
}
# Each is about 0.2 dB below what is measured.
FLOORS_DB = {
    "fbp": (17.0, 19.5, 15.9, 26.3),
    "hqs-cg": (26.9, 28.8, 24.6, 30.3),
    "hqsp-cg": (27.8, 29.4, 24.3, 30.3),
    "ihqsp-cg": (28.3, 29.5, 28.9, 29.8),
    "net-lite": (29.0, 29.8, 30.9, 31.6),
    "net-fast": (29.3, 30.4, 32.1, 31.4),
    "net": (30.15, 31.0, 33.7, 32.35),
}


@pytest.fixture(scope="module", params=SCANS)
def scan(request, tmp_path_factory):
    flags, scanner = SCANS[request.param]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("scan"))
        scanner.save("scanner.json")
        assert run(f"ihqsp simulate {flags} --scanner scanner.json --truth u.npy -o f.npy") == 0
        return request.param, scanner, np.load("f.npy"), np.load("u.npy")


@pytest.mark.parametrize("method", FLOORS_DB)
def test_a_method_reaches_its_floor(method, scan):
    name, scanner, sinogram, truth = scan
    image = Reconstructor(scanner, method, backend="cpu")(sinogram)
    psnr_db = 10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2))
    print(f"{method} on {name}: {psnr_db:.2f} dB")
    floor_db = FLOORS_DB[method][list(SCANS).index(name)]
    assert psnr_db >= floor_db
    assert psnr_db <= floor_db + 0.5, "the method is better now; raise its floor"
