"""Run the paper's comparison, the ablations and the detectability study, on one core.

Run it again after an interruption, and it resumes. To use more cores, run different parts at once.
Keep as-written and as-written-guess in one run, as they share a training.
"""

import argparse
import importlib.util
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands.console import notify, run_command
from ihqsp.training import require_extra

PACKAGES = {"bm3d": "bm3d", "pwls-cscgr": "sporco"}  # that only one part needs


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help="a folder with train/, validation/ and test_cases.npz")
    add("--folder", type=Path, default=Path("runs/experiments"), help="for checkpoints and results")
    add("--only", nargs="*", metavar="PART", help="run these; with none, only write the results")
    add("--minutes", type=float, default=30, help="of CPU time, to train each network")
    return parser.parse_args(arguments)


def _runnable(names: Sequence[str], is_chosen: bool) -> list[str]:
    absent = [n for n in names if n in PACKAGES and not importlib.util.find_spec(PACKAGES[n])]
    for name in absent:
        if is_chosen:
            raise InputError(f"{name} needs a package; run `pip install {PACKAGES[name]}`")
        notify(f"warning: {name} is not run until you run `pip install {PACKAGES[name]}`")
    return [name for name in names if name not in absent]


def run(args: argparse.Namespace) -> int:
    require_extra("matplotlib", "skimage")
    import numpy as np
    import torch

    from experiments import picture
    from experiments.parts import PARTS
    from experiments.record import Figures, Record, write_figures
    from experiments.report import tables
    from experiments.study import Study
    from ihqsp.engine.atomic import write_errors

    if unknown := set(args.only or ()) - set(PARTS):
        raise InputError(f"there is no part {min(unknown)}; choose from {', '.join(PARTS)}")
    if not 0 < args.minutes < np.inf:
        raise InputError(f"--minutes must be above 0, got {args.minutes:g}")
    names = _runnable([*PARTS] if args.only is None else args.only, args.only is not None)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    study = Study(args.data)
    settings = {"minutes": float(args.minutes), "data_crc32": study.checksum}
    with write_errors(args.folder):
        args.folder.mkdir(parents=True, exist_ok=True)

    def stored_figures() -> Figures:
        records = (Record(args.folder, name, settings) for name in PARTS)
        return {key: value for record in records for key, value in record.figures.items()}

    stored_figures()  # refuses a folder with other settings before hours are spent
    for name in names:
        PARTS[name](study, Record(args.folder, name, settings))

    figures = stored_figures()
    write_figures(args.folder / "comparison.json", settings, figures)
    picture.draw(figures, args.folder, args.folder / "comparison.jpg")
    for name, table in tables(figures).items():
        print(f"{name}:\n\n{table}\n")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    args = parse(arguments)
    return run_command(lambda: run(args))


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"  # before any library starts its threads
    sys.exit(main())
