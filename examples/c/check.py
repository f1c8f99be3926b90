"""Makes two bundles, moves them, builds the C example, and compares with Python."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ihqsp import Reconstructor, Scanner
from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.graph import load_model
from ihqsp.engine.native import thread_count
from ihqsp.runtime.commands.main import main as ihqsp
from ihqsp.runtime.simulate import scan_phantom

HERE = Path(__file__).parent


def run(*words: object) -> None:
    subprocess.run([str(word) for word in words], check=True)


def python_images(scanner: Scanner, bundle: Path, sinograms: list[np.ndarray]) -> np.ndarray:
    if scanner.is_cone:  # a Reconstructor would choose its extra slices from the data
        reconstruct = CpuBackend(load_model(bundle / "model.onnx"), thread_count(None)).run
    else:
        reconstruct = Reconstructor(scanner, backend="cpu")
    return np.stack([reconstruct(sinogram) for sinogram in sinograms])


def make_bundles(work: Path) -> dict[str, Path]:
    bundles = {}
    for name in ("scanner.toml", "cone.toml"):
        if status := ihqsp(["bundle", "--scanner", str(HERE / name), "-o", str(work / "made")]):
            sys.exit(status)
        bundles[name] = (work / "made").rename(work / f"moved {name}")
    return bundles


def results(
    program: Sequence[object], bundles: dict[str, Path], work: Path
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each bundle, the program's images and Python's."""
    rng = np.random.default_rng(0)
    for name, bundle in bundles.items():
        scanner, source, target = Scanner.load(HERE / name), work / "in.raw", work / f"{name}.raw"
        scans = [scan_phantom(kind, scanner, "mixed", rng)[0] for kind in ("body", "shepp-logan")]
        np.stack(scans).tofile(source)
        run(*program, bundle / "model.onnx", source, target)
        yield np.fromfile(target, np.float32), python_images(scanner, bundle, scans).ravel()


def check(work: Path) -> int:
    bundles, build = make_bundles(work), work / "build"
    flags = f"-DCMAKE_PREFIX_PATH={bundles['scanner.toml']}", "-DCMAKE_COMPILE_WARNING_AS_ERROR=ON"
    run("cmake", "-S", HERE, "-B", build, "--log-level=WARNING", *flags)
    run("cmake", "--build", build)
    pairs = results([build / "reconstruct"], bundles, work)
    is_equal = all(np.array_equal(*pair) for pair in pairs)
    print("the C program's images", "equal Python's, bit for bit" if is_equal else "DIFFER")
    return 0 if is_equal else 1


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(check(Path(folder)))
