"""What users wrote against a release, or stored with it, still works. make.py stored the files."""

import inspect
import json
import operator
import runpy
import shutil
import subprocess
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import ihqsp
import ihqsp.torch
from ihqsp.engine.native import library_path
from ihqsp.training.config import load_config
from ihqsp.training.ops import Operators
from ihqsp.training.weights import load_weights
from tests.agreement import assert_same_image
from tests.commands import accepts, run

RELEASES = sorted(Path(__file__).parent.glob("[0-9]*"))


@pytest.fixture(autouse=True, params=RELEASES, ids=lambda folder: folder.name)
def in_a_copy_of_the_release(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))


def stored(name):
    return json.loads(Path(name).read_text())


def models():
    """Each stored model's name, with its scanner and its scan."""
    names = sorted(path.stem for path in Path().glob("*.onnx"))
    assert len(names) >= 2
    for name in names:
        scanner, scan = ("cone", "cone") if name.endswith("-cone") else ("scanner", "sinogram")
        yield name, ihqsp.Scanner.load(f"{scanner}.toml"), np.load(f"{scan}.npy")


def assert_is_the_image_of(name, image):
    with np.load("images.npz") as images:
        assert_same_image(image, images[name], name)


def assert_holds(new, old):
    """Every stored value is there, at any depth. New ones may stand beside them."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert np.array_equal(new, old)


def test_scanner_files_open_whole():
    for name, fields in stored("scanner-fields.json").items():
        assert_holds(ihqsp.Scanner.load(name).model_dump(), fields)


def test_training_configs_open_whole():
    for path in [Path("config.toml"), *Path("recipes").glob("*.toml")]:
        assert_holds(load_config(path).model_dump(), tomllib.loads(path.read_text()))


def test_exported_models_give_their_images():
    for name, scanner, scan in models():
        reconstruct = ihqsp.Reconstructor(scanner, model=f"{name}.onnx", warn=False)
        assert_is_the_image_of(f"{name}.onnx", reconstruct(scan))


def test_weights_give_their_images():
    for name, scanner, scan in models():
        model, stack = load_weights(Path(f"{name}.safetensors")), scan.reshape(-1, *scan.shape[-2:])
        with torch.no_grad():
            images = model(torch.from_numpy(stack), Operators(scanner)).numpy()
        assert_is_the_image_of(f"{name}.onnx", images.reshape(scanner.image_shape))


def test_weights_give_their_image_when_exported_again():
    assert run("export.build --weights unet.safetensors --scanner scanner.toml -o new.onnx") == 0
    assert run("ihqsp-infer sinogram.npy --scanner scanner.toml --model new.onnx -o new.npy") == 0
    assert_is_the_image_of("unet.onnx", np.load("new.npy"))


def test_a_reader_of_its_hdf5_image_and_profile_reads_ours():
    outputs = "-o new.h5 --slice-spacing 2.5 --profile new.json"
    assert run(f"ihqsp-infer sinogram.npy --scanner scanner.toml --model unet.onnx {outputs}") == 0
    with h5py.File("new.h5") as new, h5py.File("image.h5") as old:
        assert_holds(new.attrs, dict(old.attrs))
        assert_holds(new["image"].attrs, dict(old["image"].attrs))
        assert new["image"].dtype == old["image"].dtype
        assert_same_image(new["image"][()], old["image"][()])
    new, old = stored("new.json"), stored("profile.json")
    assert all(type(new[key]) is type(value) for key, value in old.items())
    assert (new["format"], new["format_version"]) == (old["format"], old["format_version"])
    assert all(event.keys() >= old["traceEvents"][0].keys() for event in new["traceEvents"])
    assert new["steps_ms"].keys() >= old["steps_ms"].keys() - {"unnamed nodes"}


def test_every_flag_is_accepted():
    assert not accepts("ihqsp-infer 1 --no-such-flag")
    commands = stored("flags.json").items()
    lines = [f"{command} {flag}" for command, flags in commands for flag in ["", *flags]]
    assert [line for line in lines if not accepts(line)] == []


def test_flags_keep_their_meaning():
    lines = [name for name in np.load("images.npz") if name.startswith("ihqsp-infer")]
    assert lines
    for number, line in enumerate(lines):
        assert run(f"{line} -o {number}.npy") == 0, line
        assert_is_the_image_of(line, np.load(f"{number}.npy"))


def test_every_call_of_a_public_name_still_fits():
    for name, parameters in stored("signatures.json").items():
        value = operator.attrgetter(name)(ihqsp)
        if parameters is None:
            continue
        signature = inspect.signature(value)
        named = [one for one in parameters if not one[1].startswith("VAR_")]
        for keyword, _, *default in named:
            assert default in ([], [repr(signature.parameters[keyword].default)]), (name, keyword)
        positional = [keyword for keyword, kind, *_ in named if kind.startswith("POSITIONAL")]
        assert list(signature.bind_partial(*positional).arguments) == positional, name
        signature.bind(**{keyword: 0 for keyword, _, *default in named if not default})


@pytest.mark.filterwarnings("ignore:the object is wider")  # one example scans a constant
def test_its_python_examples_run():
    examples = sorted(Path("examples").glob("*.py"))
    assert examples
    for example in examples:
        runpy.run_path(str(example))


def test_its_c_example_and_header_work_with_this_library():
    assert run("ihqsp bundle --scanner scanner.toml -o bundle") == 0
    folder = Path("bundle/lib").resolve()
    assert (folder / "libihqsp.so").read_bytes() == library_path("ihqsp").read_bytes()
    flags = ["-Iexamples", f"-L{folder}", f"-Wl,-rpath,{folder}", "-lihqsp", "-o", "example"]
    subprocess.run(["cc", "examples/reconstruct.c", *flags], check=True)
    if Path("manifest.json").exists():
        new, old = stored("bundle/manifest.json"), stored("manifest.json")
        assert all(type(new[key]) is type(value) for key, value in old.items())
    for name, scanner, scan in models():
        scan.tofile("in.raw")
        subprocess.run(["./example", f"{name}.onnx", "in.raw", f"{name}.raw"], check=True)
        image = np.fromfile(f"{name}.raw", np.float32)
        stored_as = f"{name}.onnx{' in C' * scanner.is_cone}"
        assert_is_the_image_of(stored_as, image.reshape(scanner.image_shape))
