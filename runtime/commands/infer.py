"""`ihqsp-infer`: sinograms in, images out."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from ihqsp.runtime.commands.console import run_command
from ihqsp.runtime.commands.options import add_method_arguments, number, positive
from ihqsp.runtime.commands.scan_options import add_scan_arguments
from ihqsp.runtime.profiling import Recorder
from ihqsp.runtime.write.formats import FORMATS


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ihqsp-infer",
        usage="%(prog)s SINOGRAM [SINOGRAM ...] [-o IMAGE] [options]",
        description="Reconstruct CT images from sparse-view sinograms.",
        epilog="To try it: ihqsp simulate -o sinogram.npy && ihqsp-infer sinogram.npy -o image.png",
        allow_abbrev=False,  # an abbreviation would break when a flag is added
    )
    parser.add_argument(
        "sinograms",
        nargs="+",
        type=Path,
        metavar="SINOGRAM",
        help="a slice or a stack: NumPy, MATLAB, HDF5, NeXus, TIFF, text or raw binary",
    )
    _add_output_arguments(parser)
    add_method_arguments(parser)
    add_scan_arguments(parser)
    add = parser.add_argument_group("large jobs").add_argument
    add("--resume", action="store_true", help="finish a job that was stopped")
    add("--scheduler", metavar="ADDRESS", help="spread the work over this Dask cluster")
    return parser


def _add_output_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        metavar="IMAGE",
        help="a .npy, .png, .tif, .nii, .nii.gz, .h5 or .dcm, or a folder to put results in "
        "(default: NAME_image.npy beside the input)",
    )
    add("--format", choices=FORMATS, help="the format, where -o has no suffix (default: npy)")
    add(
        "--water",
        type=positive,
        metavar="MU",
        help="water's attenuation per mm, about 0.02; writes Hounsfield units; DICOM needs it",
    )
    add(
        "--window",
        type=number,
        nargs=2,
        metavar=("BLACK", "WHITE"),
        help="the grey scale of PNG and DICOM (default: from air to the brightest tissue)",
    )
    add("--slice-spacing", type=positive, metavar="MM", help="between the slices that are written")
    add("--report", type=Path, metavar="FILE.png", help="draw the data, FBP, result and residual")
    add("--profile", type=Path, metavar="FILE.json", help="print time by step, and save a trace")


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_intermixed_args(argv)
    return run_command(lambda: _infer(args))


def _infer(args: argparse.Namespace) -> int:
    from ihqsp.runtime.write.targets import plan_targets

    recorder = Recorder(enabled=args.profile is not None)
    with recorder.step("check"):
        targets = plan_targets(args)
    with recorder.step("import"):
        from ihqsp.runtime.commands.infer_run import reconstruct_files
    return reconstruct_files(args, targets, recorder)
