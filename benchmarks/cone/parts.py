"""The measurements. Each gives the rows of one table."""

import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cone.case import Case, psnr_db, zoomed
from benchmarks.volume_memory import INFER_AND_PRINT_PEAK
from benchmarks.yardstick import median_seconds
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.reconstructor import Reconstructor
from ihqsp.runtime.simulate import scan_image

Row = dict[str, str | float]
LARGEST_DIFFERENCE_PERCENT = 1
METHODS = ("fbp", "net-fast", "net-lite", "net", "ihqsp-cg")


def difference_percent(found: Floats, expected: Floats) -> float:
    return float(100 * np.linalg.norm(found - expected) / np.linalg.norm(expected))


def accuracy(truth: Floats, scanner: Scanner, threads: int) -> list[Row]:
    """Our projections of the volume against RTK's, as a relative L2 difference."""
    from benchmarks.cone.rtk import project

    shifted = scanner.replace(
        views=12, start_deg=7, center_offset_cells=10.3, center_offset_rows=-6.6
    )
    rows: list[Row] = []
    for name, one in (("centred", scanner), ("both offsets", shifted)):
        percent = difference_percent(Projector(one, threads).forward(truth), project(truth, one))
        rows.append({"detector": name, "views": one.views, "difference_percent": round(percent, 3)})
    return rows


def pair(case: Case, threads: int, rounds: int) -> list[Row]:
    """One projection and one back-projection. The stack takes each slice as a fan-beam scan."""
    cone, fan = Projector(case.scanner, threads), Projector(case.scanner.in_plane, threads)
    works = {
        "ihqsp cone pair": lambda: cone.adjoint(cone.forward(case.truth)),
        "ihqsp fan-beam stack pair": lambda: fan.adjoint(fan.forward(case.truth)),
        "RTK Joseph pair": _rtk_pair(case),
    }
    return _timed(works, rounds)


def fdk(case: Case, threads: int, rounds: int) -> list[Row]:
    """With the ramp filter. The PSNR shows that both do the same job."""
    from benchmarks.cone.rtk import Rtk, to_array

    rtk = Rtk(case.scanner)
    ours = partial(Projector(case.scanner, threads).fbp, case.projections)
    theirs = partial(rtk.fdk, rtk.projections(case.projections))
    rows = _timed({"ihqsp FDK": ours, "RTK FDK": theirs}, rounds)
    for row, volume in zip(rows, (ours(), to_array(theirs())), strict=True):
        row["psnr_db"] = round(psnr_db(volume, case.truth), 2)
    return rows


def net(case: Case, threads: int, rounds: int) -> list[Row]:
    """A whole warm call. Both works are long, so they get a round less."""
    reconstruct = Reconstructor(case.scanner, threads=threads, backend="cpu")
    works = {
        "ihqsp net": lambda: reconstruct(case.projections),
        "RTK Joseph pair": _rtk_pair(case),
    }
    return _timed(works, max(rounds - 1, 1))


def quality(case: Case, threads: int, method: str) -> list[Row]:
    """The first call of a loaded method, with its default settings."""
    reconstruct = Reconstructor(case.scanner, method, threads=threads, backend="cpu")
    start_s = time.perf_counter()
    volume = reconstruct(case.projections)
    return [_point(f"ihqsp {method}", time.perf_counter() - start_s, psnr_db(volume, case.truth))]


def iterative(case: Case, name: str, effort: float) -> list[Row]:
    """One of RTK's solvers, after each iteration."""
    from benchmarks.cone.solvers import SETTINGS, curve

    settings = SETTINGS[name] | {"iterations": math.ceil(effort * SETTINGS[name]["iterations"])}
    return [_point(f"RTK {name}", *point) for point in curve(name, settings, case)]


def tuning(slab: Case, name: str) -> list[Row]:
    """One of RTK's solvers on a thin slab: as it is set, and with each weight changed."""
    from benchmarks.cone.solvers import SETTINGS, WEIGHTS, curve

    chosen, rows = SETTINGS[name], list[Row]()
    changes = [{key: by * chosen[key]} for key in WEIGHTS if key in chosen for by in (0.5, 2)]
    middle = slice(len(slab.truth) // 3, -(len(slab.truth) // 3))
    for settings in (chosen | change for change in [{}, *changes]):
        best_db = max(quality_db for _, quality_db in curve(name, settings, slab, middle))
        text = " ".join(f"{key}={value:g}" for key, value in settings.items())
        rows.append({"solver": name, "settings": text, "best_psnr_db": round(best_db, 2)})
    return rows


def growth(truth: Floats, scanner: Scanner, threads: int, method: str, factor: int) -> list[Row]:
    """All of `ihqsp-infer`, from file to file, with `factor` times the voxels and as many views."""
    scanner = zoomed(scanner, factor ** (1 / 3))
    with tempfile.TemporaryDirectory() as folder:
        projections = scan_image(truth, scanner, "low-dose", np.random.default_rng(0))
        np.save(Path(folder, "scan.npy"), projections)
        scanner.save(Path(folder, "scanner.json"))
        command = [sys.executable, "-c", INFER_AND_PRINT_PEAK, "scan.npy", "-o", "volume.npy"]
        command += ["--scanner", "scanner.json", "--backend", "cpu", "--threads", str(threads)]
        command += ["--method", method, "--profile", "profile.json"]
        start_s = time.perf_counter()
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - start_s
        if result.returncode:
            raise InputError(f"ihqsp-infer failed: {result.stderr}")
        events = json.loads(Path(folder, "profile.json").read_text())["traceEvents"]
    solve_s = sum(one["dur"] for one in events if one["name"] == "reconstruct") / 1e6
    voxels = math.prod(scanner.image_shape)
    row: Row = {
        "method": method,
        "volume": " x ".join(map(str, scanner.image_shape)),
        "projections": " x ".join(map(str, scanner.sinogram_shape)),
        "seconds": round(seconds, 1),
        "ns_per_view_and_voxel": round(1e9 * seconds / voxels / scanner.views, 1),
        "of_which_solving": round(1e9 * solve_s / voxels / scanner.views, 1),
        "volume_and_projections_mb": round((4 * voxels + projections.nbytes) / 1e6),
        "peak_memory_mb": round(float(result.stdout.split()[-1])),
    }
    return [row]


def _rtk_pair(case: Case) -> Callable[[], object]:
    from benchmarks.cone.rtk import Rtk

    rtk = Rtk(case.scanner)
    volume = rtk.volume(case.truth)
    return lambda: rtk.adjoint(rtk.forward(volume))


def _timed(works: Mapping[str, Callable[[], object]], rounds: int) -> list[Row]:
    times_s = median_seconds(works, rounds)
    first_s = next(iter(times_s.values()))
    return [
        {"work": name, "seconds": round(time_s, 4), "time_over_first": round(time_s / first_s, 3)}
        for name, time_s in times_s.items()
    ]


def _point(name: str, seconds: float, quality_db: float) -> Row:
    return {"reconstructor": name, "seconds": round(seconds, 3), "psnr_db": round(quality_db, 2)}
