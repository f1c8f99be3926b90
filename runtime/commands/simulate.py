"""`ihqsp simulate`: a noisy sinogram from an image or a built-in phantom."""

import argparse
from pathlib import Path

from ihqsp.engine.atomic import atomic_path, check_distinct, check_writable
from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands import options
from ihqsp.runtime.commands.console import SUCCESS, notify
from ihqsp.runtime.options import files_among
from ihqsp.runtime.write.formats import check_target, format_of, write_images


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "image",
        nargs="?",
        default="body",
        metavar="IMAGE",
        help="body (the default), shepp-logan, or a square image in attenuation per mm: "
        ".npy or TIFF, one slice or a stack, or a PNG whose white is twice water",
    )
    add("-o", "--output", type=Path, default="sinogram.npy", help="default: %(default)s")
    add("--truth", type=Path, metavar="IMAGE", help="also write the image that was scanned")
    options.add_noise_arguments(parser)
    options.add_scanner_arguments(parser)


def run(args: argparse.Namespace) -> int:
    built_in = args.image in options.PHANTOMS
    _check_targets(args, None if built_in else args.image)

    import numpy as np

    from ihqsp.runtime.image_file import read_image
    from ihqsp.runtime.simulate import scan_image, scan_phantom
    from ihqsp.runtime.write.images import Images

    scanner = options.scanner_from(args)
    width_mm = scanner.image_size * scanner.pixel_mm
    rng = np.random.default_rng(args.seed)
    if built_in:
        sinogram, truth = scan_phantom(args.image, scanner, args.noise, rng)
    else:
        truth = read_image(Path(args.image))
        if truth.shape[-1] != scanner.image_size:
            notify(f"the image's {truth.shape[-1]} pixels span the scanner's {width_mm:.4g} mm")
        sinogram = scan_image(truth, scanner, args.noise, rng)
    with atomic_path(args.output) as temporary, temporary.open("wb") as file:
        np.save(file, sinogram)
        if args.truth:
            slices, pixel_mm = truth.reshape(-1, *truth.shape[-2:]), width_mm / truth.shape[-1]
            write_images(args.truth, Images(slices, pixel_mm, pixel_mm, truth.ndim == 3))
    slice_count = f"{len(sinogram)} slices x " if sinogram.ndim == 3 else ""
    print(
        f"wrote {args.output}: {slice_count}{scanner.views} views x "
        f"{scanner.detector_cells} cells, noise {args.noise}"
    )
    if args.truth:
        print(f"wrote {args.truth}: the true image")
    return SUCCESS


def _check_targets(args: argparse.Namespace, image: str | None) -> None:
    if args.output.suffix.lower() != ".npy":
        raise InputError(f"the sinogram is written as NumPy. End {args.output} in .npy.")
    check_distinct(files_among(args.output, args.truth), files_among(image, args.scanner))
    check_writable(args.output)
    if args.truth:
        if (kind := format_of(args.truth)).needs_water:
            raise InputError("--truth writes attenuation, which DICOM cannot hold. Use .npy.")
        check_target(args.truth, kind)
