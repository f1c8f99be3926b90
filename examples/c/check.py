"""Makes a bundle, moves it, builds the C example against it, and compares with Python."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ihqsp import Reconstructor, Scanner
from ihqsp.runtime.commands.main import main as ihqsp
from ihqsp.runtime.simulate import scan_phantom

HERE = Path(__file__).parent


def run(*words: object) -> None:
    subprocess.run([str(word) for word in words], check=True)


def check(work: Path) -> int:
    scanner = Scanner.load(HERE / "scanner.toml")
    rng = np.random.default_rng(0)
    sinograms = [scan_phantom(name, scanner, "mixed", rng)[0] for name in ("body", "shepp-logan")]
    np.stack(sinograms).tofile(work / "sinograms.raw")

    if ihqsp(["bundle", "--scanner", str(HERE / "scanner.toml"), "-o", str(work / "made")]):
        return 1
    bundle, build = (work / "made").rename(work / "moved here"), work / "build"
    flags = f"-DCMAKE_PREFIX_PATH={bundle}", "-DCMAKE_COMPILE_WARNING_AS_ERROR=ON"
    run("cmake", "-S", HERE, "-B", build, "--log-level=WARNING", *flags)
    run("cmake", "--build", build)
    run(build / "reconstruct", bundle / "model.onnx", work / "sinograms.raw", work / "images.raw")

    reconstruct = Reconstructor(scanner, backend="cpu")
    expected = np.stack([reconstruct(sinogram) for sinogram in sinograms])
    is_equal = np.array_equal(np.fromfile(work / "images.raw", np.float32), expected.ravel())
    print("the C program's images", "equal Python's, bit for bit" if is_equal else "DIFFER")
    return 0 if is_equal else 1


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(check(Path(folder)))
