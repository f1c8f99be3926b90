"""`ihqsp`: the commands other than reconstruction itself."""

import argparse
import importlib
from collections.abc import Sequence

from ihqsp.runtime.commands.console import Parser, run_command

# Each is a module here with `add_arguments(parser)` and `run(args) -> int`, light to import.
COMMANDS = {
    "demo": "simulate a scan, reconstruct it, and draw the result beside the truth",
    "simulate": "make a noisy sinogram from an image or a built-in phantom",
    "inspect": "show a scan's geometry and what is missing, or how an output was made",
    "view": "tune a scan by eye, or look at a result, in a local web page",
    "watch": "follow a scanner that writes files, and reconstruct each scan as it ends",
    "adapt": "learn from your own dense scans, for a model that suits your samples",
    "bench": "measure latency, throughput and memory",
    "bundle": "write a folder that runs one scanner's model from C, with no Python",
    "info": "show versions, the instruction set and the usable backends",
}


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="ihqsp",
        description="Fast learned reconstruction of sparse-view CT scans.",
        epilog="To reconstruct a sinogram, use ihqsp-infer.",
        allow_abbrev=False,
    )
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for name, purpose in COMMANDS.items():
        module = importlib.import_module(f"ihqsp.runtime.commands.{name}")
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    return run_command(lambda: args.run(args))
