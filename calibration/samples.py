"""Picks the slices to calibrate on from a user's scan."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.commands.console import notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.simulate.image_file import read_image

MOST_SLICES = 16


class Samples(NamedTuple):
    scanner: Scanner
    sinograms: Floats
    truth: Floats | None
    source_paths: list[Path]


def read_samples(path: Path, options: ScanOptions, truth_path: Path | None) -> Samples:
    """Evenly spread slices, without any that is unusable, empty or a copy of another."""
    with Scan(path, options, notify, Clock()) as scan:
        if scan.scanner.is_cone:
            raise InputError(
                "a cone beam's model cannot be calibrated yet, and runs in FP32. To calibrate a 2D "
                'model on the central rows, give a --scanner with beam = "fan-flat"'
            )
        count, shape = len(scan), scan.scanner.image_shape
        chosen: dict[int, Floats] = {}
        for index in np.linspace(0, count - 1, min(count, MOST_SLICES)).round().astype(int):
            sinogram = scan.prepare(range(index, index + 1))[0]
            is_new = not any(np.array_equal(sinogram, other) for other in chosen.values())
            if is_new and np.isfinite(sinogram).all() and sinogram.any():
                chosen[index] = sinogram
        scan.report_repairs()
    truth = None
    if truth_path:
        truth = read_image(truth_path)
        if truth.shape != (count, *shape):
            raise InputError(
                f"{truth_path} has the shape {truth.shape}; it must hold one image for each "
                f"selected slice: {(count, *shape)}"
            )
        truth = truth[list(chosen)]
    sinograms = np.array(list(chosen.values()), np.float32)
    return Samples(scan.scanner, sinograms, truth, list(scan.source_paths))
