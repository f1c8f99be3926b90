"""How the time and memory of `net` grow with the scan, and whether memory stays flat."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.yardstick import print_heading, print_row
from ihqsp.engine.scanner import Scanner

SCANS = (
    (256, 90),
    (512, 90),
    (1024, 90),
    (2048, 90),
    (512, 60),
    (512, 180),
    (512, 360),
    (512, 900),
)


def _bench(size: int, views: int, threads: int, runs: int) -> dict[str, Any]:
    """`ihqsp bench` in a process of its own, on the paper's scanner with finer or coarser cells."""
    paper, zoom = Scanner.paper(views), size / 512
    scanner = paper.replace(
        image_size=size,
        pixel_mm=paper.pixel_mm / zoom,
        detector_cells=round(paper.detector_cells * zoom),
        cell_mm=paper.cell_mm / zoom,
    )
    with tempfile.TemporaryDirectory() as folder:
        scanner_path, result = Path(folder, "scanner.json"), Path(folder, "result.json")
        scanner.save(scanner_path)
        flags = ["--scanner", scanner_path, "--json", result, "--backend", "cpu"]
        flags += ["--threads", threads, "--runs", runs]
        command = [Path(sys.executable).with_name("ihqsp"), "bench", *flags]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return dict(json.loads(result.read_text()))


def measure_growth(threads: int) -> None:
    print_heading("image", "views", "ms", "ns per view and pixel", "peak memory, MB")
    for size, views in SCANS:
        result = _bench(size, views, threads, 3 if size <= 512 else 1)
        median_ms = result["p50_ms"]
        rate = f"{1e6 * median_ms / views / size**2:.1f}"
        print_row(f"{size}²", views, f"{median_ms:.0f}", rate, f"{result['peak_memory_mb']:.0f}")


def measure_endurance(threads: int, size: int) -> None:
    print_heading(f"reconstructions at {size}²", "peak memory, MB")
    for runs in (10, 1000):
        print_row(runs, f"{_bench(size, 90, threads, runs)['peak_memory_mb']:.0f}")
