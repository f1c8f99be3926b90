"""`ihqsp adapt`: a shipped model learns from dense scans, by predicting views that it lacks."""

import argparse

from ihqsp.engine.atomic import check_distinct, check_writable
from ihqsp.engine.errors import InputError
from ihqsp.runtime.options import ScanOptions, files_among
from ihqsp.training import require_extra


def run(args: argparse.Namespace) -> int:
    """All that can be refused is, before PyTorch loads."""
    options = ScanOptions.part_of(args)
    if (options.every > 1) == bool(args.sparse_views):
        raise InputError(
            "say how many views later scans will have, with either --sparse-views N or --every N"
        )
    args.report = args.report or args.output.with_name(f"{args.output.stem}_scores.png")
    for flag, path, suffix in (("-o", args.output, ".onnx"), ("--report", args.report, ".png")):
        if path.suffix.lower() != suffix:
            raise InputError(f"{flag} {path} should end in {suffix}")
        check_writable(path)
    given = options.scanner, options.angles, options.flat, options.dark
    check_distinct([args.output, args.report], files_among(*args.scans, args.model, *given))
    require_extra("matplotlib")
    from ihqsp.adaptation.job import adapt

    return adapt(args, options)
