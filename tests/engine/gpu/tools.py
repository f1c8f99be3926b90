"""The outside tools that these tests need. CI sets IHQSP_REQUIRE_GPU_TOOLS=1, so none can skip."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ihqsp.engine.backends.gpu_requirements import library_problem
from ihqsp.engine.native import library_path

ROOT = Path(__file__).parents[3]
TOOLS = Path(os.environ.get("IHQSP_GPU_TOOLS", ROOT / "build" / "gpu-tools"))


def missing(reason):
    if os.environ.get("IHQSP_REQUIRE_GPU_TOOLS") == "1":
        pytest.fail(reason)
    pytest.skip(reason)


def program(name):
    return shutil.which(name) or missing(f"needs {name} on PATH")


def package_folder(name):
    if not (TOOLS / name / "installed").is_file():
        missing(f"needs the {name} packages, which .ci/gpu-tools installs")
    return TOOLS / name


def gpu_library(backend):
    if problem := library_problem(backend):
        missing(problem)
    return library_path(f"ihqsp_{backend}")


def attempt(*command, **environment):
    """The finished process, with both of its outputs in `stdout`."""
    return subprocess.run(
        [str(word) for word in command],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        cwd=ROOT,
        env={**os.environ, **environment},
    )


def run(*command, **environment):
    process = attempt(*command, **environment)
    assert process.returncode == 0, process.stdout
    return process.stdout


def run_with_package(name, module, *arguments, may_fail=False):
    """Run one of this folder's modules in a process of its own that can import a tool package."""
    path = os.pathsep.join([str(package_folder(name)), *sys.path])
    command = sys.executable, "-m", f"tests.engine.gpu.{module}", *arguments
    return attempt(*command, PYTHONPATH=path).stdout if may_fail else run(*command, PYTHONPATH=path)


def configure(source, folder, *options, **environment):
    python = f"-DPython_EXECUTABLE={sys.executable}"
    return attempt(program("cmake"), "-S", source, "-B", folder, python, *options, **environment)
