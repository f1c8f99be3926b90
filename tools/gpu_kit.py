"""Gathers what `make test-gpu` needs on a GPU machine with no network.

That is two sets of headers, ASTRA, and the wheels of pydantic, pyelftools, pytest and Hypothesis.
A wheel is used only if the machine lacks that package, or has too old a one. ASTRA links cuFFT 11,
which is too large and which only its FBP calls, so the run builds an empty one.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# What a machine with PyTorch, SciPy and ONNX Runtime often lacks. Their dependencies come too.
PACKAGES = ("pydantic>=2.7", "pyelftools>=0.31", "pytest", "hypothesis")
# Without their dependencies, because cuFFT alone is far too large.
ASTRA = ("astra-toolbox>=2.5,<3", "nvidia-cuda-runtime-cu12")
HEADERS = {"onnxruntime": "onnxruntime_*.h", "tensorrt": "Nv*.h"}
# pip matches each tag exactly.
GLIBC_TAGS = ("manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 29)))


def gather_headers(kit: Path) -> None:
    """The build knows where they come from, and its checks write that down."""
    with tempfile.TemporaryDirectory() as build:
        options = ["-DIHQSP_GPU_CHECKS=ON", f"-DPython_EXECUTABLE={sys.executable}"]
        command = ["cmake", "-S", str(ROOT), "-B", build, *options]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        for runtime, pattern in HEADERS.items():
            (kit / runtime).mkdir()
            for header in Path(Path(build, f"{runtime}_include.txt").read_text()).glob(pattern):
                shutil.copyfile(header, kit / runtime / header.name)


def download(folder: Path, python: str, processor: str, *words: str) -> None:
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary", ":all:"]
    command += ["--python-version", python, "--implementation", "cp", "--dest", str(folder)]
    command += [f"--platform={tag}_{processor}" for tag in GLIBC_TAGS]
    subprocess.run([*command, *words], check=True)


def gather(kit: Path, python: str, processor: str, packages: list[str]) -> None:
    gather_headers(kit)
    download(kit / "wheels", python, processor, *packages)
    if processor == "x86_64":  # ASTRA has no other wheel for Linux
        download(kit / "astra", python, processor, "--no-deps", *ASTRA)
    (kit / "requirements.txt").write_text("\n".join(packages) + "\n")
    (kit / "made-for.txt").write_text(f"Python {python} on {processor}\n")


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("packages", nargs="*", help="further packages that the machine lacks")
    parser.add_argument("--python", default="3.12", help="the machine's version of Python")
    parser.add_argument("--processor", default="x86_64", choices=("x86_64", "aarch64"))
    args = parser.parse_intermixed_args(words)
    kit = args.folder.resolve()
    if kit.exists() and not (kit / "made-for.txt").is_file():
        sys.exit(f"error: {args.folder} exists and is no kit; remove it, or name another folder")
    if not shutil.which("cmake"):
        sys.exit("error: there is no cmake on PATH; `pip install cmake` gives one")
    kit.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=kit.parent) as scratch:
        (new := Path(scratch, "kit")).mkdir()
        try:
            gather(new, args.python, args.processor, [*PACKAGES, *args.packages])
        except subprocess.CalledProcessError:
            sys.exit("error: no kit was made; the cause is above")
        shutil.rmtree(kit, ignore_errors=True)
        new.rename(kit)
    size_mib = sum(path.stat().st_size for path in kit.rglob("*") if path.is_file()) / 2**20
    print(f"wrote {args.folder} ({size_mib:.1f} MiB); copy it with the tree, then `make test-gpu`")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
