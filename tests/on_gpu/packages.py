"""Puts in place what the kit has and this machine lacks, and writes launchers for the commands."""

import argparse
import json
import os
import shlex
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib import metadata
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from tests.on_gpu import PACKAGES, ROOT, SEARCH_PATH, WORK
from tests.on_gpu.events import report

# ASTRA links these from cuFFT 11, which is too large for the kit. Only its FBP calls them.
_CUFFT = ("cufftDestroy", "cufftExecC2R", "cufftExecR2C", "cufftPlan1d", "cufftSetStream")
_CUFFT_NOT_SUPPORTED = 16


def _pip_install(*words):
    command = [sys.executable, "-m", "pip", "install", "--isolated", "--quiet", "--no-index"]
    command += ["--disable-pip-version-check", "--no-cache-dir", *map(str, words)]
    environment = os.environ | {"PIP_CONFIG_FILE": os.devnull}
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout


def install_lacking(kit, target):
    """pip chooses them, so a package of the machine stays in use unless it is too old to work."""
    wanted = "--find-links", kit / "wheels", "--requirement", kit / "requirements.txt"
    try:
        chosen = json.loads(_pip_install("--dry-run", "--report", "-", *wanted))["install"]
    except subprocess.CalledProcessError:
        made_for = (kit / "made-for.txt").read_text().strip()
        sys.exit(f"error: the kit is for {made_for}. Make it again, with this machine's KIT_PYTHON")
    for name in (one["metadata"]["name"] for one in chosen):
        for own in metadata.distributions(name=name):
            report(note=f"this machine's {name} {own.version} is too old, so the kit's is used")
    if wheels := [url2pathname(urlparse(one["download_info"]["url"]).path) for one in chosen]:
        _pip_install("--no-deps", "--no-compile", "--target", target, *wheels)


def _build_empty_cufft(folder):
    folder.mkdir(parents=True)
    name = "libcufft.so.11"
    (folder / "versions.map").write_text(f"{name} {{ global: *; }};")
    source = "".join(f"int {one}(void) {{ return {_CUFFT_NOT_SUPPORTED}; }}\n" for one in _CUFFT)
    command = [os.environ.get("CC", "cc"), "-shared", "-fPIC", "-xc", "-", "-o", name]
    command += [f"-Wl,-soname,{name}", "-Wl,--version-script=versions.map"]
    subprocess.run(command, input=source, text=True, cwd=folder, check=True)


def unpack_astra(wheels, folder):
    """Only a link to `astra` is on the search path, so PyTorch never sees its CUDA libraries."""
    shutil.rmtree(folder, ignore_errors=True)
    for wheel in wheels:
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(folder)
    _build_empty_cufft(folder / "nvidia" / "cufft" / "lib")
    (PACKAGES / "astra").symlink_to(folder / "astra")


def write_launchers(folder):
    folder.mkdir(exist_ok=True)
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    for name, entry in scripts.items():
        module, function = entry.split(":")
        code = f"import sys, {module} as command; sys.exit(command.{function}())"
        path = f"PYTHONPATH={shlex.quote(SEARCH_PATH)}${{PYTHONPATH:+:$PYTHONPATH}}"
        python = shlex.join([sys.executable, "-P", "-c", code])
        (folder / name).write_text(f'#!/bin/sh\n{path} exec {python} "$@"\n')
        (folder / name).chmod(0o755)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kit", type=Path)
    kit = parser.parse_args().kit
    write_launchers(WORK / "bin")
    if not kit:
        return
    install_lacking(kit, PACKAGES)
    wheels = sorted(kit.glob("astra/*.whl"))
    if wheels and not any(metadata.distributions(name="astra-toolbox")):
        try:
            unpack_astra(wheels, WORK / "astra")
        except (OSError, subprocess.CalledProcessError) as error:  # only its timings are lost
            report(note=f"ASTRA was not unpacked: {error}")


if __name__ == "__main__":
    main()
