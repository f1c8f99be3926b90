"""What a box loses against the whole solve, and the cost of a large panel's slice or volume.

python -m benchmarks.region loss
python -m benchmarks.region cost --size 2000
python -m benchmarks.region whole --size 512 --views 120
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import ihqsp
from ihqsp.runtime.jobs import budget
from ihqsp.runtime.simulate import psnr_db, scan_phantom
from ihqsp.runtime.simulate.cone_phantoms import body
from ihqsp.runtime.simulate.ellipsoids import project

HEIGHTS = (0.5, 0.65, 0.85)  # shares of the slices


def panel(size: int, views: int) -> ihqsp.Scanner:
    """A square panel that sees a cube of 400 mm from 1,000 mm away."""
    return ihqsp.Scanner(
        beam="cone-flat",
        source_to_center_mm=1000,
        source_to_detector_mm=1500,
        views=views,
        detector_cells=size,
        detector_rows=size,
        cell_mm=640 / size,
        pixel_mm=400 / size,
        slice_mm=400 / size,
    )


def loss(size: int, views: int, method: str) -> None:
    """The boxes get the share of the volume that they have with 2000 pixels."""
    scanner = panel(size, views)
    projections, truth = scan_phantom("body", scanner, "low-dose", np.random.default_rng(0))
    options: dict[str, Any] = {"scanner": scanner, "method": method}
    whole = ihqsp.reconstruct(projections, memory="20G", **options).image
    narrow = f"{size // 2}:{3 * size // 4},{3 * size // 8}:{5 * size // 8}"
    print("slice,region,whole_db,box_db")
    with (
        mock.patch.multiple(budget, _SMALL_SLAB_VOXELS=0, MOST_BOX_VOXELS=8 * size**2),
        mock.patch.multiple(
            "ihqsp.runtime.jobs.region", _COARSE_VOXELS=3 * size**2, _MOST_WORK=np.inf
        ),
    ):
        for number in (round(share * size) for share in HEIGHTS):
            for region in (":,:", narrow):
                result = ihqsp.reconstruct(projections, slices=number, region=region, **options)
                at = np.ix_(result.region.rows, result.region.columns)
                gain_db = 20 * np.log10(truth.max() / truth[number][at].max())
                scores = [psnr_db(x, truth[number][at]) for x in (whole[number][at], result.image)]
                print(number, f'"{region}"', *np.round(gain_db + np.array(scores), 1), sep=",")


def cost(size: int, views: int, method: str, folder: Path, is_whole: bool) -> None:
    scanner, scan = panel(size, views), folder / f"scan-{size}-{views}.npy"
    scanner.save(folder / "scanner.json")
    if not scan.exists():
        rng, counts = np.random.default_rng(0), np.empty((views, size, size), np.uint16)
        for frame, angle in zip(counts, scanner.view_angles_deg, strict=True):
            line_integrals = project(body(), scanner.replace(angles_deg=[angle]), 1)[:, 0]
            frame[:] = rng.poisson(5e4 * np.exp(-line_integrals / 2))
        np.save(scan, counts)
    command = [str(Path(sys.executable).with_name("ihqsp-infer")), str(scan), "--flat", "5e4"]
    command += ["--scanner", str(folder / "scanner.json"), "--method", method]
    print("slices,seconds,core_s,peak_gb")
    for slices in [":"] if is_whole else [str(round(share * size)) for share in HEIGHTS]:
        output = folder / ("volume.npy" if is_whole else f"slice-{slices}.png")
        flags = ["--slices", slices] * (not is_whole) + ["-o", str(output)]
        start_s = time.monotonic()
        _, status, usage = os.wait4(subprocess.Popen(command + flags, stdout=sys.stderr).pid, 0)
        if status:
            raise SystemExit("the command failed")
        seconds, core_s = time.monotonic() - start_s, usage.ru_utime + usage.ru_stime
        print(f"{slices},{seconds:.1f},{core_s:.1f},{usage.ru_maxrss * 1024e-9:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("loss", "cost", "whole"))
    parser.add_argument("--size", type=int, default=320)
    parser.add_argument("--views", type=int, default=60)
    parser.add_argument("--method", default="net-fast")
    parser.add_argument("--folder", type=Path, help="keeps the scan and the pictures")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.part == "loss":
        return loss(args.size, args.views, args.method)
    with tempfile.TemporaryDirectory() as folder:
        cost(args.size, args.views, args.method, args.folder or Path(folder), args.part == "whole")


if __name__ == "__main__":
    main()
