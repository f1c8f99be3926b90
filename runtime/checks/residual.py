"""How well an image explains its sinogram, and whether that is a reason to warn."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.noise_spectrum import Spectrum
from ihqsp.runtime.estimate.nominal import NominalGeometry

_FAR_ABOVE = 3.0  # times the noise
_SHIFT_PIXELS = 0.1
_LEAST_FAR_RESIDUAL = 0.01


class Sizes(NamedTuple):
    """Root mean squares over the rays."""

    misfit: float
    signal: float
    noise: float
    sampling_error: float


def judge_fit(
    sizes: Sizes, advice: NominalGeometry, is_direct: bool, diagnose: Callable[[], str | None]
) -> str | None:
    """A direct method, such as FBP, does not fit the data. From few views it has a large residual
    with the right geometry too, so only the sinogram's own consistency can give it a warning.
    """
    misfit, signal, sigma, harmless = sizes
    residual = misfit / signal
    if misfit <= sigma:  # a good fit absorbs some of the noise, so lies well below it
        return None
    is_far = not is_direct and residual > _LEAST_FAR_RESIDUAL
    is_far = is_far and misfit > _FAR_ABOVE * sigma + harmless
    if advice.is_questioned:
        cause = "see the warning about the geometry" if is_far else None
    else:
        cause = diagnose()
        if is_far and not cause:
            cause = (
                "the image does not explain the data. If no setting of the method smooths it or "
                f"stops it early, the data are at fault. {advice.causes()}"
            )
    size = f"{'far ' * is_far}above the noise ({sigma / signal:.2%})"
    return cause and f"the data residual ({residual:.2%}) is {size}: {cause}"


def find_cause(
    scanner: Scanner, sinogram: Floats, spectrum: Spectrum, advice: NominalGeometry
) -> str | None:
    from ihqsp.runtime.checks.geometry import diagnose

    return diagnose(scanner, sinogram, float(spectrum.white_sigma[0]), advice)


def sampling_error(scanner: Scanner, sinogram: Floats) -> float:
    return edge_error(sinogram, scanner.pixel_mm * scanner.magnification / scanner.cell_mm)


def edge_error(lines: Floats, cells_per_pixel: float) -> float:
    """Pixels cannot place an edge exactly, so even data with no noise leave a residual."""
    step = min(round(max(1, cells_per_pixel)), lines.shape[1] - 1)
    return _SHIFT_PIXELS * _root_mean_square(lines[:, step:] - lines[:, :-step]) if step else 0.0


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.square(values, dtype=np.float64).mean()))
