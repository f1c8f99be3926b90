"""`ihqsp bench`: latency, throughput and memory of whole calls."""

import argparse
import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ihqsp.engine.atomic import atomic_path, check_distinct, check_writable
from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands import options
from ihqsp.runtime.commands.console import FAILURE, SUCCESS, notify
from ihqsp.runtime.options import MethodOptions, files_among

if TYPE_CHECKING:
    from ihqsp.engine.kernels import Floats
    from ihqsp.engine.scanner import Scanner

FORMAT_VERSION = 1
RUNS, CONE_RUNS = 30, 5
WARM_UP_CALLS = 2  # after the first: memory pools and caches take a few calls to settle


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--batch", type=options.count, default=1, metavar="N", help="slices a call (default: 1)")
    add(
        "--runs",
        type=options.count,
        metavar="N",
        help=f"timed calls (default: {RUNS}, or {CONE_RUNS} for a cone beam)",
    )
    add("--json", type=Path, metavar="FILE", help="also save the figures, with the hardware")
    add(
        "--budget-ms",
        type=options.positive,
        metavar="MS",
        help="exit with 1 if the 99th percentile of a call is over this",
    )
    options.add_scanner_arguments(parser)
    options.add_flags(parser, MethodOptions)


def run(args: argparse.Namespace) -> int:
    if args.json:
        check_distinct([args.json], files_among(args.scanner, args.model))
        check_writable(args.json)
    result = _measure(args)
    print(_table(result))
    if args.json:
        with atomic_path(args.json) as temporary:
            temporary.write_text(json.dumps(result, indent=2) + "\n", encoding="utf-8")
        print(f"wrote {args.json}")
    if args.budget_ms and result["p99_ms"] > args.budget_ms:
        notify(f"over budget: p99 is {result['p99_ms']:.2f} ms, against {args.budget_ms:g} ms")
        return FAILURE
    return SUCCESS


def _measure(args: argparse.Namespace) -> dict[str, Any]:
    start_s = time.perf_counter()  # the imports are part of a cold start
    from ihqsp.runtime.reconstructor import load_reconstructor

    scanner = options.scanner_from(args)
    runs = args.runs or RUNS
    if scanner.is_cone:
        if args.batch > 1:
            raise InputError(
                "a cone beam is reconstructed one whole scan a call. Leave out --batch."
            )
        runs = args.runs or CONE_RUNS
    reconstructor = load_reconstructor(scanner, MethodOptions.part_of(args))
    load_ms = 1000 * (time.perf_counter() - start_s)

    import numpy as np

    from ihqsp.runtime.commands import machine

    sinograms = _noisy_scan(scanner, args.batch)

    def call_ms() -> float:
        start_s = time.perf_counter()
        reconstructor(sinograms)
        return 1000 * (time.perf_counter() - start_s)

    first_ms = call_ms()
    warm_ms = [call_ms() for _ in range(WARM_UP_CALLS + runs)][WARM_UP_CALLS:]
    # Each percentile is a call that really happened, so a budget cannot pass by interpolation.
    p50, p95, p99 = np.percentile(warm_ms, (50, 95, 99), method="inverted_cdf").tolist()
    peak_memory_mb, hardware = machine.peak_memory_mb(), machine.hardware()
    return {
        "format": "ihqsp-bench",
        "format_version": FORMAT_VERSION,
        "method": args.method,
        "model": args.model and str(args.model),
        "backend": reconstructor.backend,
        "device": reconstructor.device,
        "threads": reconstructor.threads,
        "batch": args.batch,
        "cold_start_ms": load_ms + first_ms,
        "load_ms": load_ms,
        "first_call_ms": first_ms,
        "p50_ms": p50,
        "p95_ms": p95,
        "p99_ms": p99,
        "slices_per_s": 1000 * (scanner.image_slices or args.batch) * runs / sum(warm_ms),
        "peak_memory_mb": peak_memory_mb,
        "budget_ms": args.budget_ms,
        "calls_ms": warm_ms,
        "scanner": scanner.model_dump(exclude_none=True),
        "hardware": hardware,
        "software": machine.software(),
    }


def _noisy_scan(scanner: "Scanner", batch: int) -> "Floats":
    """Any phantom serves. A small one, or one with no voxels, stays out of the peak memory."""
    import numpy as np

    from ihqsp.runtime.simulate import cone_phantoms, ellipsoids, expose, phantoms, scan_image

    rng = np.random.default_rng(0)
    if scanner.is_cone:
        clean = ellipsoids.project(cone_phantoms.shepp_logan(), scanner, samples=1)
        return expose(clean, scanner, "mixed", rng, peak=2 * phantoms.WATER_PER_MM)
    phantom = phantoms.shepp_logan(min(scanner.image_size, 512))
    return np.stack([scan_image(phantom, scanner, "mixed", rng) for _ in range(batch)])


def _table(result: dict[str, Any]) -> str:
    scanner, hardware = result["scanner"], result["hardware"]
    size = ", ".join(options.describe_sizes(scanner))
    gpu = f", {result['device']}" * (result["device"] != "cpu")
    heading = (
        f"{result['method']} on {result['backend']}, threads {result['threads']}, "
        f"batch {result['batch']}, {len(result['calls_ms'])} timed calls\n"
        f"{scanner['beam']}, {size}\n"
        f"{hardware['cpu']}, {hardware['instruction_set']}{gpu}\n"
    )
    rows = (
        ("cold start", "cold_start_ms", "ms"),
        ("  import and load", "load_ms", "ms"),
        ("  first call", "first_call_ms", "ms"),
        ("warm p50", "p50_ms", "ms a call"),
        ("warm p95", "p95_ms", "ms a call"),
        ("warm p99", "p99_ms", "ms a call"),
        ("throughput", "slices_per_s", "slices/s"),
        ("peak memory", "peak_memory_mb", "MB"),
    )
    return "\n".join(
        [heading, *(f"{name:18}{result[key]:10.2f} {unit}" for name, key, unit in rows)]
    )
