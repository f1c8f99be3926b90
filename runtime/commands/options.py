"""Flags that several commands share."""

import argparse
import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from ihqsp.engine.errors import InputError
from ihqsp.runtime.jobs.settings import Settings
from ihqsp.runtime.methods import BACKENDS, METHODS, SolverOptions

if TYPE_CHECKING:
    from ihqsp.engine.scanner import Scanner

# Named here because runtime.simulate and runtime.phantoms import NumPy.
NOISES = ("none", "gaussian", "mixed", "low-dose")
PHANTOMS = ("body", "shepp-logan")
DEFAULT_VIEWS = 90


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, got {text!r}")
    return int(text)


def number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number such as 0.5, got {text!r}")


def positive(text: str) -> float:
    if (value := number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"expected a number above 0, got {text!r}")
    return value


def seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 up, got {text!r}")
    return int(text)


def add_model_arguments(add: Callable[..., object]) -> None:
    add("--model", type=Path, metavar="FILE.onnx", help="a model in place of the shipped one")
    add(
        "--strength",
        type=positive,
        default=1.0,
        metavar="X",
        help="above 1 gives a smoother image, below 1 a sharper one (default: 1)",
    )


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=METHODS, default="net", help="how to reconstruct (default: net)")
    add_model_arguments(add)
    add("--backend", choices=BACKENDS, default="auto", help="where to run (default: auto)")
    add("--threads", type=count, metavar="N", help="CPU threads (default: all cores)")
    add = parser.add_argument_group(
        "solver", "For ihqsp-cg, hqsp-cg and hqs-cg. The defaults follow the data."
    ).add_argument
    for flag, name, meaning in (
        ("--p", "p", "the exponent of the sparsity penalty, above 0 and up to 1"),
        ("--alpha", "alpha", "the inertia of the framelet coefficients"),
        ("--beta", "beta", "the inertia of the image"),
        ("--lambda", "lam", "the weight of the sparsity penalty"),
        ("--gamma", "gamma", "the weight that ties the image to its coefficients"),
        ("--tolerance", "tolerance", "stop when the image's relative change is below this"),
    ):
        add(flag, dest=name, type=number, metavar="X", help=meaning)
    add("--max-iterations", type=count, metavar="N", help="stop after this many at the latest")


def settings_from(args: argparse.Namespace) -> Settings:
    solver = {field.name: getattr(args, field.name) for field in fields(SolverOptions)}
    tuned = any(value is not None for value in solver.values())
    return Settings(
        args.method,
        args.model,
        args.backend,
        args.threads,
        args.strength,
        SolverOptions(**solver) if tuned else None,
    )


def add_scanner_arguments(parser: argparse.ArgumentParser) -> None:
    """For commands that have no sinogram to take a geometry from."""
    add = parser.add_argument_group("scanner").add_argument
    add("--scanner", type=Path, metavar="FILE", help="JSON or TOML (default: the paper's scanner)")
    add(
        "--views",
        type=count,
        metavar="N",
        help=f"the number of views (default: the scanner file's, or {DEFAULT_VIEWS})",
    )


def scanner_from(args: argparse.Namespace) -> "Scanner":
    from ihqsp.engine.scanner import Scanner
    from ihqsp.engine.scanner_file import read_scanner_fields

    if args.scanner is None:
        return Scanner.paper(args.views or DEFAULT_VIEWS)
    given = read_scanner_fields(args.scanner)
    if args.views:
        given["views"] = args.views
    elif not given.get("angles_deg"):
        given.setdefault("views", DEFAULT_VIEWS)
    try:
        return Scanner(**given)
    except InputError as error:
        raise InputError(f"{args.scanner}: {error}") from None


def add_noise_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--noise", choices=NOISES, default="mixed", help="the kind of noise (default: mixed)")
    add("--seed", type=seed, default=0, metavar="N", help="the noise's seed (default: 0)")


def named_files(*paths: Path | str | None) -> list[Path]:
    return [Path(path) for path in paths if path is not None]
