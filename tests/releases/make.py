"""Stores what a release writes and offers, for test_promises.py. Run it once for each release:

    RELEASE/.venv/bin/python tests/releases/make.py RELEASE

RELEASE is a checkout of that release, after `make setup`. Never edit what this has stored.
"""

import argparse
import inspect
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np

import ihqsp

BIN = Path(sys.executable).parent
MODULES = ["export.build", "calibration.build", "training.train", "training.evaluate"]
PAGES = ["README.md", "docs/python-api.md", "docs/profiling.md"]
CONFIG = """\
format_version = 1
seed = 3
validation_scans = 1

[architecture]
network = "unet"
widths = [4, 6, 8, 8]
stages = 2
last_lead = 0.75

[[phases]]
kind = "patches"
steps = 40
learning_rate = 0.01
patch_size = 32
buffered_scans = 4

[[phases]]
kind = "end-to-end"
steps = 2
"""
# The flags whose meaning can be held to an image. Each line also gets -o.
INFER_LINES = [
    "sinogram.npy --every 2 --image-size 30 --threads 1 --backend cpu",
    "sinogram.npy --reverse --center 30.5 --line-integrals",
    "sinogram.npy --water 0.02",
    "arrays.npz --key turned --layout cells,slices,views --slices 1",
    "sinogram.raw --shape 24,64 --dtype >f4 --header-bytes 12",
    "sinogram.csv --decimal comma",
    "counts.npy --flat flat.npy --dark dark.npy",
]


def run(line):
    name, *words = shlex.split(line)
    program = [sys.executable, "-m", name] if name in MODULES else [BIN / name]
    subprocess.run([*program, *words], check=True)


def save_json(name, value):
    Path(name).write_text(json.dumps(value, indent=1) + "\n")


def store_scan():
    scanner = ihqsp.Scanner(
        source_to_center_mm=600,
        source_to_detector_mm=890,
        views=24,
        start_deg=10,
        detector_cells=64,
        cell_mm=14,
        center_offset_cells=0.75,
        image_size=40,
        pixel_mm=10,
    )
    listed = scanner.replace(beam="fan-curved", angles_deg=np.arange(24) ** 1.1 * 11)
    scanners = {"scanner.toml": scanner, "scanner.json": listed}
    for name, one in scanners.items():
        one.save(name)
    fields = {name: ihqsp.Scanner.load(name).model_dump() for name in scanners}
    Path("scanner-fields.json").write_text(json.dumps(fields) + "\n")
    run("ihqsp simulate body --scanner scanner.toml --noise low-dose -o sinogram.npy")
    sinogram = np.load("sinogram.npy")
    np.savez_compressed("arrays.npz", turned=np.stack([sinogram.T * 0, sinogram.T], 1), other=[1])
    Path("sinogram.raw").write_bytes(bytes(12) + sinogram.astype(">f4").tobytes())
    rows = (";".join(f"{value:.3f}" for value in row).replace(".", ",") for row in sinogram)
    Path("sinogram.csv").write_text("\n".join(rows) + "\n")
    flat = np.linspace(50000, 60000, 64)[None]
    for name, counts in {
        "flat": flat,
        "dark": 0 * flat,
        "counts": flat / np.exp(sinogram / 2),
    }.items():
        np.save(f"{name}.npy", (counts + 100).astype(np.uint16))
    return scanner, sinogram


def store_models(release, work):
    Path("config.toml").write_text(CONFIG)
    for patient, phantom in enumerate(["body", "shepp-logan"]):
        run(f"ihqsp simulate {phantom} --truth {work}/truth.npy -o {work}/unused.npy")
        hu = (np.load(work / "truth.npy") / 0.02 - 1) * 1000
        np.savez(work / f"patient{patient}.npz", hu=hu[None].astype(np.int16))
    run(f"training.train {work} --config config.toml --scanner scanner.toml -o unet.safetensors")
    run("export.build --weights unet.safetensors --scanner scanner.toml -o unet.onnx")
    shutil.copyfile(release / "training/shipped/net-lite.safetensors", "net-lite.safetensors")
    run("export.build --method net-lite --scanner scanner.toml -o net-lite.onnx")
    shutil.copytree(release / "training/recipes", "recipes")


