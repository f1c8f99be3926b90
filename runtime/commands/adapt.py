"""`ihqsp adapt`: a model for the user's own samples, from dense scans of them."""

import argparse
import importlib
from pathlib import Path

from ihqsp.runtime import rules
from ihqsp.runtime.commands import options
from ihqsp.runtime.methods import LEARNED_METHODS
from ihqsp.runtime.options import MethodOptions, ScanOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "scans",
        type=Path,
        nargs="+",
        metavar="SCAN",
        help="dense scans; of several, the last is held back to judge the model",
    )
    add("-o", "--output", type=Path, required=True, metavar="FILE.onnx", help="the new model")
    add(
        "--sparse-views",
        type=options.count,
        metavar="N",
        help="the views that later scans will have; or give their share with --every",
    )
    add(
        "--minutes",
        type=options.flag_type(rules.POSITIVE),
        default=10.0,
        metavar="M",
        help="how long to learn; reading and judging take a little more (default: 10)",
    )
    add("--report", type=Path, metavar="FILE.png", help="the picture (default: NAME_scores.png)")
    add("--method", choices=LEARNED_METHODS, default="net", help="the shipped model to start from")
    options.add_flags(parser, MethodOptions, "model", "threads")
    add("--device", choices=("cpu", "cuda"), default="cpu", help="where to learn (default: cpu)")
    options.add_flags(parser, ScanOptions)


def run(args: argparse.Namespace) -> int:
    # It needs PyTorch, so it lies outside the runtime.
    return int(importlib.import_module("ihqsp.adaptation").run(args))
