import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import ihqsp

ROOT = Path(__file__).parents[1]
LAYERS = ["engine", "runtime", "training", "export", "calibration", "adaptation"]
RUNTIME = [
    "messages",
    "rules",
    "registry",
    "options",
    "profiling",
    "clock",
    "progress",
    "simulate",
    "read",
    "estimate",
    "prepare",
    "checks",
    "draw",
    "scan",
    "methods",
    "streaming",
    "reconstructor",
    "write",
    "jobs",
    "result",
    "pipeline",
    "live",
    "viewer",
    "commands",
]


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.removeprefix("ihqsp.").split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.removeprefix("ihqsp.").split(".")[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    forbidden = set(LAYERS[LAYERS.index(layer) + 1 :])
    for path in (ROOT / layer).rglob("*.py"):
        is_torch_backend = layer == "engine" and path.name.startswith("torch")
        may_use_torch = is_torch_backend or layer in ("training", "export", "adaptation")
        imported = set(imported_packages(path))
        assert not forbidden & imported and (may_use_torch or "torch" not in imported), path


def modules_run_by(node):
    """Imports inside functions count too. Those for the type checker alone never run."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from modules_run_by(child)


def test_no_module_imports_itself_by_way_of_others():
    imports = {}
    for path in (path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")):
        name = ".".join(["ihqsp", *path.relative_to(ROOT).with_suffix("").parts])
        imports[name.removesuffix(".__init__")] = set(modules_run_by(ast.parse(path.read_text())))
    assert "ihqsp.runtime.jobs.cluster" in imports["ihqsp.runtime.pipeline"]  # inside a function
    graphlib.TopologicalSorter(imports).prepare()  # names the circle, if there is one


def test_the_runtimes_packages_import_one_way_and_few_modules_lie_loose():
    parts = {path.stem: path for path in (ROOT / "runtime").glob("[a-z]*") if path.stem != "models"}
    assert parts.keys() == set(RUNTIME)
    assert sum(path.is_file() for path in parts.values()) + 1 <= 12  # with __init__.py
    for place, name in enumerate(RUNTIME):
        for path in [parts[name], *parts[name].rglob("*.py")][parts[name].is_dir() :]:
            used = re.findall(
                r"(?:from|import) ihqsp\.runtime(?:\.| import )(\w+)", path.read_text()
            )
            assert set(used) <= set(RUNTIME[: place + 1]), path


def test_the_runtime_seldom_asks_whether_the_beam_is_a_cone():
    texts = (path.read_text() for path in (ROOT / "runtime").rglob("*.py"))
    assert 0 < sum(text.count("is_cone") for text in texts) <= 25


def test_a_reconstruction_loads_nothing_heavy_and_turns_telemetry_off():
    program = """
import os, sys, numpy, ihqsp
ihqsp.Reconstructor(ihqsp.Scanner(beam="parallel", views=9, detector_cells=20))(numpy.ones((9, 20)))
print({"torch", "onnx", "scipy"} & set(sys.modules), os.environ["ORT_DISABLE_TELEMETRY"])
import onnx, ihqsp.engine.onnx_schema
assert onnx.ModelProto is ihqsp.engine.onnx_schema.ModelProto
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.split() == ["set()", "1"]
    assert result.returncode == 0, result.stderr


def test_the_command_does_without_masked_arrays_which_are_slow_to_import():
    program = """
import sys, numpy, ihqsp
disc = numpy.sqrt((400 - (numpy.arange(64) - 31.5) ** 2).clip(0)) / 20
ihqsp.reconstruct(numpy.tile(disc, (30, 1)), scanner={"beam": "parallel"}, method="fbp")
print({"numpy.ma", "scipy"} & set(sys.modules))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.strip() == "set()", result.stderr


def test_the_package_and_its_metadata_agree_on_the_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert ihqsp.__version__ == project["version"]
