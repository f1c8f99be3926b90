"""Compiles this checkout with the system's nvcc, and installs GPU backends for the same CUDA.

The wheel needs none of this for `torch` or `cuda`; see docs/gpu.md.
"""

import argparse
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from importlib import invalidate_caches, metadata
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
# By the major version of CUDA.
BINDINGS = {12: "cuda-bindings>=12.8,<13", 13: "cuda-bindings>=13,<14"}
RUNTIMES = {12: "onnxruntime-gpu[cuda,cudnn]>=1.22,<1.27", 13: "onnxruntime-gpu[cuda,cudnn]>=1.27"}


class Toolkit(NamedTuple):
    folder: Path
    major: int


def find_toolkit() -> Toolkit:
    """The nvcc on PATH is often a link or a script, so nvcc itself is asked where it lives."""
    usual = [f"{os.environ.get('CUDA_HOME', '/usr/local/cuda')}/bin"]
    search = os.pathsep.join([os.environ.get("PATH", ""), *usual])
    nvcc = shutil.which(os.environ.get("CUDACXX", "nvcc"), path=search)
    if nvcc is None:
        sys.exit("error: there is no nvcc. Install the CUDA toolkit, and put its bin on PATH.")
    command = [os.path.realpath(nvcc), "--dryrun", "-E", "-x", "cu", os.devnull]
    plan = subprocess.run(command, capture_output=True, text=True).stderr
    here = re.search(r"^#\$ _HERE_=(.+)$", plan, re.MULTILINE)
    major = re.search(r"__CUDACC_VER_MAJOR__=(\d+)", plan)
    if not (here and major):
        sys.exit(f"error: {nvcc} does not work: {plan.strip()}")
    if int(major[1]) not in RUNTIMES:
        sys.exit(f"error: {nvcc} is of CUDA {major[1]}. Put that of CUDA 12 or 13 first on PATH.")
    return Toolkit(Path(here[1]).parent, int(major[1]))


def pip_install(*words: str, **environment: str) -> None:
    print("pip install", *words, flush=True)
    command = [sys.executable, "-m", "pip", "install", *words]
    subprocess.run(command, check=True, env=os.environ | environment)
    invalidate_caches()


def install_ihqsp(toolkit: Toolkit, editable: bool) -> None:
    flags = ["--config-settings=build-dir=build/native", "--editable"] if editable else []
    nvcc = str(toolkit.folder / "bin" / "nvcc")
    pip_install(*flags, str(ROOT), IHQSP_CUDA="ON", CUDACXX=nvcc)


def install_cuda(toolkit: Toolkit) -> None:
    pip_install(RUNTIMES[toolkit.major], BINDINGS[toolkit.major])
    # Both packages of ONNX Runtime write the same files, so this one must come last. The other
    # stays listed as installed; otherwise the next `pip install` would bring its files back.
    version = metadata.version("onnxruntime-gpu")
    pip_install("--force-reinstall", "--no-deps", f"onnxruntime-gpu=={version}")


def has_jetpacks_tensorrt() -> bool:
    return Path("/etc/nv_tegra_release").exists() and bool(importlib.util.find_spec("tensorrt"))


def install_pycuda(toolkit: Toolkit) -> None:
    """It is compiled here. By default it links cuRAND, and then fails to find it on import."""
    probe = [sys.executable, "-c", "import pycuda.driver"]
    if subprocess.run(probe, capture_output=True).returncode == 0:
        return
    pip_install("pytools", "platformdirs", "mako")
    pip_install(
        *("--force-reinstall", "--no-deps", "--no-cache-dir", "--use-pep517"),
        "--config-settings=--global-option=--conf:CUDA_ENABLE_CURAND=False",
        "pycuda>=2025.1",
        PATH=os.pathsep.join([str(toolkit.folder / "bin"), os.environ.get("PATH", "")]),
    )


def install_tensorrt(toolkit: Toolkit) -> None:
    tensorrt = [] if has_jetpacks_tensorrt() else [f"tensorrt-cu{toolkit.major}>=10.3"]
    pip_install(*tensorrt, BINDINGS[toolkit.major])
    install_pycuda(toolkit)


def install_torch(_: Toolkit) -> None:
    pip_install("torch>=2.9")


BACKENDS = {"tensorrt": install_tensorrt, "cuda": install_cuda, "torch": install_torch}


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backends", nargs="*", help=f"any of {', '.join(BACKENDS)}; by default all")
    parser.add_argument("--editable", action="store_true", help="install as `make setup` does")
    args = parser.parse_args(words)
    if unknown := set(args.backends) - set(BACKENDS):
        parser.error(f"there is no backend {min(unknown)}; use {', '.join(BACKENDS)}")
    toolkit = find_toolkit()
    try:
        install_ihqsp(toolkit, args.editable)
    except subprocess.CalledProcessError:
        sys.exit("error: ihqsp did not install; pip's messages are above")
    failed = []
    for backend in args.backends or BACKENDS:
        try:
            BACKENDS[backend](toolkit)
        except subprocess.CalledProcessError:  # the others may still install
            failed.append(backend)
    if failed:
        sys.exit(f"error: {' and '.join(failed)} did not install; pip's messages are above")
    print("Installed. `ihqsp info` tells whether each backend can run.")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
