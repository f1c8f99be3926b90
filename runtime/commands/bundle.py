"""`ihqsp bundle`: a folder with all that a C or C++ program needs for one scanner."""

import argparse
from pathlib import Path

from ihqsp.runtime.commands import options
from ihqsp.runtime.commands.console import SUCCESS
from ihqsp.runtime.methods import LEARNED_METHODS
from ihqsp.runtime.options import HARDENING, MethodOptions, files_among


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--scanner", type=Path, required=True, metavar="FILE", help="the geometry, as JSON or TOML")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to make")
    add("--method", choices=LEARNED_METHODS, default="net", help="which shipped model")
    options.add_flags(parser, MethodOptions, "model", "strength", "detail")
    add(
        "--beam-hardening",
        type=options.flag_type(HARDENING),
        default=0.0,
        metavar="B",
        help="the number that ihqsp-infer --beam-hardening auto printed",
    )


def run(args: argparse.Namespace) -> int:
    from ihqsp.engine.graph import load_model
    from ihqsp.engine.scanner import Scanner
    from ihqsp.runtime.write.bundle import check_folder, write_bundle

    scanner = Scanner.load(args.scanner)
    source = str(MethodOptions.part_of(args).model_for(scanner))
    check_folder(args.output, files_among(args.scanner, source))
    settings = args.strength, args.detail, args.beam_hardening
    backends = write_bundle(args.output, load_model(source), scanner, *settings)
    sizes = " to ".join(options.describe_sizes(scanner.model_dump()))
    print(f"wrote {args.output}: {sizes}, for {', '.join(backends)}")
    return SUCCESS
