"""Stores what a release writes and offers, for test_promises.py. Run it once for each release:

    RELEASE/.venv/bin/python tests/releases/make.py RELEASE

RELEASE is a checkout of that release, after `make setup`. Never edit what this has stored.
"""

import argparse
import inspect
import json
import operator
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
import ihqsp.torch
from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.graph import load_model
from ihqsp.training.weights import read_weights, save_weights, shipped_weights

BIN = Path(sys.executable).parent
MODULES = ["export.build", "calibration.build", "training.train", "training.evaluate"]
PAGES = ["README.md", "docs/python-api.md"]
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
CONE_LINES = ["cone.npy --slices 2:9", "cone.npy --bin 2", "cone.npy --roll 1.5"]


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
    rows = {"detector_rows": 16, "center_offset_rows": -0.5, "image_slices": 12, "slice_mm": 9}
    cone = scanner.replace(beam="cone-flat", **rows)
    scanners = {"scanner.toml": scanner, "scanner.json": listed, "cone.toml": cone}
    for name, one in scanners.items():
        one.save(name)
    fields = {name: ihqsp.Scanner.load(name).model_dump() for name in scanners}
    Path("scanner-fields.json").write_text(json.dumps(fields) + "\n")
    run("ihqsp simulate body --scanner scanner.toml --noise low-dose -o sinogram.npy")
    run("ihqsp simulate body --scanner cone.toml --noise low-dose -o cone.npy")
    Path("cone_scanner.toml").unlink()  # a copy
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
    slices_folder, volumes_folder = work / "slices", work / "volumes"
    slices_folder.mkdir(), volumes_folder.mkdir()
    for patient, phantom in enumerate(["body", "shepp-logan"]):
        run(f"ihqsp simulate {phantom} --truth {work}/truth.npy -o {work}/unused.npy")
        hu = (np.load(work / "truth.npy") / 0.02 - 1) * 1000
        np.savez(slices_folder / f"patient{patient}.npz", hu=hu[None].astype(np.int16))
        slices = np.stack([np.roll(hu[::8, ::8], shift, 1) for shift in range(12)])
        np.savez(volumes_folder / f"patient{patient}.npz", hu=slices, pixel_mm=6, slice_mm=9)
    settings = "--config config.toml --threads 1"
    for name, data, scanner in (
        ("unet", slices_folder, "--scanner scanner.toml"),
        ("unet-cone", volumes_folder, "--scanner cone.toml"),
    ):
        run(f"training.train {data} {scanner} {settings} -o {name}.safetensors")
        run(f"export.build --weights {name}.safetensors {scanner} -o {name}.onnx")
    run(f"ihqsp bundle --scanner scanner.toml --model unet.onnx -o {work}/bundle")
    shutil.copyfile(work / "bundle/manifest.json", "manifest.json")
    save_weights(Path("net-lite.safetensors"), *read_weights(shipped_weights("net-lite"))[:2])
    run("export.build --method net-lite --scanner scanner.toml -o net-lite.onnx")
    shutil.copytree(release / "training/recipes", "recipes")


def store_images(scanner, sinogram, work):
    images = {
        name: ihqsp.Reconstructor(scanner, model=name, backend="cpu")(sinogram)
        for name in ("net-lite.onnx", "unet.onnx")
    }
    cone = ihqsp.Reconstructor(ihqsp.Scanner.load("cone.toml"), model="unet-cone.onnx", warn=False)
    images["unet-cone.onnx"] = cone(np.load("cone.npy"))
    # The C API does not bind a graph again, so it also solves the slices beyond the grid.
    as_stored = CpuBackend(load_model("unet-cone.onnx"), 1)
    images["unet-cone.onnx in C"] = as_stored.run(np.load("cone.npy"))
    for scanner_file, lines in (("scanner.toml", INFER_LINES), ("cone.toml", CONE_LINES)):
        for line in (f"ihqsp-infer {one} --scanner {scanner_file} --method fbp" for one in lines):
            run(f"{line} -o {work}/image.npy")
            images[line] = np.load(work / "image.npy")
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
    if listed := re.fullmatch(r"\{(.*)\}", str(action.metavar)):
        values = listed[1].split(",")
    if not values and action.type in (None, str, Path):
        values = ["1"]
    for value in () if values else ("1", "0.5", "90,800", "auto", "8G", "uint16", "cells,views"):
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


def public_names(manual):
    """The parameters of each name that can be called, and None for the others.

    Users are given a Result or a Scan and never make one, so only what the manual names counts.
    """
    names = {}
    for name in [*ihqsp.__all__, *(f"torch.{one}" for one in ihqsp.torch.__all__)]:
        value = operator.attrgetter(name)(ihqsp)
        names[name] = None
        is_given = value in (ihqsp.InputError, ihqsp.Message, ihqsp.Result, ihqsp.Scan)
        if callable(value) and not is_given:
            names[name] = parameters_of(value)
        for member in vars(value) if inspect.isclass(value) else ():
            if is_given and not re.search(rf"\.{member}\b", manual):
                continue
            if member == "__call__" or not member.startswith(("_", "model_")):
                one = getattr(value, member)
                names[f"{name}.{member}"] = parameters_of(one) if callable(one) else None
    return names


def store_interfaces(release):
    lines = {}
    for command in ["ihqsp", "ihqsp-infer", *MODULES]:
        lines |= flag_lines(command, parser_of(command))
    save_json("flags.json", lines)
    names = public_names((release / "docs/python-api.md").read_text())
    rows = (f" {json.dumps(name)}: {json.dumps(one)}" for name, one in names.items())
    Path("signatures.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    Path("examples").mkdir()
    for page in map(Path, PAGES):
        blocks = re.findall(r"```python\n(.*?)```", (release / page).read_text(), re.DOTALL)
        Path("examples", f"{page.stem.lower()}.py").write_text("\n".join(blocks))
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
