import json
import re
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image

from ihqsp.engine import graph
from ihqsp.runtime.jobs import workers
from ihqsp.runtime.methods import METHODS, model_path
from ihqsp.runtime.options import SolverOptions
from ihqsp.runtime.reconstructor import Reconstructor
from tests.small_scan import (
    INPUTS,
    SCANNER,
    arguments,
    disc_sinogram,
    disc_stack,
    disc_value,
    infer,
    names_in,
    run_python,
)

pytestmark = pytest.mark.usefixtures("scan_folder")

LIST_MODULES = """
import atexit
atexit.register(lambda: print(*sys.modules))
from ihqsp.runtime.commands.{} import main
sys.exit(main())
"""


@pytest.fixture
def loads(spy):
    """The scanners for which a model was loaded."""
    return spy(workers, "load_reconstructor", lambda scanner, options: scanner)


@pytest.mark.parametrize("method", METHODS)
def test_the_image_lands_beside_the_input_with_the_true_value(method, capsys):
    assert infer("slice.npy", "--method", method, "--backend", "cpu") == 0
    image = np.load("slice_image.npy")
    assert (image.shape, image.dtype) == ((48, 48), np.float32)
    assert disc_value(image) == pytest.approx(0.02, rel=0.02)
    printed = capsys.readouterr()
    line = rf"wrote slice_image.npy: .* {method} on cpu, [\d.]+ s, data residual [\d.]+%\n"
    assert re.fullmatch(line, printed.out)
    assert "warning" not in printed.err


def test_solver_flags_reach_the_solver():
    flags = "--p 0.5 --alpha 0.2 --beta 0.3 --lambda 0.001 --gamma 0.4 --tolerance 1e-6"
    assert infer("slice.npy", "--method", "ihqsp-cg", *flags.split(), "--max-iterations", 3) == 0
    solver = SolverOptions(
        p=0.5, alpha=0.2, beta=0.3, lam=0.001, gamma=0.4, tolerance=1e-6, max_iterations=3
    )
    expected = Reconstructor(SCANNER, "ihqsp-cg", threads=1, solver=solver)(disc_sinogram())
    np.testing.assert_array_equal(np.load("slice_image.npy"), expected)


def test_a_stack_of_one_stays_a_stack():
    np.save("one.npy", disc_stack(1))
    assert infer("one.npy") == 0
    assert np.load("one_image.npy").shape == (1, 48, 48)


def test_a_png_and_a_report_are_drawn():
    assert infer("slice.npy", "-o", "a.png", "--window", 0, 0.04, "--report", "report.png") == 0
    assert disc_value(np.asarray(Image.open("a.png"))) == pytest.approx(127.5, abs=3)
    assert Image.open("report.png").width > 48


def test_a_stack_becomes_a_dicom_series_in_hounsfield_units():
    flags = ("--format", "dicom", "--water", 0.02, "--slice-spacing", 2.5)
    assert infer("stack.npy", "-o", "series", *flags) == 0
    assert len(names_in("series")) == 27
    third = pydicom.dcmread("series/slice_0002.dcm")
    assert disc_value(third.pixel_array) == pytest.approx(500, abs=20)
    assert (third.PixelSpacing, third.ImagePositionPatient[2]) == ([0.5, 0.5], -5)


@pytest.mark.parametrize(("water", "warned"), [(0.02, False), (0.2, True)])
def test_water_given_per_cm_is_questioned(water, warned, capsys):
    assert infer("slice.npy", "--water", water) == 0
    assert ("per cm" in capsys.readouterr().err) == warned


@pytest.mark.parametrize(("slices", "spacing_mm"), [("::3", 1.5), ("4,4", 0.5)])
def test_an_assumed_slice_spacing_follows_the_chosen_slices_and_is_announced(
    slices, spacing_mm, capsys
):
    assert infer("stack.npy", "-o", "a.nii", "--slices", slices) == 0
    assert nibabel.load("a.nii").header.get_zooms() == (0.5, 0.5, spacing_mm)
    assert f"{spacing_mm} mm is assumed. Set it with --slice-spacing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing.npy", "no such file"),
        ("slice.npy -o slice.npy", "overwrite the input"),
        ("slice.npy --profile scanner.json", "overwrite the input"),
        ("--profile slice.npy stack.npy", "End slice.npy in .json"),
        ("slice.npy -o nowhere/a.npy", "no folder"),
        ("slice.npy --report nowhere/a.png", "no folder"),
        ("slice.npy --profile nowhere/a.json", "no folder"),
        ("slice.npy -o a.png --report a.png", "both be written"),
        ("slice.npy slice.npy", "both be written"),
        ("slice.npy stack.npy -o a.npy", "need a folder"),
        ("slice.npy -o a.jpg", "which format"),
        ("slice.npy -o a.npy --format png", "--format"),
        ("slice.npy -o a.npy --bits 16", "--bits is for TIFF"),
        ("slice.npy --water -1", "attenuation per mm"),
        ("slice.npy --water 1e-42", "attenuation per mm"),
        ("slice.npy --window 0 1", "--window is for PNG"),
        ("slice.npy -o a.png --window 1 0", "larger"),
    ],
)
def test_a_bad_target_is_refused_before_any_work(words, cause, loads, capsys):
    assert infer(*words.split()) == 2
    assert cause in capsys.readouterr().err
    assert (names_in(), loads) == (INPUTS, [])
    np.testing.assert_array_equal(np.load("slice.npy"), disc_sinogram())


