"""Runs works for benchmarks/release.py: one for each line of input, answered by its seconds.

It uses only the public API of release 0.1.0, so that any release's Python can run it as a script.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np

import ihqsp


def without_symmetry(scanner: ihqsp.Scanner) -> ihqsp.Scanner:
    """With uneven angles and an axis offset."""
    errors_deg = np.random.default_rng(0).uniform(-1, 1, scanner.views)
    angles_deg = tuple(scanner.view_angles_deg + errors_deg)
    return scanner.replace(angles_deg=angles_deg, center_offset_cells=3.3)


@cache
def prepare(method: str, slices: int, uneven: bool, threads: int) -> Callable[[], object]:
    scanner, sinograms = ihqsp.Scanner.paper(), np.stack([np.load(sys.argv[1])] * slices)
    if uneven:
        scanner = without_symmetry(scanner)
    if method == "pair":
        projector = ihqsp.Projector(scanner, threads)
        images = projector.adjoint(sinograms)
        return lambda: projector.adjoint(projector.forward(images))
    return partial(ihqsp.Reconstructor(scanner, method, threads=threads, backend="cpu"), sinograms)


def main() -> None:
    for line in sys.stdin:
        work = prepare(*json.loads(line))
        start_s = time.perf_counter()
        work()
        print(time.perf_counter() - start_s, flush=True)


if __name__ == "__main__":
    main()
