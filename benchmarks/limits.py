"""How far each part of `net` is from the arithmetic that this machine can do."""

from collections import defaultdict
from functools import partial

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.yardstick import median_seconds, print_heading, print_row
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.reconstructor import Reconstructor
from ihqsp.training.ops import Operators
from ihqsp.training.weights import load_weights, shipped_weights

MATRIX_SIDE = 2048
FLOP_PER_SAMPLE = 4  # two weights, each multiplied and added
FRAMELET_FLOP_PER_PIXEL = 80  # 2 x 12 filters of 2 or 3 taps; Newton's steps are not counted


def _useful_flop(sinogram: Floats) -> dict[str, float]:
    """The arithmetic that the result needs, without that of finding pixels and weights."""
    scanner, model = Scanner.paper(), load_weights(shipped_weights("net"))
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        model(torch.from_numpy(sinogram)[None], Operators(scanner))
    stages, pixels = model.architecture.stages, scanner.image_size**2
    chords_mm = Projector(scanner).forward(np.ones(scanner.image_shape)).sum()
    samples = chords_mm / scanner.pixel_mm * 0.9  # a step is 1/0.9 pixels long on average
    passes = stages * (2 * model.architecture.cg_iterations + 1)
    return {
        "cg": passes * samples * FLOP_PER_SAMPLE,
        "network": counter.get_total_flops(),
        "prox": stages * pixels * FRAMELET_FLOP_PER_PIXEL,
        "fbp": scanner.views * (pixels * FLOP_PER_SAMPLE + 2 * scanner.detector_cells**2),
    }


def _seconds_by_part(reconstruct: Reconstructor, sinogram: Floats) -> dict[str, float]:
    parts: dict[str, float] = defaultdict(float)
    for step, seconds in reconstruct.profile(sinogram)[1].steps.items():
        parts[step.split("/")[-1]] += seconds
    return parts


def measure_limits(sinogram: Floats, threads: int, rounds: int) -> None:
    torch.set_num_threads(threads)
    matrix = torch.randn(MATRIX_SIDE, MATRIX_SIDE)
    product_s = median_seconds({"": partial(torch.mm, matrix, matrix)}, rounds)[""]
    limit = 2 * MATRIX_SIDE**3 / product_s
    reconstruct = Reconstructor(Scanner.paper(), threads=threads, backend="cpu")
    runs = [_seconds_by_part(reconstruct, sinogram) for _ in range(rounds + 1)][1:]
    print(f"\nA float32 matrix product reaches {limit / 1e9:.0f} GFLOP/s.")
    print_heading("part", "ms", "GFLOP", "GFLOP/s", "of the matrix product's rate")
    for part, flop in _useful_flop(sinogram).items():
        seconds = float(np.median([parts[part] for parts in runs]))
        rate = flop / seconds
        print_row(
            part,
            f"{1000 * seconds:.0f}",
            f"{flop / 1e9:.2f}",
            f"{rate / 1e9:.0f}",
            f"{rate / limit:.0%}",
        )
