"""`--detail` puts back what the residual holds."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from ihqsp import InputError, Projector, Reconstructor, Scanner, SolverOptions
from ihqsp.runtime.methods._detail import BLUR_PIXELS, filtered_residual
from tests.agreement import assert_same_image
from tests.commands import run
from tests.engine.reference import ellipse_image, ellipse_sinogram, relative_error
from tests.runtime.small_cone import CONE, ROD, projections_of
from tests.small_scan import ROOT

SCANNER = Scanner(beam="parallel", views=36, detector_cells=128)
SIGMA = 0.03
BODY = 0.02 * ellipse_sinogram(SCANNER, (2, -1), (56, 48))
SCAN = (BODY + np.random.default_rng(0).normal(0, SIGMA, BODY.shape)).astype(np.float32)
# Short lines, which training never plants: their middles, and their half widths and heights.
MARKS = [((-25, 15), (4, 0.8)), ((20, 20), (0.8, 4)), ((25, -18), (4, 0.8)), ((-18, -22), (0.8, 4))]
OLD_MODEL = ROOT / "tests/releases/0.2.0/unet.onnx"


@cache
def reconstructor(method, detail=None):
    solver = SolverOptions(max_iterations=25) if method.endswith("-cg") else None
    return Reconstructor(SCANNER, method, detail=detail, solver=solver, threads=1)


@pytest.mark.parametrize(("method", "gain"), [("net", 0.1), ("net-lite", 0.1), ("ihqsp-cg", 0.02)])
def test_faint_marks_come_back(method, gain):
    marks = 0.002 * sum(ellipse_image(SCANNER, *mark) for mark in MARKS)
    marked = SCAN + 0.002 * sum(ellipse_sinogram(SCANNER, *mark) for mark in MARKS)
    bare, default = (
        np.sum(np.subtract(*reconstructor(method, detail)([marked, SCAN])) * marks)
        / np.sum(marks**2)
        for detail in (0, None)
    )
    print(f"{method} keeps {bare:.0%} and {default:.0%}")
    assert default > bare + gain


@pytest.mark.parametrize("method", ["net-fast", "hqs-cg"])
def test_the_image_is_linear_in_the_detail(method):
    bare, detail = reconstructor(method).parts(SCAN)
    np.testing.assert_array_equal(bare, reconstructor(method, 0)(SCAN))
    for amount in (None, 2.5):
        added = reconstructor(method, amount)(SCAN) - bare
        assert relative_error(added, (amount or 1) * detail) < 2e-3


@pytest.mark.parametrize("method", ["net-lite", "hqs-cg"])
def test_so_is_the_volume_of_a_long_object(method):
    scanner = CONE.replace(image_slices=8, detector_rows=14)
    solver = SolverOptions(max_iterations=3) if method == "hqs-cg" else None
    solve, scan = Reconstructor(scanner, method, solver=solver), projections_of(ROD, scanner)
    bare, detail = solve.parts(scan)
    assert bare.shape == scanner.image_shape
    assert relative_error(solve(scan) - bare, detail) < 2e-3


def put_back(residual, trust=1):
    trust = np.ones((1, 1, *BODY.shape)) * trust
    rays = filtered_residual(residual[None, None], BODY[None, None], trust, np.float32(1), np)
    return Projector(SCANNER, 1).fbp(rays[0, 0], "hann")


def test_rings_and_outliers_stay_out():
    rng, noise = np.random.default_rng(1), SCAN - BODY
    grain = put_back(noise)
    assert relative_error(put_back(noise + rng.normal(0, 2 * SIGMA, 128)), grain) < 1e-4
    noise[7, 70] += 60 * SIGMA
    assert abs(put_back(noise) - grain).max() < grain[40:90, 40:90].std()


@pytest.mark.parametrize("cells_per_pixel", [0.3, 1, 1.7, 3.5])
def test_the_blur_has_one_size_in_pixels(cells_per_pixel):
    impulse = np.zeros((1, 1, 2, 101))
    impulse[..., 50] = 1, -1
    blurred = filtered_residual(impulse, impulse, impulse * 0 + 1, cells_per_pixel, np)[0, 0, 0]
    assert blurred.sum() == pytest.approx(1)
    assert blurred @ np.arange(-50, 51) ** 2 == pytest.approx((BLUR_PIXELS * cells_per_pixel) ** 2)


def test_the_command_and_a_bundle_take_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SCANNER.save("s.json")
    np.save("scan.npy", SCAN)
    flags = "--scanner s.json --method net-fast --detail 2.5"
    assert run(f"ihqsp-infer scan.npy {flags} --no-repair -o u.npy --record r.json") == 0
    assert_same_image(np.load("u.npy"), reconstructor("net-fast", 2.5)(SCAN))
    assert json.loads(Path("r.json").read_text())["options"]["detail"] == 2.5
    assert run(f"ihqsp bundle {flags} -o out") == 0
    assert json.loads(Path("out/manifest.json").read_text())["detail"] == 2.5


def test_what_cannot_put_back_detail_says_so():
    np.testing.assert_array_equal(
        *(Reconstructor(SCANNER, model=OLD_MODEL, detail=one)(SCAN) for one in (None, 0))
    )
    with pytest.raises(InputError, match="this model cannot put back detail"):
        Reconstructor(SCANNER, model=OLD_MODEL, detail=1)
    with pytest.raises(InputError, match="fbp loses no detail"):
        Reconstructor(SCANNER, "fbp", detail=1)
    with pytest.raises(InputError, match="detail must be from 0 to 10"):
        Reconstructor(SCANNER, detail=-1)
