"""Every kernel under each tool of compute-sanitizer, in the small program that runs the plugins."""

import os
import re
import shutil
import sys

import pytest

from tests.engine.gpu.cases import OPERATORS, is_cone, small_cone
from tests.on_gpu import REHEARSED_SIZES
from tests.on_gpu.build import NATIVE, SHIM
from tests.on_gpu.checks.kernel_cases import case_for, random_cases
from tests.on_gpu.checks.programs import attempt, check_plugins
from tests.on_gpu.checks.scans import FANS, IS_SMALL

TOOLS = ("memcheck", "initcheck", "synccheck", "racecheck")
# Each kernel has several blocks along each axis. The cases stay small, as racecheck is slow.
FAN = FANS["flat"].replace(views=3, detector_cells=300, cell_mm=3, image_size=70, pixel_mm=5)
CONE = small_cone(*(13, 12) if IS_SMALL else (263, 260)).replace(views=3, slice_mm=0.1, row_mm=0.15)


def sanitized(tool, *command):
    """The exit status, the number of faults, and the first lines about them."""
    if REHEARSED_SIZES:
        sanitizer = [sys.executable, "-m", "tests.on_gpu.rehearsal"]
    else:
        sanitizer = [shutil.which("compute-sanitizer")]
        assert sanitizer[0], "there is no compute-sanitizer on PATH"
    options = [f"--tool={tool}", "--print-limit=10", "--show-backtrace=device"]
    options += ["--launch-timeout=120"] + ["--padding=256"] * (tool == "memcheck")
    environment = os.environ | {"IHQSP_UNDER_SANITIZER": "1"}
    status, output = attempt(*sanitizer, *options, *command, env=environment)
    lines = [text for line in output.splitlines() if (text := line.strip("= "))]
    start = " | ".join([line for line in lines if line != "COMPUTE-SANITIZER"][:4])
    faults = re.search(r"(?:ERROR|RACECHECK) SUMMARY: (\d+)", output)
    assert faults, f"{tool} gave no summary, and exit status {status}: {start}"
    return status, int(faults[1]), start


@pytest.mark.parametrize("beams", ["fan", "cone"])
@pytest.mark.parametrize("tool", TOOLS)
def test_it_finds_no_fault(tool, beams, tmp_path):
    def run(*command):
        status, faults, start = sanitized(tool, *command)
        assert (status, faults) == (0, 0), f"{faults} faults, exit status {status}: {start}"
        return start

    cases = []
    for name in (name for name in OPERATORS if is_cone(name) == (beams == "cone")):
        sizes = [(CONE, 1)] if is_cone(name) else [(FAN, 1), (FAN, 3 if IS_SMALL else 11)]
        own = [*random_cases(name, 5), *(case_for(name, *size) for size in sizes)]
        cases += [(name, *case) for case in own]
    check_plugins(cases, tmp_path, run)


@pytest.mark.parametrize("tool", TOOLS)
def test_it_finds_a_planted_fault(tool):
    real, shim = (NATIVE / "planted_faults", tool), (SHIM / "faulty_address", "overrun")
    _, faults, start = sanitized(tool, *shim if REHEARSED_SIZES else real)
    assert faults and "not supported" not in start, f"{tool} does not work here: {start}"
