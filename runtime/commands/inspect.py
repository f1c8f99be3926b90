"""`ihqsp inspect`: a scan's geometry and where each value came from, or an output's record."""

import argparse
from contextlib import closing
from pathlib import Path
from typing import Any

from ihqsp.runtime.clock import Clock
from ihqsp.runtime.commands.console import SUCCESS, notify
from ihqsp.runtime.commands.options import add_flags
from ihqsp.runtime.options import Options, ScanOptions
from ihqsp.runtime.progress import ProgressDisplay


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scan", type=Path, metavar="FILE", help="a scan, an output, a record or a model"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE.toml", help="write a scanner file to edit"
    )
    add_flags(parser, Options, "method")
    add_flags(parser, ScanOptions)


def _model_record(path: Path) -> dict[str, Any] | None:
    if path.suffix.lower() != ".onnx":
        return None
    from ihqsp.engine.graph import describe_graph, load_model

    return describe_graph(load_model(path))


def run(args: argparse.Namespace) -> int:
    from ihqsp.engine.errors import InputError
    from ihqsp.runtime.jobs.budget import Demand
    from ihqsp.runtime.scan.inspection import inspect_scan
    from ihqsp.runtime.write.mirror import refuse_mirrored
    from ihqsp.runtime.write.record import as_text, read_record
    from ihqsp.runtime.write.scanner_template import write_template

    if args.output and args.output.suffix.lower() != ".toml":
        raise InputError(f"-o {args.output} should end in .toml, as in -o scanner.toml")
    if record := read_record(args.scan) or _model_record(args.scan):
        if args.output:
            raise InputError(f"-o is for a scan, and {args.scan} is a result. Leave it out.")
        print(as_text(record), end="")
        return SUCCESS
    refuse_mirrored(args.scan)
    with closing(ProgressDisplay()) as display:
        found = inspect_scan(args.scan, ScanOptions.part_of(args), notify, Clock(display))
    print(f"{args.scan}: {found.contents}")
    for name, value in found.values.items():
        shown = "" if value is None else f"{value:.6g}" if isinstance(value, float) else value
        if isinstance(value, list):
            is_table = isinstance(value[0], list)
            shown = f"{len(value)} x 12" if is_table else f"{value[0]:.6g} ... {value[-1]:.6g}"
        print(f"  {name:23}{shown!s:24}{found.origin_of(name)}")
    if found.roll_deg:
        print(f"  {'--roll':23}{found.roll_deg:<24.6g}{found.origins['roll']}")
    if scan := found.scan:
        job = scan.scanner, scan.output_scanner, scan.slice_numbers, Options(method=args.method)
        demand = Demand(*job, has_weights=scan.lacks_rays)
        print(f"memory needed with {args.method}: up to {demand.describe()}")
    for problem in found.missing:
        print(f"missing: {problem}")
    if found.error:
        raise found.error
    if args.output:
        write_template(args.output, found)
        print(f"wrote {args.output}: give it to ihqsp-infer with --scanner")
    return SUCCESS
