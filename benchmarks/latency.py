"""Our projector and methods against ASTRA's projector, on the paper's scanner with 90 views."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.timed_worker import without_symmetry
from benchmarks.yardstick import AstraProjector, median_seconds, print_heading, print_row
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.methods import METHODS
from ihqsp.runtime.pipeline import open_scan
from ihqsp.runtime.reconstructor import Reconstructor
from ihqsp.runtime.simulate import psnr_db

ASTRA = "ASTRA `line_fanflat` pair: T"
APART = "`net`, a slice to each thread, per slice"
STACKED_PAIR = "pair, per slice in a stack"
STACKED_NET = "`net`, per slice in a stack"
STACK = 8


def _pair(projector: Projector | AstraProjector, image: Floats) -> None:
    projector.adjoint(projector.forward(image))


def _apart(reconstructors: list[Reconstructor], sinogram: Floats) -> None:
    """Threads that share no work, whose gain is what the machine's cores have to give."""
    with ThreadPoolExecutor(len(reconstructors)) as pool:
        list(pool.map(lambda reconstruct: reconstruct(sinogram), reconstructors))


def _slices_per_call(work: str, threads: int) -> int:
    return {STACKED_PAIR: STACK, STACKED_NET: STACK, APART: threads}.get(work, 1)


def _scanners() -> dict[str, Scanner]:
    paper = Scanner.paper()
    same_grid = {"views": 90, "detector_cells": 800, "image_size": 512}
    return {
        "pair": paper,
        "pair, uneven angles and axis offset": without_symmetry(paper),
        "pair, 89 views": Scanner.paper(89),
        "pair, curved fan": paper.replace(beam="fan-curved"),
        "pair, parallel": Scanner(beam="parallel", **same_grid),
    }


def measure_latency(truth: Floats, sinogram: Floats, threads: int, rounds: int) -> None:
    paper = Scanner.paper()
    images, sinograms = np.stack([truth] * STACK), np.stack([sinogram] * STACK)

    def works(count: int) -> dict[str, Callable[[], object]]:
        net = Reconstructor(paper, threads=count, backend="cpu")
        lite = Reconstructor(paper, "net-lite", threads=count, backend="cpu")
        singles = [Reconstructor(paper, threads=1, backend="cpu") for _ in range(count)]
        command = [Path(sys.executable).with_name("ihqsp-infer")]
        whole = [*command, source, "--threads", str(count), "--backend", "cpu"]
        run = partial(subprocess.run, check=True, capture_output=True)
        return {
            **{
                name: partial(_pair, Projector(one, count), truth)
                for name, one in _scanners().items()
            },
            STACKED_PAIR: partial(_pair, Projector(paper, count), images),
            "preparation of a clean slice": partial(scan.prepare, range(1)),
            "`fbp`": partial(Reconstructor(paper, "fbp", threads=count), sinogram),
            "`net-lite`": partial(lite, sinogram),
            "`net`": partial(net, sinogram),
            APART: partial(_apart, singles, sinogram),
            STACKED_NET: partial(net, sinograms),
            "`ihqsp-infer`, the whole process": partial(run, whole),
            "`ihqsp-infer --help`": partial(run, [*command, "--help"]),
        }

    with tempfile.TemporaryDirectory() as folder, open_scan(sinogram, scanner=paper) as scan:
        source = Path(folder, "sinogram.npy")
        np.save(source, sinogram)
        by_count = {count: works(count) for count in {threads, 1}}
        # A work's two thread counts run back to back, so that drift stays out of their ratio.
        flat = {
            f"{count}{name}": by_count[count][name] for name in by_count[1] for count in by_count
        }
        times = median_seconds(
            {ASTRA: partial(_pair, AstraProjector(paper), truth), **flat}, rounds
        )

    print_heading(
        "work", f"{threads} threads, ms", "in T", "1 thread, ms", "in T", "gain from threads"
    )
    print_row(ASTRA, "", "", f"{1000 * times[ASTRA]:.0f}", "1 T", "")
    for name in by_count[1]:
        many_s, one_s = (times[f"{n}{name}"] / _slices_per_call(name, n) for n in (threads, 1))
        cells = [
            text
            for s in (many_s, one_s)
            for text in (f"{1000 * s:.1f}", _in_pairs(s / times[ASTRA]))
        ]
        print_row(name, *cells, f"{one_s / many_s:.2f}")


def measure_methods(truth: Floats, sinogram: Floats, threads: int, rounds: int) -> None:
    works = {
        method: partial(
            Reconstructor(Scanner.paper(), method, threads=threads, backend="cpu"), sinogram
        )
        for method in METHODS
    }
    print_heading("method", "ms", "PSNR, dB")
    for method, seconds in median_seconds(works, rounds).items():
        print_row(f"`{method}`", f"{1000 * seconds:.0f}", f"{psnr_db(works[method](), truth):.2f}")


def _in_pairs(ratio: float) -> str:
    return f"{ratio:.2f} T" if ratio > 0.1 else f"T/{1 / ratio:.0f}"
