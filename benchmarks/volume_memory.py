"""Peak memory of `ihqsp-infer` on 100 and on 1,000 slices. Fails if it grows by over 20%."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import tifffile
from numpy.typing import NDArray

from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.commands.options import count
from ihqsp.runtime.methods import METHODS
from ihqsp.runtime.simulate import scan_phantom

SLICE_COUNTS = (100, 1000)
ALLOWED_GROWTH = 0.2
ROUTES = ((".npy", ".npy"), (".h5", ".h5"), (".tif", ".tif"), (".npy", ".nii"), (".npy", ".dcm"))
INFER_AND_PRINT_PEAK = """
import sys
from ihqsp.runtime.commands.infer import main
status = main()
from ihqsp.runtime.commands.machine import peak_memory_mb
print(peak_memory_mb())
sys.exit(status)
"""


def save_stack(path: Path, sinogram: NDArray[np.float32], slices: int) -> None:
    stack = np.broadcast_to(sinogram, (slices, *sinogram.shape))
    if path.suffix == ".npy":
        np.save(path, stack)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, iter(stack), shape=stack.shape, dtype=stack.dtype)
    else:
        with h5py.File(path, "w") as file:
            file["sinograms"] = stack


def peak_mb(scanner: Scanner, method: str, route: tuple[str, str], slices: int) -> float:
    sinogram, _ = scan_phantom("shepp-logan", scanner, "mixed", np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as name:
        source, output = Path(name, f"in{route[0]}"), Path(name, f"out{route[1]}")
        geometry = Path(name, "scanner.json")
        save_stack(source, sinogram, slices)
        scanner.save(geometry)
        command = [sys.executable, "-c", INFER_AND_PRINT_PEAK, str(source), "-o", str(output)]
        command += ["--scanner", str(geometry), "--method", method]
        command += ["--water", "0.02"] if output.suffix == ".dcm" else []
        result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        sys.exit(result.stderr)
    return float(result.stdout.split()[-1])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=METHODS, default="fbp")
    parser.add_argument("--size", type=count, default=256, help="pixels along the image's side")
    args = parser.parse_args()
    scanner = Scanner.paper().replace(image_size=args.size, pixel_mm=400 / args.size)
    print(f"{args.method}, 90 views x 800 cells, {args.size} x {args.size} pixels")
    print(f"{'route':16}{'100 slices':>12}{'1,000 slices':>14}{'growth':>8}")
    growths = []
    for route in ROUTES:
        small, large = (peak_mb(scanner, args.method, route, slices) for slices in SLICE_COUNTS)
        growths.append(large / small - 1)
        print(f"{' to '.join(route):16}{small:9.1f} MB{large:11.1f} MB{growths[-1]:8.1%}")
    return int(max(growths) > ALLOWED_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
