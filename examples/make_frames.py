"""Writes what a small cone-beam scanner would: TIFF files of counts, with flats and darks.

    python examples/make_frames.py FOLDER

Its axis is three cells off centre, and it has a dead column and uneven pixels.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import ihqsp

SCANNER = ihqsp.Scanner(
    beam="cone-flat",
    source_to_center_mm=600,
    source_to_detector_mm=890,
    views=60,
    detector_cells=192,
    detector_rows=64,
    cell_mm=3.6,
    center_offset_cells=3,
    image_size=160,
    image_slices=48,
)

with tempfile.TemporaryDirectory() as work:
    SCANNER.save(f"{work}/true.toml")
    simulate = [Path(sys.executable).with_name("ihqsp"), "simulate", "--noise", "none"]
    subprocess.check_output([*simulate, "--scanner", f"{work}/true.toml", "-o", f"{work}/f.npy"])
    transmission = np.exp(-np.load(f"{work}/f.npy") / 2).swapaxes(0, 1)

rng, folder = np.random.default_rng(0), Path(sys.argv[1])
beam = 50_000 * rng.normal(1, 0.03, transmission.shape[1:])
beam[:, 70] = 0
folder.mkdir()
for name, shares in (("dark", [0] * 4), ("flat", [1] * 16), ("view", transmission)):
    for number, share in enumerate(shares):
        counts = 100 + rng.poisson(beam * share)
        tifffile.imwrite(folder / f"{name}_{number:03}.tif", counts.astype(np.uint16))
