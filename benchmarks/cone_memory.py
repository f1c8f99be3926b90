"""Peak memory and quality of `ihqsp-infer` on a cone beam, whole and in slabs.

Fails if a peak passes its limit, or if slabs lose over 0.2 dB.
"""

import argparse
import math
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.volume_memory import INFER_AND_PRINT_PEAK
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.commands.options import SMALL_CONE, count
from ihqsp.runtime.jobs.memory import MB, default_peak_bytes
from ihqsp.runtime.methods import METHODS
from ihqsp.runtime.simulate import psnr_db, scan_phantom

ALLOWED_LOSS_DB = 0.2
ABOVE_LEAST = 1.1  # the thinnest slabs would take many times as long


def scanner_of(size: int) -> Scanner:
    """The scanner of `--cone`, with finer voxels, cells and rows."""
    zoom = size / Scanner(**SMALL_CONE).image_size
    fields = Scanner(**SMALL_CONE).model_dump()
    for name in ("detector_cells", "detector_rows", "image_size", "image_slices"):
        fields[name] = round(fields[name] * zoom)
    for name in ("cell_mm", "row_mm", "pixel_mm", "slice_mm"):
        fields[name] /= zoom
    return Scanner(**fields)


def infer(folder: str, *flags: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-c", INFER_AND_PRINT_PEAK, "scan.npy", "--scanner", "scanner.json"]
    command += ["-o", "volume.npy", *flags]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=METHODS, default="net")
    parser.add_argument("--size", type=count, default=256, help="pixels along the image's side")
    parser.add_argument("flags", nargs="*", help="after --: passed on to ihqsp-infer")
    args = parser.parse_args()
    scanner, flags = scanner_of(args.size), ["--method", args.method, *args.flags]
    projections, truth = scan_phantom("body", scanner, "low-dose", np.random.default_rng(0))
    print(f"{args.method}: {truth.shape} voxels, {projections.shape} rays")
    print(f"{'limit':>10}{'slabs':>7}{'peak':>10}{'PSNR':>10}")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "scan.npy"), projections)
        scanner.save(Path(folder, "scanner.json"))

        def measure(limit_mb: int, *memory: str) -> tuple[float, float]:
            if (run := infer(folder, *flags, *memory)).returncode:
                sys.exit(run.stderr)
            slabs, *_ = *re.findall(r"in (\d+) slabs", run.stderr), 1
            peak_mb = float(run.stdout.split()[-1])
            quality_db = psnr_db(np.load(Path(folder, "volume.npy")), truth)
            print(f"{limit_mb:7} MB{slabs:>7}{peak_mb:7.0f} MB{quality_db:7.2f} dB", flush=True)
            return (peak_mb if peak_mb <= limit_mb else math.inf), quality_db

        whole_mb, whole_db = measure(default_peak_bytes(truth.size, projections.size) // MB)
        refusal = infer(folder, *flags, "--memory", "1M").stderr
        limit_mb = round(ABOVE_LEAST * int(re.findall(r"needs (\d+) MB", refusal)[0]))
        slabs_mb, slabs_db = measure(limit_mb, "--memory", f"{limit_mb}M")
    return int(math.isinf(whole_mb + slabs_mb) or slabs_db < whole_db - ALLOWED_LOSS_DB)


if __name__ == "__main__":
    sys.exit(main())
