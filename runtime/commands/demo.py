"""`ihqsp demo`: simulate a scan, reconstruct it, and draw the result beside the truth."""

import argparse
import time
from pathlib import Path

from ihqsp.engine.atomic import check_distinct, check_writable
from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands import options
from ihqsp.runtime.commands.console import SUCCESS
from ihqsp.runtime.options import MethodOptions, files_among

TITLES = {"net": "IHQSp-Net", "net-fast": "IHQSp-Net fast", "net-lite": "IHQSp-Net lite"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default="demo.png", metavar="PNG", help="default: %(default)s")
    add("--phantom", choices=options.PHANTOMS, default="body", help="default: body")
    options.add_noise_arguments(parser)
    options.add_scanner_arguments(parser)
    options.add_flags(parser, MethodOptions)


def run(args: argparse.Namespace) -> int:
    if args.output.suffix.lower() != ".png":
        raise InputError(f"the demo draws a PNG. End {args.output} in .png.")
    check_distinct([args.output], files_among(args.scanner, args.model))
    check_writable(args.output)

    import numpy as np

    from ihqsp.engine.projector import Projector
    from ihqsp.runtime.draw.comparison import write_comparison
    from ihqsp.runtime.reconstructor import load_reconstructor
    from ihqsp.runtime.simulate import psnr_db, scan_phantom

    scanner = options.scanner_from(args)
    reconstructor = load_reconstructor(scanner, MethodOptions.part_of(args))
    rng = np.random.default_rng(args.seed)
    sinogram, truth = scan_phantom(args.phantom, scanner, args.noise, rng)
    plain = Projector(scanner, args.threads).fbp(sinogram)
    start_s = time.perf_counter()
    image = reconstructor(sinogram)
    seconds = time.perf_counter() - start_s

    plain_db, image_db = psnr_db(plain, truth), psnr_db(image, truth)
    direct = "FDK" if scanner.is_cone else "FBP"
    title = (TITLES | {"fbp": direct}).get(args.method, args.method)
    panels = [
        ("Truth", truth),
        (f"{direct}, {scanner.views} views: {plain_db:.1f} dB", plain),
        (f"{title}, {scanner.views} views: {image_db:.1f} dB", image),
    ]
    white = float(truth.max()) * (0.85 if args.phantom == "body" else 0.5)  # bone may saturate
    write_comparison(args.output, panels, (0, white), scanner.slice_mm / scanner.pixel_mm)
    print(
        f"wrote {args.output}: {scanner.views} views, noise {args.noise}; "
        f"PSNR {plain_db:.1f} dB by {direct}, {image_db:.1f} dB by {args.method} "
        f"({seconds:.2f} s on {reconstructor.backend})"
    )
    return SUCCESS
