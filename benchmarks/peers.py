"""Quality against time, beside what a researcher can run on a CPU today.

Each peer's settings are chosen on the very slice that it is scored on, which favours it.
Our times are medians of three runs. The peers, which take far longer, run once.
svmbir's time leaves out the minutes for its system matrix. ASTRA has one thread, its SIRT is
non-negative, and its CGLS stops at its best, which needs the truth.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import astra
import numpy as np
import svmbir
import torch

from benchmarks.yardstick import AstraProjector, plot_quality, print_heading, print_row
from ihqsp.engine.kernels import Attributes, Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.methods import METHODS
from ihqsp.runtime.reconstructor import Reconstructor
from ihqsp.runtime.simulate import psnr_db
from ihqsp.training.ops import Operators
from ihqsp.training.weights import load_weights, shipped_weights

Point = tuple[float, float]  # seconds, dB
SCANNER = Scanner.paper()
CGLS_ITERATIONS = [3, 6, 10, 15, 20, 30]
SIRT_ITERATIONS = [5, 10, 25, 50, 100, 200]
SVMBIR_START = {"p": 1.0, "T": 0.3, "relax_factor": 1.5}
SVMBIR_SEARCH = (
    ("snr_db", (42, 45, 48)),
    ("p", (1.1, 1.2)),
    ("T", (0.1, 1)),
    ("snr_db", (43.5, 46.5)),
)
NEAR_BEST_DB = 0.1


def _point(reconstruct: Callable[[], Floats], truth: Floats) -> Point:
    start_s = time.perf_counter()
    image = reconstruct()
    return time.perf_counter() - start_s, psnr_db(image, truth)


class _AstraOperators(Operators):
    """Eager PyTorch on ASTRA's projector. FBP and the prox stay ours, as ASTRA has neither."""

    def __init__(self) -> None:
        super().__init__(SCANNER, fused=False)
        projector = AstraProjector(SCANNER)
        self._peers = {"Project": projector.forward, "Backproject": projector.adjoint}

    def run(self, name: str, attributes: Attributes, *inputs: torch.Tensor) -> torch.Tensor:
        if name not in self._peers:
            return super().run(name, attributes, *inputs)
        return torch.from_numpy(self._peers[name](inputs[0][0, 0].numpy()))[None, None]


def _eager(sinogram: Floats, truth: Floats) -> list[Point]:
    model, ops = load_weights(shipped_weights("net")), _AstraOperators()
    with torch.no_grad():
        return [_point(lambda: model(torch.from_numpy(sinogram)[None], ops)[0].numpy(), truth)]


def _astra(
    name: str, counts: list[int], start: Floats, sinogram: Floats, truth: Floats
) -> list[Point]:
    projector = AstraProjector(SCANNER)
    rays = astra.projector.projection_geometry(projector.id)
    image_id = astra.data2d.create(
        "-vol", astra.projector.volume_geometry(projector.id), start.copy()
    )
    settings = {
        "type": name,
        "ProjectorId": projector.id,
        "ProjectionDataId": astra.data2d.create("-sino", rays, sinogram / SCANNER.pixel_mm),
        "ReconstructionDataId": image_id,
        "option": {"MinConstraint": 0} if name == "SIRT" else {},
    }
    algorithm, points, elapsed_s = astra.algorithm.create(settings), [], 0.0

    def advance(iterations: int) -> Floats:
        astra.algorithm.run(algorithm, iterations)
        return np.asarray(astra.data2d.get(image_id))

    for iterations in np.diff([0, *counts]).tolist():
        step_s, quality_db = _point(partial(advance, iterations), truth)
        elapsed_s += step_s
        points.append((elapsed_s, quality_db))
    return points


def _svmbir(start: Floats, sinogram: Floats, truth: Floats, threads: int) -> list[Point]:
    source_mm, detector_mm = SCANNER.source_to_center_mm or 1, SCANNER.source_to_detector_mm or 1
    with tempfile.TemporaryDirectory() as cache:

        def reconstruct(**options: float) -> Floats:
            # Its angles turn the other way, and start a quarter turn later.
            image = svmbir.recon(
                sinogram[:, None],
                np.pi / 2 - np.deg2rad(SCANNER.view_angles_deg),
                geometry="fan-flat",
                dist_source_detector=detector_mm,
                magnification=detector_mm / source_mm,
                delta_channel=SCANNER.cell_mm,
                delta_pixel=SCANNER.pixel_mm,
                num_rows=SCANNER.image_size,
                num_cols=SCANNER.image_size,
                roi_radius=SCANNER.image_size * SCANNER.pixel_mm,
                init_image=start[None],
                stop_threshold=0,
                num_threads=threads,
                svmbir_lib_path=cache,
                verbose=0,
                **options,
            )
            return np.asarray(image[0])

        # These runs also store its system matrix, so that the timed ones are warm.
        best = _tune(lambda options: psnr_db(reconstruct(**options, max_iterations=30), truth))
        print(f"\nsvmbir's best settings: {best}")
        return [
            _point(partial(reconstruct, **best, max_iterations=count), truth)
            for count in (1, 3, 6, 10, 20, 40, 80)
        ]


def _tune(score: Callable[[dict[str, float]], float]) -> dict[str, float]:
    """Tries the values of each of svmbir's settings in turn, and keeps the best so far."""
    best, best_db = SVMBIR_START, -np.inf
    for name, values in SVMBIR_SEARCH:
        for options in [{**best, name: value} for value in values]:
            quality_db = score(options)
            print(f"svmbir with {options}: {quality_db:.2f} dB", file=sys.stderr)
            if quality_db > best_db:
                best, best_db = options, quality_db
    return best


def measure_peers(truth: Floats, sinogram: Floats, threads: int, plot: Path) -> None:
    torch.set_num_threads(threads)
    curves = {}
    for method in METHODS:
        reconstruct = partial(
            Reconstructor(SCANNER, method, threads=threads, backend="cpu"), sinogram
        )
        curves[f"ihqsp {method}"] = [sorted(_point(reconstruct, truth) for _ in range(3))[1]]
    curves["net in eager PyTorch on ASTRA"] = _eager(sinogram, truth)
    fbp = np.maximum(Projector(SCANNER).fbp(sinogram, "hann"), 0)
    zeros = np.zeros_like(fbp)
    curves["svmbir, from FBP"] = _svmbir(fbp, sinogram, truth, threads)
    curves["ASTRA CGLS"] = _astra("CGLS", CGLS_ITERATIONS, zeros, sinogram, truth)
    curves["ASTRA SIRT"] = _astra("SIRT", SIRT_ITERATIONS, zeros, sinogram, truth)
    curves["ASTRA SIRT, from FBP"] = _astra("SIRT", SIRT_ITERATIONS, fbp, sinogram, truth)
    print(f"\nSeconds and dB of every point: {curves}", file=sys.stderr)
    _print_table(curves)
    plot_quality(curves, "One slice of 512², 90 views", plot)


def _print_table(curves: dict[str, list[Point]]) -> None:
    print_heading("reconstructor", "best PSNR, dB", f"seconds to within {NEAR_BEST_DB} dB of it")
    for name, points in curves.items():
        best_db = max(quality_db for _, quality_db in points)
        near = next(point for point in points if point[1] >= best_db - NEAR_BEST_DB)
        is_rising = len(points) > 1 and near == points[-1]
        print_row(
            name, f"{best_db:.2f}" + (", still rising" if is_rising else ""), f"{near[0]:.2f}"
        )