@pytest.mark.parametrize(
    "words",
    ["--threads 0", "--strength nan", "--water x", "--center inf", "--meth fbp"],
)
def test_a_bad_flag_exits_with_2(words):
    with pytest.raises(SystemExit, match="2"):
        infer("slice.npy", *words.split())


@pytest.mark.parametrize("shape", [(48, 64), (20, 48, 64)])
def test_data_that_are_all_nan_leave_no_file(shape):
    np.save("slice.npy", np.full(shape, np.nan))
    assert infer("slice.npy") == 2
    assert names_in() == INPUTS


def test_a_corrupt_model_leaves_no_file(capsys):
    assert infer("stack.npy", "--method", "net", "--model", "slice.npy") == 2
    assert "slice.npy" in capsys.readouterr().err
    assert names_in() == INPUTS


def test_a_newer_model_leaves_no_file(capsys):
    model = graph.load_model(model_path("net"))
    graph.set_metadata(model, {graph.VERSION_KEY: str(graph.FORMAT_VERSION + 1)})
    Path("newer.onnx").write_bytes(model.SerializeToString())
    assert infer("stack.npy", "--method", "net", "--model", "newer.onnx") == 2
    assert "upgrade ihqsp" in capsys.readouterr().err
    assert names_in() == ["newer.onnx", *INPUTS]


def test_a_wide_slice_is_reported_once_and_not_as_a_python_warning(capsys, recwarn):
    stack = np.stack([disc_sinogram()] * 19)
    stack[5] = 0.04 * np.sqrt(np.maximum(30**2 - (np.arange(64) - 31.5) ** 2, 0))  # is not probed
    np.save("wide.npy", stack)
    assert infer("wide.npy", "--method", "hqs-cg", "--max-iterations", 1) == 0
    assert capsys.readouterr().err.count("in 1 slice the object is wider") == 1
    assert not [one for one in recwarn if one.category is UserWarning]


def test_several_inputs_share_one_model_and_outlive_a_bad_one(loads, capsys):
    Path("empty.npy").touch()
    assert infer("slice.npy", "empty.npy", "stack.npy", "-o", "out/") == 2
    assert names_in("out") == ["slice_image.npy", "stack_image.npy"]
    assert len(loads) == 1
    assert "1 of 3 inputs failed" in capsys.readouterr().err


def test_a_wrong_geometry_is_warned_of_even_if_the_stacks_ends_are_air(capsys):
    stack = np.zeros((20, 48, 64), np.float32)
    stack[5] = np.roll(disc_sinogram(), 5, axis=1)
    np.save("stack.npy", stack)
    assert infer("stack.npy", "--method", "ihqsp-cg") == 0
    printed = capsys.readouterr()
    assert "warning:" in printed.err
    assert "(slice 5)" in printed.out


@pytest.mark.parametrize(
    ("source", "method", "steps"),
    [
        ("stack.npy", "fbp", {"fbp"}),
        ("slice.npy", "net", {"fbp", "stage1/prox", "stage1/network", "stage6/cg"}),
    ],
)
def test_the_profiles_parts_add_up_and_the_image_is_unchanged(source, method, steps, capsys):
    assert infer(source, "--method", method, "-o", "plain.npy") == 0
    assert infer(source, "--method", method, "-o", "timed.npy", "--profile", "trace.json") == 0
    np.testing.assert_array_equal(np.load("timed.npy"), np.load("plain.npy"))
    trace = json.loads(Path("trace.json").read_text())
    assert {"read", "prepare", "load", "write", *steps} <= set(trace["steps_ms"])
    rows = re.findall(r"^(\S.*?) +([\d.]+) +[\d.]+%$", capsys.readouterr().out, re.MULTILINE)
    *parts, total = (float(milliseconds) for _, milliseconds in rows)
    assert sum(parts) == pytest.approx(total, abs=0.005 * len(rows))
    end_us = max(event["ts"] + event["dur"] for event in trace["traceEvents"])
    assert total == pytest.approx(end_us / 1000, abs=0.01)


@pytest.mark.parametrize("command", ["infer", "main"])
def test_help_imports_nothing_heavy(command):
    result = run_python(LIST_MODULES.format(command), "--help")
    assert result.returncode == 0 and "usage:" in result.stdout
    assert not {"numpy", "pydantic", "onnxruntime"} & set(result.stdout.split())


def test_a_plain_run_imports_only_what_it_needs():
    result = run_python(LIST_MODULES.format("infer"), *arguments("slice.npy", "--method", "net"))
    assert result.returncode == 0, result.stderr
    heavy = "torch scipy h5py matplotlib tqdm PIL nibabel pydicom tifffile distributed"
    assert not set(heavy.split()) & set(result.stdout.split())
    assert not re.search(r"runtime\.(profiling|jobs\.(cluster|ledger|report))", result.stdout)
