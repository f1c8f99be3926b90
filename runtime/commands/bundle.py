"""`ihqsp bundle`: a folder with all that a C or C++ program needs for one scanner."""

import argparse
from pathlib import Path

from ihqsp.runtime.commands import options
from ihqsp.runtime.commands.console import SUCCESS
from ihqsp.runtime.methods import LEARNED_METHODS, model_path
from ihqsp.runtime.options import MethodOptions, files_among


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--scanner", type=Path, required=True, metavar="FILE", help="the geometry, as JSON or TOML")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to make")
    add("--method", choices=LEARNED_METHODS, default="net", help="which shipped model")
    options.add_flags(parser, MethodOptions, "model", "strength")


def run(args: argparse.Namespace) -> int:
    from ihqsp.engine.graph import load_model
    from ihqsp.engine.scanner import Scanner
    from ihqsp.runtime.write.bundle import check_folder, write_bundle

    scanner = Scanner.load(args.scanner)
    source = args.model or str(model_path(args.method, scanner.is_cone))
    check_folder(args.output, files_among(args.scanner, source))
    backends = write_bundle(args.output, load_model(source), scanner, args.strength)
    rays = f"{scanner.views} views x {scanner.detector_cells} cells"
    grid = " x ".join(map(str, scanner.image_shape))
    if scanner.is_cone:
        sizes = f"{scanner.detector_rows} rows x {rays} to {grid} voxels"
    else:
        sizes = f"{rays} to {grid} pixels"
    print(f"wrote {args.output}: {sizes}, for {', '.join(backends)}")
    return SUCCESS
