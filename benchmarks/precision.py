"""What FP16 and INT8 cost against the truth, at 512², on CT slices that did not calibrate them.

Fails if a loss is past its tolerance.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from ihqsp.calibration import RANGE_METHODS, TOLERANCES_DB
from ihqsp.calibration.calibrate import calibrate
from ihqsp.calibration.quality import Trial, latencies_s
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import bind, load_model
from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import thread_count
from ihqsp.runtime.commands import options
from ihqsp.runtime.commands.console import notify, run_command
from ihqsp.runtime.commands.machine import hardware
from ihqsp.runtime.methods import LEARNED_METHODS, model_path
from ihqsp.runtime.simulate import scan_image
from ihqsp.runtime.simulate.phantoms import WATER_PER_MM
from ihqsp.training.slices import load_patients


def read_truth(folder: Path, count: int, size: int) -> Floats:
    """Slices spread evenly over the folder's patients, in attenuation per mm."""
    slices = [one for patient in load_patients(folder).values() for one in patient]
    count = min(count, len(slices))
    if count < 2:
        raise InputError(f"this needs two slices; check --slices, and what {folder} holds")
    places = np.linspace(0, len(slices) - 1, count).round().astype(int)
    pictures = (Image.fromarray(slices[place].astype(np.float32)) for place in places)
    hu = np.stack([np.asarray(one.resize((size, size), Image.Resampling.BOX)) for one in pictures])
    return WATER_PER_MM * np.maximum(1 + hu / 1000, 0)


def measure(args: argparse.Namespace) -> int:
    scanner, threads = options.scanner_from(args), thread_count(args.threads)
    if scanner.is_cone:
        raise InputError("this benchmark scans single slices; give a fan or parallel beam")
    model = bind(load_model(args.model or str(model_path(args.method))), scanner)
    truth = read_truth(args.folder, args.slices, scanner.image_size)
    rng = np.random.default_rng(args.seed)
    sinograms = np.stack([scan_image(image, scanner, args.noise, rng) for image in truth])
    print(", ".join(map(str, hardware().values())), f"{threads} threads", sep="; ")
    print(f"{scanner.views} views, {args.noise} noise, {len(truth) // 2} held-out slices\n")
    print("| precision | lowered | FP32 dB | loss dB | worst slice | estimated | ms | FP32 ms |")
    print("|---" * 8 + "|", flush=True)
    held_out = Trial(model, sinograms[1::2], truth[1::2], threads)
    passed = True
    for precision in args.precision:
        # As a user would, who has no truth: it only judges the result.
        result = calibrate(
            model, scanner, precision, sinograms, ranges=args.ranges, threads=threads, notify=notify
        )
        losses_db = held_out.losses_db(result.model)
        before_s, after_s = latencies_s([model, result.model], sinograms[0], threads)
        passed &= result.passed and bool(losses_db.mean() <= result.tolerance_db)
        print(
            f"| {precision} | {result.layers - len(result.fp32_layers)} of {result.layers} "
            f"| {held_out.fp32_psnr_db:.2f} | {losses_db.mean():.4f} | {losses_db.max():.4f} "
            f"| {result.loss_db:.4f} | {after_s * 1e3:.0f} | {before_s * 1e3:.0f} |",
            flush=True,
        )
    return 0 if passed else 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, help="CT slices as DICOM, NIfTI or .npz, as for training")
    add("--slices", type=options.count, default=8, help="half calibrate, half judge (default: 8)")
    add("--precision", nargs="+", choices=TOLERANCES_DB, default=list(TOLERANCES_DB))
    add("--ranges", choices=RANGE_METHODS, default="minmax")
    add("--method", choices=LEARNED_METHODS, default="net")
    add("--model", type=Path, metavar="FILE.onnx")
    add("--threads", type=options.count)
    options.add_noise_arguments(parser)
    options.add_scanner_arguments(parser)
    args = parser.parse_args()
    return run_command(lambda: measure(args))


if __name__ == "__main__":
    sys.exit(main())
