"""`ihqsp.reconstruct` and `ihqsp.open_scan`."""

import argparse
import pickle
import shutil
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile

import ihqsp
from ihqsp.runtime.commands.options import add_flags
from ihqsp.runtime.options import Options
from tests.runtime.scans import FAN, fan, image_of, parallel, sinogram_of, stack_of
from tests.small_scan import (
    INPUTS,
    SCANNER,
    disc_sinogram,
    disc_stack,
    disc_value,
    disk_full_after,
    infer,
    names_in,
)

pytestmark = pytest.mark.usefixtures("scan_folder")


def reconstruct(data, **options):
    return ihqsp.reconstruct(data, **{"scanner": SCANNER, "method": "fbp", "threads": 1} | options)


@pytest.mark.parametrize("scanner", [SCANNER, SCANNER.model_dump(), "scanner.json"])
@pytest.mark.parametrize("data", ["slice.npy", disc_sinogram(), disc_sinogram().tolist()])
def test_python_gives_the_commands_image_and_messages(data, scanner, capsys):
    result = reconstruct(data, scanner=scanner, center="auto", every=2)
    assert (names_in(), capsys.readouterr()) == (INPUTS, ("", ""))
    assert infer("slice.npy", "--center", "auto", "--every", 2) == 0
    printed = capsys.readouterr()
    np.testing.assert_array_equal(result.image, np.load("slice_image.npy"))
    assert result.messages == printed.err.splitlines() != []
    assert f"data residual {result.residual:.2%}" in printed.out
    assert result.scanner.views == 24


def test_every_flag_is_a_keyword():
    parser = argparse.ArgumentParser(add_help=False)
    add_flags(parser, Options)
    keywords = {a.option_strings[-1][2:].replace("-", "_"): a.default for a in parser._actions}
    assert {"lambda", "output", "remove_rings", "scheduler"} < {*keywords}
    assert Options.from_keywords(keywords) == Options()