def store_images(scanner, sinogram, work):
    images = {
        name: ihqsp.Reconstructor(scanner, model=name, backend="cpu")(sinogram)
        for name in ("net-lite.onnx", "unet.onnx")
    }
    fbp = "--scanner scanner.toml --method fbp"
    for line in INFER_LINES:
        run(f"ihqsp-infer {line} {fbp} -o {work}/image.npy")
        images[f"ihqsp-infer {line} {fbp}"] = np.load(work / "image.npy")
    np.savez_compressed("images.npz", **images)
    outputs = "-o image.h5 --slice-spacing 2.5 --profile profile.json"
    run(f"ihqsp-infer sinogram.npy --scanner scanner.toml --model unet.onnx {outputs}")


def parser_of(command):
    """The parser that a command builds."""
    found = []

    def stop(parser, *_):
        found.append(parser)
        sys.exit()

    stops = {"parse_args": stop, "parse_intermixed_args": stop}
    with mock.patch.multiple(argparse.ArgumentParser, **stops), suppress(SystemExit):
        if command in MODULES:
            runpy.run_module(command, run_name="__main__")
        else:
            runpy.run_path(str(BIN / command), run_name="__main__")
    return found[0]


def values_of(action):
    """Each choice of a flag, or else what its type takes among some likely values."""
    if action.nargs == 0:
        return [""]
    values = [str(choice) for choice in action.choices or ()]
    if not values and action.type in (None, str, Path):
        values = ["1"]
    for value in () if values else ("1", "0.5", "90,800", "auto"):
        with suppress(ValueError, argparse.ArgumentTypeError):
            action.type(value)
            values.append(value)
    assert values, action
    return [f" {value}" * (2 if action.nargs in (2, "+") else 1) for value in values]


def flag_lines(command, parser):
    """The shortest line of each command, with every flag that can follow it."""
    flags, lines = [], {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                lines |= flag_lines(f"{command} {name}", child)
        elif not isinstance(action, argparse._HelpAction):
            names = action.option_strings or [""]
            own = [f"{name}{value}".strip() for name in names for value in values_of(action)]
            if action.required:
                command += f" {own[0]}"
            flags += own if action.option_strings or not action.required else []
    return lines or {command: flags}


def parameters_of(function):
    return [
        [one.name, one.kind.name, *([] if one.default is one.empty else [repr(one.default)])]
        for one in inspect.signature(function).parameters.values()
    ]


def public_names():
    """The parameters of each name that can be called, and None for the others."""
    names = {}
    for name in ihqsp.__all__:
        value = getattr(ihqsp, name)
        names[name] = None
        if callable(value) and value is not ihqsp.InputError:
            names[name] = parameters_of(value)
        for member in vars(value) if inspect.isclass(value) else ():
            if member == "__call__" or not member.startswith(("_", "model_")):
                one = getattr(value, member)
                names[f"{name}.{member}"] = parameters_of(one) if callable(one) else None
    return names


def store_interfaces(release):
    lines = {}
    for command in ["ihqsp", "ihqsp-infer", *MODULES]:
        lines |= flag_lines(command, parser_of(command))
    save_json("flags.json", lines)
    rows = (f" {json.dumps(name)}: {json.dumps(one)}" for name, one in public_names().items())
    Path("signatures.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    Path("examples").mkdir()
    for page in map(Path, PAGES):
        block = re.findall(r"```python\n(.*?)```", (release / page).read_text(), re.DOTALL)[0]
        Path("examples", f"{page.stem.lower()}.py").write_text(block)
    for source in ("examples/c/reconstruct.c", "engine/capi/ihqsp.h"):
        shutil.copyfile(release / source, Path("examples", Path(source).name))


if __name__ == "__main__":
    checkout = Path(sys.argv[1]).resolve()
    folder = Path(__file__).resolve().parent / ihqsp.__version__
    folder.mkdir()
    os.chdir(folder)
    with tempfile.TemporaryDirectory() as scratch:
        store_interfaces(checkout)
        scan = store_scan()
        store_models(checkout, Path(scratch))
        store_images(*scan, Path(scratch))
