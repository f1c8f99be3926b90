"""How well an image explains its sinogram, and whether that is a reason to warn."""

from typing import NamedTuple

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.noise import estimate_noise


class Fit(NamedTuple):
    residual: float  # ‖Au − f‖ / ‖f‖
    warnings: list[str]


def check_fit(
    scanner: Scanner,
    sinogram: Floats,
    image: Floats,
    added_cells: int = 0,
    threads: int | None = None,
) -> Fit:
    """Judge one slice, leaving out ``added_cells`` at each end that were not measured.

    FBP from few views has a large residual with the right geometry too, so a large residual only
    starts the search. The warning comes from the sinogram's own consistency.
    """
    if added_cells:
        scanner = scanner.replace(detector_cells=scanner.detector_cells - 2 * added_cells)
        sinogram = np.ascontiguousarray(sinogram[:, added_cells:-added_cells])
    signal = _root_mean_square(sinogram)
    if not signal:
        return Fit(0.0, [])
    residual = _root_mean_square(Projector(scanner, threads).forward(image) - sinogram) / signal
    noise = float(estimate_noise(sinogram[None])[0]) / signal
    if residual <= noise:  # a good fit absorbs some of the noise, so lies well below it
        return Fit(residual, [])
    from ihqsp.runtime.checks.geometry import diagnose

    if not (cause := diagnose(scanner, sinogram, noise)):
        return Fit(residual, [])
    finding = f"the data residual ({residual:.2%}) is above the noise ({noise:.2%})"
    return Fit(residual, [f"{finding}: {cause}"])


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.square(values, dtype=np.float64).mean()))
