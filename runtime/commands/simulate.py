"""`ihqsp simulate`: a noisy scan of an image, a volume or a built-in phantom."""

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from ihqsp.engine.atomic import atomic_path, check_distinct, check_writable, real_path
from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands import options
from ihqsp.runtime.commands.console import SUCCESS, notify
from ihqsp.runtime.options import files_among
from ihqsp.runtime.write.formats import check_target, format_of, write_images

if TYPE_CHECKING:
    from ihqsp.engine.scanner import Scanner


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "image",
        nargs="?",
        default="body",
        metavar="IMAGE",
        help="body (the default), shepp-logan, or a square image in attenuation per mm: "
        ".npy or TIFF, one slice or a stack, or a PNG whose white is twice water. "
        "A cone beam takes a stack as its volume",
    )
    add("-o", "--output", type=Path, default="sinogram.npy", help="default: %(default)s")
    add("--truth", type=Path, metavar="IMAGE", help="also write the image that was scanned")
    add(
        "--save-scanner",
        type=Path,
        metavar="FILE",
        help="also write the scanner, as TOML or JSON (default for a cone beam: "
        "NAME_scanner.toml beside the output)",
    )
    options.add_noise_arguments(parser)
    options.add_scanner_arguments(parser)


def run(args: argparse.Namespace) -> int:
    built_in = args.image in options.PHANTOMS
    scanner = options.scanner_from(args)
    scanner_file = _scanner_target(args, scanner)
    _check_targets(args, None if built_in else args.image, scanner_file)

    import numpy as np

    from ihqsp.runtime.simulate import grid_of, scan_image, scan_phantom
    from ihqsp.runtime.simulate.image_file import read_image
    from ihqsp.runtime.write.images import Images

    rng = np.random.default_rng(args.seed)
    if built_in:
        sinogram, truth = scan_phantom(args.image, scanner, args.noise, rng)
        grid = scanner
    else:
        truth = read_image(Path(args.image))
        grid = grid_of(truth.shape, scanner)
        if grid.image_shape != scanner.image_shape:
            notify(_placement(grid, scanner))
        sinogram = scan_image(truth, scanner, args.noise, rng)
    with atomic_path(args.output) as temporary, temporary.open("wb") as file:
        np.save(file, sinogram)
        if args.truth:
            slices, slice_mm = truth.reshape(-1, *truth.shape[-2:]), grid.slice_mm or grid.pixel_mm
            write_images(args.truth, Images(slices, grid.pixel_mm, slice_mm, truth.ndim == 3))
        if scanner_file:
            scanner.save(scanner_file)
    stacked = f"{len(sinogram)} slices x " * (sinogram.ndim > len(scanner.sinogram_shape))
    rays, _ = options.describe_sizes(scanner.model_dump())
    print(f"wrote {args.output}: {stacked}{rays}, noise {args.noise}")
    if args.truth:
        print(f"wrote {args.truth}: the true image")
    if scanner_file:
        command = shlex.join(["ihqsp-infer", str(args.output), "--scanner", str(scanner_file)])
        print(f"wrote {scanner_file}: the scanner. To reconstruct, run: {command}")
    return SUCCESS


def _placement(grid: "Scanner", scanner: "Scanner") -> str:
    width_mm = scanner.image_size * scanner.pixel_mm
    text = f"the image's {grid.image_size} pixels span the scanner's {width_mm:.4g} mm"
    if scanner.is_cone:
        text += (
            f"; its {grid.image_slices} slices span {grid.image_slices * grid.slice_mm:.4g} mm "
            f"about the middle of the scanner's {scanner.image_slices * scanner.slice_mm:.4g} mm"
        )
    return text


def _scanner_target(args: argparse.Namespace, scanner: "Scanner") -> Path | None:
    if args.save_scanner or not scanner.is_cone:
        return args.save_scanner
    beside = args.output.parent / f"{args.output.stem}_scanner.toml"
    is_given = args.scanner and real_path(args.scanner) == real_path(beside)
    return None if is_given and not args.views else beside


def _check_targets(args: argparse.Namespace, image: str | None, scanner_file: Path | None) -> None:
    if args.output.suffix.lower() != ".npy":
        raise InputError(f"the sinogram is written as NumPy. End {args.output} in .npy.")
    targets = files_among(args.output, args.truth, scanner_file)
    check_distinct(targets, files_among(image, args.scanner))
    for target in files_among(args.output, scanner_file):
        check_writable(target)
    if args.truth:
        check_target(args.truth, format_of(args.truth))
