"""Make an FP16 or INT8 model from sample sinograms, and report what it costs against FP32."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from ihqsp.calibration import RANGE_METHODS, TOLERANCES_DB
from ihqsp.engine.atomic import atomic_path, check_distinct, check_writable
from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands import options
from ihqsp.runtime.commands.console import FAILURE, SUCCESS, notify, run_command
from ihqsp.runtime.methods import LEARNED_METHODS, model_path
from ihqsp.runtime.options import ScanOptions, files_among


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m calibration.build", description=__doc__, allow_abbrev=False
    )
    add = parser.add_argument
    add("--precision", choices=TOLERANCES_DB, required=True)
    add("--sinograms", type=Path, required=True, metavar="FILE", help="a stack of typical slices")
    add("-o", "--output", type=Path, required=True, metavar="FILE.onnx")
    add("--method", choices=LEARNED_METHODS, default="net", help="which shipped model")
    add("--model", type=Path, metavar="FILE.onnx", help="an FP32 model in its place")
    add("--truth", type=Path, metavar="FILE", help="the true images, where they are known")
    add("--ranges", choices=RANGE_METHODS, help="where INT8 clips activations (default: minmax)")
    add(
        "--tolerance-db",
        type=options.positive,
        metavar="X",
        help="the PSNR that may be lost (default: "
        + ", ".join(f"{loss} for {name}" for name, loss in TOLERANCES_DB.items())
        + ")",
    )
    add("--threads", type=options.count, metavar="N", help="CPU threads (default: all cores)")
    options.add_flags(parser, ScanOptions)
    return parser.parse_args(arguments)


def build(args: argparse.Namespace) -> int:
    if args.ranges and args.precision != "int8":
        raise InputError(f"{args.precision} has no ranges; leave --ranges out")
    if args.output.suffix.lower() != ".onnx":
        raise InputError(f"the model is written as ONNX. End {args.output} in .onnx.")
    check_writable(args.output)

    from ihqsp.calibration.calibrate import calibrate
    from ihqsp.calibration.quality import latencies_s
    from ihqsp.calibration.samples import read_samples
    from ihqsp.engine.graph import bind, load_model
    from ihqsp.engine.native import thread_count

    threads, source = thread_count(args.threads), args.model or str(model_path(args.method))
    model = load_model(source)
    scanner, sinograms, truth, scan_paths = read_samples(
        args.sinograms, ScanOptions.part_of(args), args.truth
    )
    inputs = files_among(source, args.truth, args.scanner, *scan_paths)
    check_distinct([args.output], inputs)
    result = calibrate(
        model,
        scanner,
        args.precision,
        sinograms,
        truth,
        ranges=args.ranges or "minmax",
        tolerance_db=args.tolerance_db,
        threads=threads,
        notify=notify,
    )
    before_s, after_s = latencies_s([bind(model, scanner), result.model], sinograms[0], threads)
    kept = len(result.fp32_layers)
    print(
        f"layers   {result.layers - kept} of {result.layers} convolutions in {args.precision}, "
        f"{kept} kept in fp32\n"
        f"quality  {result.loss_db:.3f} dB below fp32's {result.fp32_psnr_db:.2f} dB "
        f"(worst slice {max(result.losses_db):.3f}, tolerance {result.tolerance_db:g})\n"
        f"         on {len(result.losses_db)} held-out slices, against "
        f"{args.truth or 'their fp32 images, scanned again'}\n"
        f"speed    {after_s * 1e3:.0f} ms a slice on this CPU; fp32 takes {before_s * 1e3:.0f} ms"
    )
    if not result.passed:
        notify(
            "error: the loss is past the tolerance, so nothing was written. Give more slices, or "
            "choose a higher precision or a larger --tolerance-db."
        )
        return FAILURE
    with atomic_path(args.output) as temporary:
        temporary.write_bytes(result.model.SerializeToString())
    print(f"wrote {args.output}")
    return SUCCESS


def main(arguments: Sequence[str] | None = None) -> int:
    args = parse(arguments)
    return run_command(lambda: build(args))


if __name__ == "__main__":
    sys.exit(main())
