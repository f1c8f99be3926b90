"""The package beside a user's own code. `make test-wheel` tries the wheel itself."""

import subprocess
import sys

import pytest

from tests.small_scan import ROOT

FOLDERS = ["engine", "runtime", "training", "export", "calibration", "adaptation"]
PROGRAM = f"""
import importlib, numpy, ihqsp, ihqsp.calibration.build, ihqsp.export.build, ihqsp.training.train
scanner = ihqsp.Scanner(beam="parallel", views=9, detector_cells=20)
assert ihqsp.Reconstructor(scanner, "fbp")(numpy.ones((9, 20))).any()
for name in {FOLDERS}:
    assert importlib.import_module(name + suffix).OWNER == "user", name
"""


def python(folder, *words):
    result = subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize(
    ("file", "suffix"), [("{}.py", ""), ("{}/__init__.py", ""), ("{}/own.py", ".own")]
)
@pytest.mark.parametrize("place", ["0", "len(sys.path)"], ids=["before ours", "after ours"])
def test_a_users_modules_neither_break_ours_nor_are_hidden(tmp_path, file, suffix, place):
    for name in FOLDERS:
        path = tmp_path / "own" / file.format(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("OWNER = 'user'\n")
    start = f"import sys; sys.path.insert({place}, 'own'); suffix = {suffix!r}"
    python(tmp_path, "-c", start + PROGRAM)


@pytest.mark.parametrize(
    "command", ["export.build", "calibration.build", "training.train", "training.evaluate"]
)
def test_the_module_commands_start_outside_and_inside_the_checkout(tmp_path, command):
    for folder in (tmp_path, ROOT):
        assert python(folder, "-m", command, "--help").startswith(f"usage: python -m {command}")
