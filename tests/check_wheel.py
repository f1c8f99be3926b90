"""Tries an installed wheel as a user with no compiler would: `python check_wheel.py FILE.whl`."""

import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from check_wheel_gpu import gpu_faults
from elftools.elf.elffile import ELFFile

from ihqsp.engine.backends.linked_libraries import outside_libraries

ROOT = Path(__file__).absolute().parents[1]
BIN = Path(sys.executable).parent
FOLDERS = ["engine", "runtime", "training", "export", "calibration", "adaptation"]
SHIPPED_SUFFIXES = (".py", ".onnx", ".safetensors", ".toml", ".html", ".css", ".js")
LAUNCHERS = {"calibration/build.py", "export/build.py", "training/evaluate.py", "training/train.py"}
# The newest symbol versions that RHEL 8 has.
OLD_SYSTEM = {"GLIBC": (2, 28), "GLIBCXX": (3, 4, 25), "CXXABI": (1, 3, 11), "GCC": (7, 0, 0)}
LIBRARIES = ("libihqsp.so", "libihqsp_ops.so", "libihqsp_cuda.so", "libihqsp_tensorrt.so")
LEAST_PSNR_DB = 35  # FBP has about 23


def expected_names():
    sources = (path for folder in FOLDERS for path in (ROOT / folder).rglob("*"))
    names = {str(path.relative_to(ROOT)) for path in sources if path.suffix in SHIPPED_SUFFIXES}
    names = {name for name in names if not name.startswith("engine/cmake/")}
    names |= {"runtime/models/CREDITS", "runtime/models/noise.json"}
    names |= {f"training/shipped/noise-revision-{revision}.json" for revision in (2, 3)}
    names |= {"py.typed", *(path.name for path in (ROOT / "src/ihqsp").glob("*.py"))}
    return {f"ihqsp/{name}" for name in names} | LAUNCHERS


def content_faults(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if not name.endswith("/")}
    built = {name for name in names if name.startswith(("ihqsp_native/", "ihqsp-"))}
    expected = expected_names() | {f"ihqsp_native/{name}" for name in LIBRARIES}
    yield from (f"the wheel lacks {name}" for name in sorted(expected - names))
    yield from (f"the wheel must not hold {name}" for name in sorted(names - built - expected))


def run(folder, *words):
    """With only the environment's own programs on PATH."""
    settings = {"env": {"PATH": str(BIN)}, "stdout": subprocess.PIPE, "text": True}
    return subprocess.run(words, cwd=folder, check=True, **settings).stdout


def job_faults(folder):
    run(folder, "ihqsp", "simulate", "-o", "sinogram.npy", "--truth", "truth.npy")
    run(folder, "ihqsp-infer", "sinogram.npy", "-o", "image.npy")
    image, truth = np.load(folder / "image.npy"), np.load(folder / "truth.npy")
    psnr_db = 10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2))
    if not psnr_db > LEAST_PSNR_DB:
        yield f"the image has only {psnr_db:.1f} dB"
    flags = Path("/proc/cpuinfo").read_text().split()
    widest = "avx512" if "avx512vl" in flags else "avx2" if "avx2" in flags else "portable"
    if widest not in run(folder, "ihqsp", "info").split():
        yield f"the kernels do not use {widest}"
    for launcher in LAUNCHERS:
        for place in (folder, ROOT):
            run(place, "python", "-m", launcher.removesuffix(".py").replace("/", "."), "--help")


def needed_versions(library):
    with library.open("rb") as file:
        for section in ELFFile(file).iter_sections("SHT_GNU_verneed"):
            yield from (one.name for _, needs in section.iter_versions() for one in needs)


def bundle_faults(folder):
    run(folder, "ihqsp", "bundle", "--scanner", ROOT / "examples/c/scanner.toml", "-o", "bundle")
    libraries = list((folder / "bundle/lib").glob("*.so*"))
    for name in sorted({*LIBRARIES} - {library.name for library in libraries}):
        yield f"the bundle lacks {name}"
    for library in libraries:
        for version in needed_versions(library):
            family, _, number = version.partition("_")
            parts = tuple(map(int, re.findall(r"\d+", number)))
            if not parts or parts > OLD_SYSTEM.get(family, ()):
                yield f"the bundle's {library.name} needs {version}"
    for name in outside_libraries(libraries):
        if not re.match(r"ld-linux|lib(c|m|dl|rt|pthread|gcc_s|stdc\+\+)\.", name):
            yield f"the bundle needs {name}"


if __name__ == "__main__":
    faults = list(content_faults(sys.argv[1]))
    if not faults:  # the rest would only stumble over a missing file
        with tempfile.TemporaryDirectory() as work:
            faults = [*job_faults(Path(work)), *bundle_faults(Path(work)), *gpu_faults()]
    sys.exit("\n".join(faults) or 0)
