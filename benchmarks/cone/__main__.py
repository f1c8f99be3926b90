"""Measure the cone beam beside RTK, and write each part's table to cone-PART.csv.

Each finished step is kept, so the same command resumes. After a change to ihqsp, use --again.
RTK projects the volume on a grid and a detector twice as fine. The PSNR's peak is 0.04 per mm.
The settings of its solvers were chosen on 6 slices of a validation patient. They get few
iterations, so a curve may still be rising at its end; a start from FDK is part of their time.
It fails if our projections differ from RTK's by over 1%.
"""

import argparse
import csv
import hashlib
import json
import sys
from collections.abc import Callable
from functools import cached_property, partial
from importlib import metadata
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.cone import parts
from benchmarks.cone.case import SCANNER, Case, load_truth, scan, zoomed
from benchmarks.cone.parts import Row
from benchmarks.yardstick import plot_quality, print_heading, print_row
from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands.console import FAILURE, SUCCESS, notify, run_command
from ihqsp.runtime.commands.machine import hardware
from ihqsp.runtime.commands.options import count, positive

PARTS = ("accuracy", "pair", "fdk", "net", "quality", "iterative", "growth")
DOCS_DATA = Path(__file__).parents[2] / "docs" / "data"
SMALL = zoomed(SCANNER.replace(views=20, detector_rows=64, image_slices=32), 1 / 4)
# The full scan's voxels, views and dose, so that the best settings are the same.
TUNING_SLAB = {"image_slices": 6, "detector_rows": 10}
Step = Callable[[], list[Row]]


class Run:
    """One scan's steps, and the folder that keeps their results."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.scanner = args, SMALL if args.small else SCANNER
        self.truth = load_truth(args.volume, self.scanner)
        setting = repr((self.scanner, args.threads, hardware())).encode()
        self.folder = args.work / hashlib.sha256(setting + self.truth.tobytes()).hexdigest()[:12]
        self.output = args.output or (self.folder if args.small else DOCS_DATA)
        for folder in (self.folder, self.output):
            folder.mkdir(parents=True, exist_ok=True)

    @cached_property
    def case(self) -> Case:
        path = self.folder / "projections.npy"
        if not path.exists():
            with atomic_path(path) as temporary:
                np.save(temporary, scan(self.truth, self.scanner))
        return Case(self.scanner, self.truth, np.load(path))

    def steps(self, part: str) -> dict[str, Step]:
        """A step's name holds the settings that change its result."""
        args = self.args
        if part == "accuracy":
            return {"projections": partial(parts.accuracy, self.truth, self.scanner, args.threads)}
        if part == "quality":
            measure = partial(parts.quality, self.case, args.threads)
            return {method: partial(measure, method) for method in parts.METHODS}
        if part == "growth":
            grow = partial(parts.growth, self.truth, self.scanner, args.threads)
            works = product(("net", "net-fast"), (1, 10))
            return {"{}, {} times".format(*work): partial(grow, *work) for work in works}
        if part in ("pair", "fdk", "net"):
            timed = partial(getattr(parts, part), self.case, args.threads, args.rounds)
            return {f"{args.rounds} rounds": timed}

        from benchmarks.cone.solvers import SETTINGS

        if part == "iterative":
            solve = partial(parts.iterative, self.case, effort=args.effort)
            return {f"{n} {SETTINGS[n]} {args.effort}": partial(solve, n) for n in SETTINGS}
        thin = self.scanner.replace(**TUNING_SLAB)
        truth = load_truth(args.volume, thin)
        slab = Case(thin, truth, scan(truth, thin))
        return {f"{n} {SETTINGS[n]}": partial(parts.tuning, slab, n) for n in SETTINGS}

    def kept(self, part: str) -> dict[str, list[Row]]:
        path = self.folder / f"{part}.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def measure(self, part: str) -> list[Row]:
        steps = self.steps(part)
        done = {name: rows for name, rows in self.kept(part).items() if name in steps}
        for name, step in steps.items():
            notify(f"{part}, {name}: {'kept from an earlier run' if name in done else 'running'}")
            if name not in done:
                done[name] = step()
                with atomic_path(self.folder / f"{part}.json") as temporary:
                    temporary.write_text(json.dumps(done))
        return [row for name in steps for row in done[name]]

    def plot(self) -> None:
        """Ours and RTK's, whichever have been measured for this scan."""
        curves: dict[str, list[tuple[float, float]]] = {}
        for rows in (self.kept("quality") | self.kept("iterative")).values():
            points = [(float(row["seconds"]), float(row["psnr_db"])) for row in rows]
            curves[str(rows[0]["reconstructor"])] = points
        slices, size, _ = self.scanner.image_shape
        path = (self.output.parent if self.output == DOCS_DATA else self.output) / "cone-peers.png"
        plot_quality(curves, f"{slices} slices of {size}², {self.scanner.views} views", path)
        print(f"wrote {path}")


def write_table(rows: list[Row], path: Path) -> None:
    print_heading(*rows[0])
    for row in rows:
        print_row(*row.values())
    with atomic_path(path) as temporary, temporary.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    print(f"\nwrote {path}", flush=True)


def measure(args: argparse.Namespace) -> int:
    try:
        version = metadata.version("itk-rtk")
    except metadata.PackageNotFoundError:
        raise InputError("this benchmark needs RTK; run `pip install '.[benchmark]'`") from None
    run, status = Run(args), SUCCESS

    from benchmarks.cone.rtk import use_threads

    use_threads(args.threads)
    print(f"{hardware()}; RTK {version}; {args.threads} threads")
    for part in args.parts if args.again else ():
        (run.folder / f"{part}.json").unlink(missing_ok=True)
    for part in args.parts:
        rows = run.measure(part)
        write_table(rows, run.output / f"cone-{part}.csv")
        if part in ("quality", "iterative"):
            run.plot()
        differences = [float(row["difference_percent"]) for row in rows if part == "accuracy"]
        if not all(percent <= parts.LARGEST_DIFFERENCE_PERCENT for percent in differences):
            notify(f"failed: over {parts.LARGEST_DIFFERENCE_PERCENT}% from RTK's projections")
            status = FAILURE
    return status


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cone", description=__doc__)
    add = parser.add_argument
    add(
        "--volume",
        type=Path,
        metavar="FILE.npz",
        help="with hu [slices, size, size], and pixel_mm and slice_mm unless both are "
        f"{SCANNER.pixel_mm}. Of several volumes, the first is scanned (default: a phantom)",
    )
    add(
        "--parts",
        nargs="+",
        choices=[*PARTS, "tuning"],
        default=PARTS,
        help="default: all but tuning",
    )
    add("--again", action="store_true", help="measure these parts anew, and do not resume")
    add("--small", action="store_true", help="a much smaller scan, to check that all of it runs")
    add("--threads", type=count, default=2, help="default: %(default)s")
    add("--rounds", type=count, default=3, help="timed turns of each work (default: %(default)s)")
    add("--effort", type=positive, default=1.0, help="multiplies RTK's iterations")
    add("--output", type=Path, metavar="FOLDER", help="default: docs/data; with --small, in --work")
    add("--work", type=Path, default="build/cone", metavar="FOLDER", help="default: %(default)s")
    args = parser.parse_args()
    return run_command(lambda: measure(args))


if __name__ == "__main__":
    sys.exit(main())
