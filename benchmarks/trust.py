"""How well `--strength auto` and `--uncertainty` do, on simulated scans whose truth is known."""

import argparse
import sys
import warnings
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

import ihqsp
from ihqsp.runtime.commands import options
from ihqsp.runtime.commands.console import SUCCESS, run_command
from ihqsp.runtime.jobs.strength import STRENGTHS
from ihqsp.runtime.simulate import psnr_db
from ihqsp.training.simulation.samples import Sample, draw_sample
from ihqsp.training.slices import load_patients

FEWEST_VIEWS = 32  # enough to leave some out, also where a full turn measures each line twice
COLUMNS = (
    "dB below the best strength, default",
    "dB below the best strength, auto",
    "rank correlation of the map with the error",
    "RMS error in the map's highest tenth over its lowest",
    "RMS error over RMS of the map",
)


def score(sample: Sample, model: Path | None, threads: int | None) -> list[float]:
    """The columns, for one scan. The map is judged inside the object, since air is easy."""
    given: dict[str, Any] = {"scanner": sample.scanner, "model": model, "threads": threads}

    def run(**more: Any) -> ihqsp.Result:
        return ihqsp.reconstruct(sample.sinogram, line_integrals=True, **given, **more)

    scores_db = {one: psnr_db(run(strength=one).image, sample.truth) for one in STRENGTHS}
    best_db, result = max(scores_db.values()), run(uncertainty=True)
    assert result.uncertainty is not None
    inside = abs(sample.truth) > 0.1
    spread, error = result.uncertainty[inside], abs(result.image - sample.truth)[inside]
    lowest, *_, highest = np.array_split(error[spread.argsort()], 10)
    return [
        best_db - scores_db[1],
        best_db - scores_db[run(strength="auto").strength],
        spearmanr(spread, error).statistic,
        float(np.linalg.norm(highest) / np.linalg.norm(lowest)),
        float(np.linalg.norm(error) / np.linalg.norm(spread)),
    ]


def measure(args: argparse.Namespace) -> int:
    slices = list(chain(*load_patients(args.folder).values()))
    warnings.simplefilter("ignore")  # the scans have faults on purpose
    rows: list[list[float]] = []
    rng = np.random.default_rng(99)
    while len(rows) < args.scans:
        sample = draw_sample(slices, ihqsp.Scanner.paper(), True, 0.6, rng, small_share=1)
        if sample.scanner.views >= FEWEST_VIEWS:
            rows.append(score(sample, args.model, args.threads))
    print(f"| {args.scans} scans | mean | least | median | most |\n" + "|---" * 5 + "|")
    for name, values in zip(COLUMNS, np.transpose(rows), strict=True):
        figures = values.mean(), *np.percentile(values, (0, 50, 100))
        print(f"| {name} | {' | '.join(f'{one:.2f}' for one in figures)} |")
    return SUCCESS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="CT slices that the model was not trained on")
    parser.add_argument("--scans", type=options.count, default=20)
    parser.add_argument("--model", type=Path, metavar="FILE.onnx")
    parser.add_argument("--threads", type=options.count)
    args = parser.parse_args()
    return run_command(lambda: measure(args))


if __name__ == "__main__":
    sys.exit(main())
