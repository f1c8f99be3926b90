"""Orbits that are no circle: the projectors' speed, the images' quality, and a helix's memory."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cone import case
from benchmarks.cone_memory import infer
from benchmarks.yardstick import median_seconds, print_heading, print_row
from ihqsp import Projector, Scanner, reconstruct
from ihqsp.engine.geometry.orbit import orbit_of
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.commands.options import count
from ihqsp.runtime.simulate import psnr_db, scan_phantom

METHODS = ("fbp", "ihqsp-cg", "net")
SMALL = case.zoomed(case.SCANNER, 0.5)


def helix(circle: Scanner, turns: int, rows: int) -> Scanner:
    """With a pitch of 1, so each voxel is seen by about as many views as in the circle."""
    feed_mm = rows * circle.row_mm / circle.magnification
    return circle.replace(
        views=circle.views * turns,
        arc_deg=360 * turns,
        detector_rows=rows,
        feed_mm_per_turn=feed_mm,
    )


def wobbling(circle: Scanner) -> Scanner:
    """In each view, the source and the detector are about 4 mm off along each axis."""
    vectors = orbit_of(circle).vectors.copy()
    vectors[:, :2] += np.random.default_rng(0).normal(0, 4, (circle.views, 2, 3))
    return circle.replace(view_vectors=vectors)


def _pair(projector: Projector, volume: Floats) -> Floats:
    return projector.adjoint(projector.forward(volume))


def speed(threads: int) -> None:
    from benchmarks.cone import rtk

    circle = case.SCANNER.replace(detector_rows=192, image_slices=192)
    scanners = {"circle": circle}
    scanners |= {f"helix, {192 // k} rows": helix(circle, k, 192 // k) for k in (2, 3, 6, 12)}
    scanners |= {"wobbling": wobbling(circle), "tilted by 15°": circle.replace(tilt_deg=15)}
    volume = case.load_truth(None, circle)
    works: dict[str, Callable[[], object]] = {
        name: partial(_pair, Projector(scanner, threads), volume)
        for name, scanner in scanners.items()
    }
    rtk.use_threads(threads)
    peer = rtk.Rtk(circle)
    image = peer.volume(volume)
    works["RTK's Joseph pair"] = lambda: peer.adjoint(peer.forward(image))
    times = median_seconds(works, 5)
    print_heading("orbit", "pair, s", "times the circle's", "times as fast as RTK")
    for name, time_s in times.items():
        ratios = time_s / times["circle"], times["RTK's Joseph pair"] / time_s
        print_row(name, f"{time_s:.3f}", f"{ratios[0]:.2f}", f"{ratios[1]:.1f}")


def quality(threads: int) -> None:
    heights_mm = np.repeat([-40, 40], SMALL.views)
    scanners = {
        "circle": SMALL,
        "wobbling": wobbling(SMALL),
        "helix": helix(SMALL, 4, 16),
        "stacked": SMALL.replace(views=120, arc_deg=720, detector_rows=40, heights_mm=heights_mm),
        "tilted by 15°": SMALL.replace(tilt_deg=15, detector_rows=120),
    }
    print_heading("orbit", *METHODS)
    for name, scanner in scanners.items():
        scan, truth = scan_phantom("body", scanner, "low-dose", np.random.default_rng(0))
        runs = (reconstruct(scan, scanner=scanner, method=m, threads=threads) for m in METHODS)
        print_row(name, *(f"{psnr_db(run.image, truth):.2f}" for run in runs))


def memory(threads: int) -> None:
    print_heading("turns", "slices", "volume and projections, MB", "peak, MB")
    for turns in (32, 64, 128):
        scanner = helix(SMALL, turns, 16).replace(image_slices=None)
        scan, truth = scan_phantom("body", scanner, "low-dose", np.random.default_rng(0))
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "scan.npy"), scan)
            scanner.save(Path(folder, "scanner.json"))
            if (run := infer(folder, "--method", "net-fast", "--threads", str(threads))).returncode:
                sys.exit(run.stderr)
        peak_mb = float(run.stdout.split()[-1])
        print_row(turns, len(truth), f"{(scan.nbytes + truth.nbytes) / 1e6:.0f}", f"{peak_mb:.0f}")


PARTS = {part.__name__: part for part in (speed, quality, memory)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--threads", type=count, default=2)
    args = parser.parse_args()
    for name in args.parts:
        PARTS[name](args.threads)


if __name__ == "__main__":
    main()
