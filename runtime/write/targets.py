"""Where `ihqsp-infer` will write, settled and checked before anything is loaded."""

import argparse
import os
from dataclasses import dataclass
from pathlib import Path

from ihqsp.engine.atomic import check_distinct, check_writable, real_path, write_errors
from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands.options import named_files
from ihqsp.runtime.write.formats import FORMATS, Format, check_target, format_of, has_known_suffix


@dataclass(frozen=True)
class Target:
    source: Path
    path: Path
    format: str


def plan_targets(args: argparse.Namespace) -> list[Target]:
    for source in args.sinograms:
        if not os.path.exists(source):  # noqa: PTH110 (unlike Path's, it never raises)
            raise InputError(f"cannot read {source}: there is no such file or folder.")
    if args.scheduler == "":
        raise InputError("--scheduler is empty. Give an address such as tcp://HOST:8786.")
    if args.report and len(args.sinograms) > 1:
        raise InputError("--report draws one scan. Give it one input at a time.")
    if args.report and args.report.suffix.lower() != ".png":
        raise InputError(f"--report writes a PNG. End {args.report} in .png.")
    if args.profile and args.profile.suffix.lower() != ".json":
        # This also saves `--profile a.npy b.npy` from writing over a.npy.
        raise InputError(f"--profile writes JSON. End {args.profile} in .json.")
    with write_errors(args.output or "the output"):
        targets = [_target(source, args) for source in args.sinograms]
    _check_format_options(FORMATS[targets[0].format], args)
    extras = named_files(args.report, args.profile)
    inputs = [*args.sinograms, *named_files(args.model, args.scanner, args.flat, args.dark)]
    check_distinct([*(target.path for target in targets), *extras], inputs)
    if args.output and args.output.endswith(os.sep):
        with write_errors(args.output):
            Path(args.output).mkdir(exist_ok=True)
    folders = {real_path(path) for path in inputs if path.is_dir()}
    for target in targets:
        check_target(target.path, FORMATS[target.format])
        if target.format == "tiff" and real_path(target.path).parent in folders:
            raise InputError(f"{target.path} would become part of the input. Put it elsewhere.")
    for path in extras:
        check_writable(path)
    return targets


def _target(source: Path, args: argparse.Namespace) -> Target:
    if args.output is None:
        folder = real_path(source).parent if source.name in ("", "..") else source.parent
    else:
        folder = path = Path(args.output)
        # A folder such as series.dcm is itself a result, and not a place to put one.
        if not (args.output.endswith(os.sep) or (path.is_dir() and not has_known_suffix(path))):
            if len(args.sinograms) > 1:
                raise InputError(f"several inputs need a folder for -o, such as {path.stem}/.")
            return Target(source, path, format_of(path, args.format).name)
    kind = FORMATS[args.format or "npy"]
    stem = real_path(source).name if source.is_dir() else source.stem
    return Target(source, folder / f"{stem}_image{kind.suffixes[0]}", kind.name)


def _check_format_options(kind: Format, args: argparse.Namespace) -> None:
    if kind.name == "dicom" and args.water is None:
        raise InputError(
            "DICOM holds Hounsfield units, which need water's attenuation per mm. "
            "Add --water 0.02, or the value measured on your scanner."
        )
    if args.water and not 1e-6 <= args.water <= 10:
        raise InputError(f"--water {args.water:g} is no attenuation per mm. Water's is about 0.02.")
    if args.window and kind.name not in ("png", "dicom"):
        raise InputError(f"--window is for PNG and DICOM; {kind.name} keeps every value.")
    if args.window and args.window[0] >= args.window[1]:
        raise InputError("--window takes the value shown black, then a larger one shown white.")
