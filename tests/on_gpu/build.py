"""Builds the libraries and the checks' programs with plain CMake, for one kind of GPU."""

import argparse
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.on_gpu import REHEARSED_SIZES, ROOT, SITE, WORK
from tests.on_gpu.events import report

SOURCE, NATIVE, SHIM = WORK / "source", WORK / "native", WORK / "shim"
PROGRAMS = ("run_plugin", "planted_faults")
LIBRARIES = ("ihqsp_ops", "ihqsp_cuda", "ihqsp_tensorrt")
_SOURCES = ("CMakeLists.txt", "pyproject.toml", "engine", "tests/engine/gpu", "tests/on_gpu/native")
_HEADERS = ("onnxruntime", "tensorrt")


def files_under(root, names):
    paths = (path for name in names for path in (root / name, *(root / name).rglob("*")))
    return sorted(path for path in paths if path.is_file() and "__pycache__" not in path.parts)


def mirror(root, names, copy):
    """A tree that was copied to this machine has arbitrary dates. These follow the contents."""
    sources = {copy / path.relative_to(root): path for path in files_under(root, names)}
    for stale in set(files_under(copy, names)) - sources.keys():
        stale.unlink()
    for target, source in sources.items():
        if not target.is_file() or target.read_bytes() != source.read_bytes():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)


def cmake(*words):
    print("cmake", *words, flush=True)
    subprocess.run(["cmake", *map(str, words)], check=True)


def configure(folder, *options):
    is_new = not (folder / "CMakeCache.txt").exists()
    generator = ["-G", "Ninja"] if is_new and shutil.which("ninja") else []
    cmake("-S", SOURCE, "-B", folder, *generator, f"-DPython_EXECUTABLE={sys.executable}", *options)


def build(folder, *targets):
    jobs = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL") or len(os.sched_getaffinity(0))
    cmake("--build", folder, "--parallel", jobs, "--target", *targets)


def _compiler_versions():
    for language, name in (("CXX", "c++"), ("CUDA", "nvcc")):
        for path in NATIVE.glob(f"CMakeFiles/*/CMake{language}Compiler.cmake"):
            yield name, re.search(rf'{language}_COMPILER_VERSION "(.*)"', path.read_text())[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capability", help="such as 90")
    parser.add_argument("--kit", type=Path)
    args = parser.parse_args()
    if not shutil.which("cmake"):
        sys.exit("error: there is no cmake on PATH")
    mirror(ROOT, _SOURCES, SOURCE)
    if args.kit:
        mirror(args.kit, _HEADERS, SOURCE)
    headers = [f"-D{name.upper()}_ROOT={SOURCE / name if args.kit else ''}" for name in _HEADERS]
    options = [
        "-DIHQSP_CUDA=ON",
        f"-DCMAKE_CUDA_ARCHITECTURES={args.capability}-real",
        "-DCMAKE_CUDA_FLAGS=-lineinfo",  # for compute-sanitizer's reports; the code is the same
        f"-DCMAKE_PROJECT_ihqsp_INCLUDE={SOURCE}/tests/on_gpu/native/targets.cmake",
    ]
    configure(NATIVE, *headers, *options)
    report(versions=dict(_compiler_versions()))
    for program in PROGRAMS:  # so that no old one runs in the place of one that does not build
        (NATIVE / program).unlink(missing_ok=True)
    try:
        build(NATIVE, *LIBRARIES, *PROGRAMS)
    except subprocess.CalledProcessError:
        build(NATIVE, *LIBRARIES)  # which are enough for most parts
        report(note=f"{' or '.join(PROGRAMS)} did not build; see the log")
    shutil.rmtree(SITE, ignore_errors=True)
    (installed := SITE / "ihqsp_native").mkdir(parents=True)
    for name in ("cuda-version.txt", *(f"lib{library}.so" for library in LIBRARIES)):
        shutil.copy(NATIVE / name, installed)
    if REHEARSED_SIZES:
        configure(SHIM, *headers, "-DIHQSP_GPU_CHECKS=ON", "-DCMAKE_BUILD_TYPE=Plain")
        build(SHIM, "shim_cuda", "run_plugin_address", "faulty_address")


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError:
        sys.exit(1)  # the compiler has said why
