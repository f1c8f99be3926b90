"""Makes two bundles, moves them, builds the C examples, and compares with Python."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ihqsp import Acquisition, Reconstructor, Scanner
from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.graph import load_model
from ihqsp.engine.native import thread_count
from ihqsp.runtime.commands.main import main as ihqsp
from ihqsp.runtime.simulate import scan_image, scan_phantom
from ihqsp.runtime.simulate.phantoms import body

HERE = Path(__file__).parent
DARK, FLAT = 100, 60_100
LIVE_TOLERANCE = 0.01  # relative L2. Python also checks and repairs the scan as a whole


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


def live_error(program: Sequence[object], bundles: dict[str, Path], work: Path) -> float:
    """The largest difference between the live program's images and those of an Acquisition."""
    rng, errors = np.random.default_rng(0), []
    for name, bundle in bundles.items():
        scanner, source, target = Scanner.load(HERE / name), work / "in.raw", work / f"{name}.live"
        image = body(2 * scanner.image_size)
        if scanner.is_cone:  # longer than the beam, so that both solve on the same slices
            image = np.tile(image, (8 * scanner.image_slices, 1, 1))
        line_integrals = np.moveaxis(scan_image(image, scanner, "none", rng), -2, 0)
        frames = (rng.poisson((FLAT - DARK) * np.exp(-line_integrals / 2)) + DARK).astype("<u2")
        np.stack([0 * frames[0] + DARK, 0 * frames[0] + FLAT, *frames]).tofile(source)
        words = map(str, (*program, bundle / "model.onnx", source, target))
        print(subprocess.check_output([*words], text=True).splitlines()[-1])
        with Acquisition(scanner, flat=FLAT, dark=DARK, backend="cpu") as live:
            for frame in frames:
                live.add(frame)
            expected = live.finish().image.ravel()
        found = np.fromfile(target, np.float32)
        errors.append(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    print(f"the live program's images differ from Python's by {max(errors):.1e} (relative L2)")
    return float(np.max(errors))


def check(work: Path) -> int:
    bundles, build = make_bundles(work), work / "build"
    flags = f"-DCMAKE_PREFIX_PATH={bundles['scanner.toml']}", "-DCMAKE_COMPILE_WARNING_AS_ERROR=ON"
    run("cmake", "-S", HERE, "-B", build, "--log-level=WARNING", *flags)
    run("cmake", "--build", build)
    pairs = results([build / "reconstruct"], bundles, work)
    is_equal = all(np.array_equal(*pair) for pair in pairs)
    print("the C program's images", "equal Python's, bit for bit" if is_equal else "DIFFER")
    return 0 if is_equal and live_error([build / "live"], bundles, work) < LIVE_TOLERANCE else 1


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(check(Path(folder)))
