"""Run one of the paper's experiments on test slices, and print its table as Markdown."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands.console import run_command
from ihqsp.runtime.commands.options import count
from ihqsp.runtime.methods import LEARNED_METHODS, METHODS
from ihqsp.training import require_extra
from ihqsp.training.experiments import NOISES


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m training.evaluate", description=__doc__)
    add = parser.add_argument
    add("cases", type=Path, help="an .npz with hu [n, 512, 512], and perhaps their sinograms")
    add("--experiment", choices=("table", "p", "convergence", "faithfulness"), default="table")
    add("--methods", nargs="+", choices=METHODS, help="default: all")
    add("--views", nargs="+", type=count, help="default: 60 90 120 180 for the table, else 90")
    add("--noise", nargs="+", choices=NOISES, help="default: all for the table, else mixed")
    add("--every", type=count, default=1, metavar="N", help="use every Nth slice")
    add("--model", type=Path, metavar="FILE.onnx", help="in place of the one learned method")
    add("--detail", type=float, metavar="X", help="as for ihqsp-infer, in every iterative method")
    add("--plot", type=Path, default=Path("convergence.png"), metavar="FILE.png")
    add("--threads", type=count, metavar="N")
    return parser.parse_args(arguments)


def chosen_methods(args: argparse.Namespace) -> Sequence[str]:
    """With --model, exactly one row is learned: a second would be the same model, misnamed."""
    if not args.model:
        return args.methods or METHODS[::-1]
    if args.experiment in ("p", "convergence"):
        raise InputError(f"the experiment {args.experiment} runs no network; leave --model out")
    methods = args.methods or [one for one in METHODS[::-1] if one not in LEARNED_METHODS[1:]]
    if len(set(methods) & set(LEARNED_METHODS)) != 1:
        raise InputError("--model stands in for a learned method; name exactly one in --methods")
    return methods


def evaluate(args: argparse.Namespace) -> int:
    require_extra("matplotlib", "skimage")
    from ihqsp.training.experiments.cases import Cases, check_views
    from ihqsp.training.experiments.convergence import check_plot, plot_convergence
    from ihqsp.training.experiments.faithfulness import measure_faithfulness
    from ihqsp.training.experiments.tables import Trial, compare_methods, sweep_p

    if args.experiment == "convergence":
        check_plot(args.plot)
    for views in args.views or ():
        check_views(views)
    methods, is_table = chosen_methods(args), args.experiment == "table"
    cases = Cases(args.cases)
    trial = Trial(
        cases,
        range(0, len(cases.truth), args.every),
        methods,
        args.views or ((60, 90, 120, 180) if is_table else (90,)),
        args.noise or (NOISES if is_table else ("mixed",)),
        args.model,
        args.threads,
        args.detail,
    )
    experiments = {  # generators, so only the chosen one runs
        "table": compare_methods(trial),
        "p": sweep_p(trial),
        "convergence": plot_convergence(trial, args.plot),
        "faithfulness": measure_faithfulness(trial),
    }
    for line in experiments[args.experiment]:
        print(line, flush=True)
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    args = parse(arguments)
    return run_command(lambda: evaluate(args))


if __name__ == "__main__":
    sys.exit(main())
