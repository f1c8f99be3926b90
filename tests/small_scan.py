"""A scanner small enough for quick tests of the commands, and a known object in it."""

import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ihqsp.engine.scanner import Scanner

ROOT = Path(__file__).parents[1]
SCANNER = Scanner(beam="parallel", views=48, detector_cells=64, cell_mm=0.5, image_size=48)
DISC_X_MM, DISC_Y_MM, DISC_RADIUS_MM = 4.0, 2.0, 6.0
INPUTS = ["scanner.json", "slice.npy", "stack.npy"]  # what the fixture scan_folder writes


def disc_sinogram(attenuation=0.02, offset_cells=0):
    """The chords of a disc, from geometry alone."""
    angles = np.radians(SCANNER.view_angles_deg)[:, None]
    cells_mm = (np.arange(64) - 31.5 - offset_cells) * 0.5
    miss_mm = cells_mm - DISC_X_MM * np.cos(angles) - DISC_Y_MM * np.sin(angles)
    chords_mm = 2 * np.sqrt(np.maximum(DISC_RADIUS_MM**2 - miss_mm**2, 0))
    return (attenuation * chords_mm).astype(np.float32)


def disc_stack(count):
    """Slice k has the attenuation 0.01 (k + 1), so that order shows."""
    return np.stack([disc_sinogram(0.01 * (index + 1)) for index in range(count)])


def tilted_stack():
    """One disc in 27 slices, about an axis that moves by a whole cell every three slices."""
    return np.stack([disc_sinogram(offset_cells=(index - 13) / 3) for index in range(27)])


def disc_value(images):
    return images[..., 16:24, 28:36].mean(axis=(-2, -1))


def arguments(*words):
    """Later flags win, so a test can choose another method."""
    return ["--scanner", "scanner.json", "--method", "fbp", "--threads", "1", *map(str, words)]


def infer(*words):
    from ihqsp.runtime.commands.infer import main

    return main(arguments(*words))


def run_python(code, *words):
    """Run code in a new interpreter, which can import this project and its tests."""
    command = [sys.executable, "-c", f"import sys; sys.path.append({str(ROOT)!r})\n{code}", *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)


def names_in(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


@contextmanager
def disk_full_after(file_bytes):
    """Writes past this size really fail, part of the way through, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (file_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
