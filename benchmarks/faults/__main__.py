"""Random scans with no fault, one or two: how many come out right, are named, or pass in silence.

Each is held against its twin with no fault, whose geometry is all stated and which is not repaired.
"""

import argparse
import csv
import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation

import ihqsp
from benchmarks.faults.kinds import FAULTS, HELD_OUT
from benchmarks.faults.scans import Case, draw_case
from ihqsp.runtime.commands.console import SUCCESS, run_command
from ihqsp.runtime.methods import METHODS

RIGHT_DB, HARMED_DB = 2, 1  # below the twin
GOOD_DB = 40  # a scan with a fault is right at this, however good its twin is
OUTCOMES = "right", "named", "silent", "clean", "warned or harmed"


class Trial(NamedTuple):
    case: Case
    twin: Case
    faults: list[str]
    seed: tuple[int, int]


def draw_trial(seed: int, number: int, kinds: Sequence[str]) -> Trial:
    rng = np.random.default_rng([seed, number])
    case, faults, count = draw_case(rng), list[str](), rng.choice(3, p=[0.3, 0.45, 0.25])
    twin = deepcopy(case)
    for name in map(str, rng.permutation(kinds)):
        if len(faults) < count and FAULTS[name](changed := deepcopy(case), rng):
            case, faults = changed, [*faults, name]
    twin.shapes, twin.axis_offset, twin.rise_rows = case.shapes, case.axis_offset, case.rise_rows
    if twin.rows > 1:
        twin.stated = dict.fromkeys(("center_offset_rows", "center_offset_slices"), -twin.rise_rows)
    twin.form = "integrals"
    if not faults and case.framing != "offset" and rng.random() < 0.7:  # the defaults are right
        is_usual = case.arc_deg == (180 if case.beam == "parallel" else 360)
        case.stated = dict.fromkeys(["center_offset_cells", *["arc_deg"] * is_usual])
    return Trial(case, twin, faults, (seed, number))


def score(trial: Trial, case: Case, **options: Any) -> tuple[float, list[str]]:
    """The PSNR in the field of view, and the codes of the warnings. A refusal has no image."""
    values, given = case.recorded(np.random.default_rng(trial.seed))
    try:
        result = ihqsp.reconstruct(
            values, scanner=case.scanner(), progress=lambda *_: None, **given, **options
        )
    except ihqsp.InputError:
        return -np.inf, ["refused"]
    truth = trial.twin.truth()
    said = [one.code for one in result.messages if one.is_warning or one.code == "beam-hardening"]
    if result.image.shape != truth.shape:
        return -np.inf, said
    inside = np.hypot(*np.indices(truth.shape[-2:]) - (case.size - 1) / 2) < 0.47 * case.size
    counted = np.broadcast_to(inside, truth.shape).copy()
    if case.rows > 1:  # some views miss the outer slices
        counted[: case.rows // 5] = counted[-case.rows // 5 :] = False
    if "metal" in trial.faults:  # whose own value depends on the spectrum
        implants = replace(trial.twin, shapes=case.shapes[-2:]).truth()
        counted &= ~binary_dilation(implants > 0, iterations=2)
    errors = (result.image * result.scanner.pixel_mm - truth)[counted]  # no data show a unit
    errors -= errors.mean() * (case.framing == "truncated")
    return float(10 * np.log10(np.ptp(truth[counted]) ** 2 / np.mean(errors**2))), said


def outcome_of(trial: Trial, loss_db: float, said: Sequence[str]) -> str:
    if not trial.faults:
        return "warned or harmed" if said or loss_db > HARMED_DB else "clean"
    return "right" if loss_db < RIGHT_DB else "named" if said else "silent"


def run_trial(trial: Trial, method: str) -> dict[str, Any]:
    case, twin, faults, (seed, number) = trial
    best_db, usual = score(trial, twin, method=method, no_repair=True, line_integrals=True)
    found_db, said = score(trial, case, method=method)
    said = [code for code in said if not faults or code not in usual]
    loss_db = min(best_db, GOOD_DB if faults else np.inf) - found_db
    return {
        "seed": seed,
        "number": number,
        "scan": f"{case.kind} {case.framing} {case.beam} {case.arc_deg:g} {case.form}",
        "faults": " ".join(faults),
        "loss_db": round(loss_db, 1),
        "warnings": " ".join(said),
        "outcome": outcome_of(trial, loss_db, said),
    }


def summarise(rows: Sequence[dict[str, Any]]) -> None:
    groups = {"all": rows} | {
        name: [row for row in rows if name in row["faults"].split()] for name in FAULTS
    }
    print("scans", *OUTCOMES, sep=" | ")
    for name, group in groups.items():
        counts = Counter(row["outcome"] for row in group)
        if group:
            print(f"{name}: {len(group)}", *(counts[one] for one in OUTCOMES), sep=" | ")


def measure(args: argparse.Namespace) -> int:
    warnings.simplefilter("ignore", UserWarning)
    kinds = [name for name in FAULTS if not (args.tuning and name in HELD_OUT)]
    rows = []
    for number in range(args.scans):
        rows.append(run_trial(draw_trial(args.seed, number, kinds), args.method))
        if rows[-1]["outcome"] in ("silent", "warned or harmed"):
            print(*rows[-1].values(), sep=" | ", flush=True)
    summarise(rows)
    if args.output:
        with args.output.open("w", newline="") as file:
            table = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
            table.writeheader()
            table.writerows(rows)
    return SUCCESS


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=__doc__)
    add = parser.add_argument
    add("--scans", type=int, default=300)
    add("--seed", type=int, default=2027, help="the default was kept out of all tuning")
    add("--tuning", action="store_true", help=f"leave out {' and '.join(HELD_OUT)}")
    add("--method", choices=METHODS, default="net")
    add("-o", "--output", type=Path, metavar="FILE.csv")
    args = parser.parse_args()
    return run_command(lambda: measure(args))


if __name__ == "__main__":
    sys.exit(main())
