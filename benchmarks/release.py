"""Time this checkout against another release, taking turns in one run."""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.yardstick import all_seconds, print_heading, print_row
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.commands.machine import hardware
from ihqsp.runtime.simulate import add_noise
from ihqsp.runtime.simulate.phantoms import body

# The method, the slices in a call, and whether the angles are uneven and the axis offset.
WORKS = {
    "`net`": ("net", 1, False),
    "`net`, per slice in a stack": ("net", 8, False),
    "`net`, uneven angles and axis offset": ("net", 1, True),
    "`net-fast`, against the release's `net`": ("net-fast", 1, False),
    "`net-lite`": ("net-lite", 1, False),
    "pair": ("pair", 1, False),
    "pair, per slice in a stack": ("pair", 8, False),
    "pair, uneven angles and axis offset": ("pair", 1, True),
}
COMMAND = "`ihqsp-infer`, the whole process"


def _ask(worker: subprocess.Popen[str], *request: object) -> None:
    assert worker.stdin and worker.stdout
    print(json.dumps(request), file=worker.stdin, flush=True)
    if not worker.stdout.readline():
        raise SystemExit(f"a worker ended at {request}")


def compare(release: Path, source: Path, threads: int, rounds: int, names: list[str]) -> None:
    pythons = {"release": release, "ours": Path(sys.executable)}
    with ExitStack() as stack:
        works: dict[str, Callable[[], object]] = {}
        for side, python in pythons.items():
            script: list[str | Path] = [
                python,
                "-P",
                Path(__file__).with_name("timed_worker.py"),
                source,
            ]
            worker = stack.enter_context(
                subprocess.Popen(script, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            )
            for name in WORKS.keys() & names:
                method, slices, uneven = WORKS[name]
                method = "net" if (side, method) == ("release", "net-fast") else method
                works[f"{name}/{side}"] = partial(_ask, worker, method, slices, uneven, threads)
                works[f"{name}/{side}"]()  # loads it
            if COMMAND in names:
                words = [python.with_name("ihqsp-infer"), source, "--threads", str(threads)]
                run = partial(subprocess.run, words, check=True, capture_output=True)
                works[f"{COMMAND}/{side}"] = run
        times = all_seconds(dict(sorted(works.items())), rounds)
    columns = "release, ms", "ours, ms", "times as fast"
    # Load only adds time, so the fastest calls are nearest to a quiet machine's.
    print_heading("work", *(f"{kind}: {one}" for kind in ("median", "fastest") for one in columns))
    for name in names:
        slices = WORKS[name][1] if name in WORKS else 1
        cells = []
        for typical in (statistics.median, min):
            old_ms, new_ms = (1000 * typical(times[f"{name}/{side}"]) / slices for side in pythons)
            cells += [f"{old_ms:.1f}", f"{new_ms:.1f}", f"{old_ms / new_ms:.2f}"]
        print_row(name, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.release", description=__doc__)
    parser.add_argument("python", type=Path, help="of an environment that holds the release")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--only", default="", help="the works whose names hold this text")
    args = parser.parse_args()
    clean = Projector(Scanner.paper()).forward(body(512))
    names = [name for name in (*WORKS, COMMAND) if args.only in name]
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "sinogram.npy")
        np.save(source, add_noise(clean, "mixed", np.random.default_rng(0)))
        compare(args.python, source, args.threads, args.rounds, names)


if __name__ == "__main__":
    main()
