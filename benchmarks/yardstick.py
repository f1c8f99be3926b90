"""ASTRA's CPU projector, which is the unit of time here, and how times are taken and shown."""

import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import astra
import numpy as np
from matplotlib.figure import Figure

from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner


class AstraProjector:
    """A flat fan beam in ASTRA, whose CPU code uses one thread. Its lengths are in pixels."""

    def __init__(self, scanner: Scanner, kind: str = "line_fanflat") -> None:
        self.pixel_mm = scanner.pixel_mm
        source, detector = scanner.source_to_center_mm or 0, scanner.source_to_detector_mm or 0
        rays = astra.create_proj_geom(
            "fanflat",
            scanner.cell_mm / self.pixel_mm,
            scanner.detector_cells,
            np.deg2rad(scanner.view_angles_deg),
            source / self.pixel_mm,
            (detector - source) / self.pixel_mm,
        )
        self.id = astra.create_projector(kind, rays, astra.create_vol_geom(*scanner.image_shape))

    def forward(self, image: Floats) -> Floats:
        return self._collect(*astra.create_sino(image, self.id))

    def adjoint(self, sinogram: Floats) -> Floats:
        return self._collect(*astra.create_backprojection(sinogram, self.id))

    def _collect(self, data_id: int, values: Floats) -> Floats:
        astra.data2d.delete(data_id)
        return values * np.float32(self.pixel_mm)


def seconds(work: Callable[[], object]) -> float:
    start_s = time.perf_counter()
    work()
    return time.perf_counter() - start_s


def all_seconds(works: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, list[float]]:
    """Takes the works in turn, so that all see the same drift. Short ones repeat within a turn."""
    repeats = {name: max(1, min(15, int(0.3 / seconds(work)))) for name, work in works.items()}
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            times[name].extend(seconds(work) for _ in range(repeats[name]))
    return times


def median_seconds(works: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    return {name: statistics.median(times) for name, times in all_seconds(works, rounds).items()}


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_heading(*names: str) -> None:
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def plot_quality(curves: dict[str, list[tuple[float, float]]], title: str, path: Path) -> None:
    """Each point is seconds and dB."""
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        ours = name.startswith("ihqsp")
        axes.semilogx(
            *zip(*points, strict=True), "*" if ours else "o-", label=name, ms=12 if ours else 5
        )
    axes.set(xlabel="seconds", ylabel="PSNR, dB", title=title)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=90)
