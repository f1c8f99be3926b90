"""Checks what a wheel holds against this checkout: `python tests/check_wheel.py FILE.whl`."""

import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ["engine", "runtime", "training", "export", "calibration"]
SHIPPED_SUFFIXES = (".py", ".onnx", ".safetensors", ".toml")
LAUNCHERS = {"calibration/build.py", "export/build.py", "training/evaluate.py", "training/train.py"}


def expected_names():
    sources = (path for folder in FOLDERS for path in (ROOT / folder).rglob("*"))
    names = {str(path.relative_to(ROOT)) for path in sources if path.suffix in SHIPPED_SUFFIXES}
    names = {name for name in names if not name.startswith("engine/cmake/")}
    names |= {"runtime/models/CREDITS", "runtime/models/noise.json"}
    names |= {"py.typed", *(path.name for path in (ROOT / "src/ihqsp").glob("*.py"))}
    return {f"ihqsp/{name}" for name in names} | LAUNCHERS


def faults(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if not name.endswith("/")}
    built = {name for name in names if name.startswith(("ihqsp_native/", "ihqsp-"))}
    expected = expected_names() | {"ihqsp_native/libihqsp.so", "ihqsp_native/libihqsp_ops.so"}
    yield from (f"the wheel lacks {name}" for name in sorted(expected - names))
    yield from (f"the wheel must not hold {name}" for name in sorted(names - built - expected))


if __name__ == "__main__":
    sys.exit("\n".join(faults(sys.argv[1])) or 0)