@pytest.mark.parametrize("given", [{"lambda_": 0.01}, {"solver": ihqsp.SolverOptions(lam=0.01)}])
def test_solver_options_reach_the_solver(given):
    result = reconstruct("slice.npy", method="hqs-cg", max_iterations=2, **given)
    solver = ihqsp.SolverOptions(lam=0.01, max_iterations=2)
    expected = ihqsp.Reconstructor(SCANNER, "hqs-cg", threads=1, solver=solver)(disc_sinogram())
    np.testing.assert_array_equal(result.image, expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"centre": 3}, "'centre'.*did you mean center"),
        ({"center": True}, "center must be"),
        ({"every": 1.5}, "every must be"),
        ({"reverse": "no"}, "True or False"),
        ({"method": "sirt"}, "net, net-fast, net-lite"),
        ({"window": 3}, "two numbers"),
        ({"slices": []}, "slices must be"),
        ({"slices": 1}, "out of range"),
        ({"scanner": 3}, "a Scanner"),
        ({"scanner": {"cel_mm": 1}}, "cel_mm"),
        ({"flat": np.ones(5)}, "64 cells"),
        ({"key": "a"}, "not for an array"),
        ({"resume": True}, "output"),
        ({"p": 0.5}, "no solver options"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(ihqsp.InputError, match=cause):
        reconstruct(disc_sinogram(), **options)


@pytest.mark.parametrize(
    "data", [None, {}, [], [[1, 2], [3]], np.ones((48, 64), complex), np.ones(64), "missing.npy"]
)
def test_what_is_no_scan_is_refused(data):
    with pytest.raises(ihqsp.InputError):
        reconstruct(data)


@pytest.mark.parametrize(
    ("slices", "numbers"),
    [(3, 3), ([3], [3]), ([-1], [26]), (slice(2, 9, 3), [2, 5, 8]), (np.array([4, 1]), [4, 1])],
)
def test_slices_are_chosen_as_in_numpy(slices, numbers):
    values = disc_value(reconstruct(disc_stack(27), slices=slices).image)
    assert values.shape == np.shape(numbers)
    np.testing.assert_allclose(values, 0.01 * (np.array(numbers) + 1), rtol=0.02)


def test_flats_and_darks_may_be_arrays():
    flat, dark = np.linspace(900, 1100, 64), np.full((3, 64), 50)
    counts = 50 + (flat - 50) * np.exp(-disc_sinogram())
    image = reconstruct(counts, flat=flat, dark=dark).image
    np.testing.assert_allclose(image, reconstruct("slice.npy").image, atol=1e-6)


@pytest.mark.parametrize("wrap", [lambda one: one, lambda one: [one], list])
def test_a_masked_value_is_a_missing_reading(wrap):
    sinogram = disc_sinogram()
    sinogram[5, 35] = 1000
    result = reconstruct(wrap(np.ma.masked_greater(sinogram, 999)))
    np.testing.assert_allclose(result.image.squeeze(), reconstruct("slice.npy").image, atol=1e-4)
    assert any("repaired 1 " in message for message in result.messages)


def test_tensors_work():
    torch = pytest.importorskip("torch")
    tensor = torch.from_numpy(disc_sinogram()).bfloat16().requires_grad_()
    assert disc_value(reconstruct(tensor).image) == pytest.approx(0.02, rel=0.02)


def test_a_warning_is_data_and_also_points_at_the_caller():
    stack = disc_stack(3)
    stack[1] = np.nan
    with pytest.warns(UserWarning, match="^slice 1 is unusable") as caught:
        result = reconstruct(stack)
    assert [one.filename for one in caught] == [__file__]
    assert [m for m in result.messages if m.is_warning] == [f"warning: {caught[0].message}"]
    assert result.blank_slices == [1]


def test_a_result_saves_as_the_command_writes_and_pickles():
    result = pickle.loads(pickle.dumps(reconstruct("stack.npy", water=0.02)))
    assert result.save("a.nii", slice_spacing=2) == Path("a.nii")
    assert infer("stack.npy", "-o", "b.nii", "--water", 0.02, "--slice-spacing", 2) == 0
    assert Path("a.nii").read_bytes() == Path("b.nii").read_bytes()
    assert nibabel.load("a.nii").header.get_zooms() == (0.5, 0.5, 2)
    with pytest.raises(ihqsp.InputError, match="overwrite the input"):
        result.save("stack.npy")


@pytest.mark.parametrize(("data", "stem"), [("slice.npy", "slice"), (disc_sinogram(), "array")])
def test_a_result_saved_to_a_folder_is_named_after_its_scan(data, stem):
    saved = reconstruct(data, scanner="scanner.json").save("out/", format="png")
    assert saved == Path(f"out/{stem}_image.png") and saved.is_file()


@pytest.mark.parametrize(("name", "load"), [("a.npy", np.load), ("a.tif", tifffile.imread)])
def test_a_job_on_an_array_resumes_and_keeps_its_image(name, load):
    with disk_full_after(170_000), pytest.raises(ihqsp.InputError, match="cannot write"):
        reconstruct(disc_stack(27), output=name)
    result = reconstruct(disc_stack(27), output=name, resume=True, report="r.png", profile="p.json")
    assert "resuming after 16 of 27 slices" in result.messages
    assert names_in() == [name, "p.json", "r.png", *INPUTS]
    assert result.profile.steps["fbp"] > 0
    np.testing.assert_array_equal(result.image, load(name))
    np.testing.assert_array_equal(result.image, reconstruct("stack.npy").image)


def test_a_scan_is_indexed_like_an_array():
    stack = stack_of(fan(), 6)
    with ihqsp.open_scan(stack, scanner=FAN | {"views": 36}, every=2) as scan:
        assert len(scan) == 6
        for index in (2, -1, np.int64(0), slice(None, None, -2), slice(3, 3)):
            np.testing.assert_array_equal(scan[index], stack[index, ::2])
        np.testing.assert_array_equal(list(scan), stack[:, ::2])
        with pytest.raises(IndexError):
            scan[6]
    with pytest.raises(ihqsp.InputError, match="closed"):
        scan[0]


def test_a_truncated_scan_gives_the_right_image_through_a_reconstructor():
    scanner = fan(views=60, detector_cells=48)
    sinogram = sinogram_of(scanner, noise=0.003)
    with ihqsp.open_scan(sinogram, scanner=scanner) as scan, warnings.catch_warnings():
        warnings.simplefilter("error")
        reconstructor = ihqsp.Reconstructor(scan.scanner, threads=1)
        image, exact = (scan.crop(reconstructor(scan[0], w)) for w in (None, scan.weights(0)))
    np.testing.assert_array_equal(exact, reconstruct(sinogram, scanner=scanner, method="net").image)
    truth = image_of(scanner)
    errors = np.abs([image, exact] - truth)[:, 10:-10, 10:-10]
    assert errors.mean((1, 2)).max() < 0.15 * truth.mean()


def test_a_new_module_is_a_new_format(tmp_path, monkeypatch):
    from ihqsp.runtime import registry
    from ihqsp.runtime.read import formats

    folder = shutil.copytree(*formats.__path__, tmp_path / "runtime/read/formats")
    (folder / "disc_maker.py").write_text(
        "from ihqsp.runtime.read.scan_file import ScanFile\n"
        "from tests.small_scan import disc_sinogram\n"
        "recognises = lambda path, head: head == b'DISC'\n"
        "read = lambda request: ScanFile(disc_sinogram())\n"
    )
    monkeypatch.setattr(formats, "__path__", [str(folder)])
    monkeypatch.setattr(registry, "_ROOT", tmp_path / "runtime")
    monkeypatch.setattr(formats, "READERS", registry.Registry("read/formats"))
    Path("scan.disc").write_bytes(b"DISC")
    assert disc_value(reconstruct("scan.disc").image) == pytest.approx(0.02, rel=0.02)


def test_a_missing_path_or_an_odd_index_is_named(tmp_path):
    options = {"scanner": {"beam": "parallel"}}
    sinogram = sinogram_of(parallel())
    result = ihqsp.reconstruct(sinogram, method="fbp", output=tmp_path / "a.npy", **options)
    with pytest.raises(ihqsp.InputError, match="needs a path"):
        result.save(None, water=0.02)
    with (
        ihqsp.open_scan(sinogram, **options) as scan,
        pytest.raises(ihqsp.InputError, match="index"),
    ):
        scan[0, 1]
