"""The projector, its transpose and filtered back-projection."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ihqsp.engine.arguments import as_stack
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import (
    WINDOWS,
    Attributes,
    Floats,
    Operator,
    geometry_attributes,
    operator_name,
)
from ihqsp.engine.native import thread_count
from ihqsp.engine.scanner import Scanner

# With the data term weighted to this largest eigenvalue, the paper's γ suits any geometry.
LARGEST_EIGENVALUE = 8.4


class Projector:
    """Line integrals by Joseph's method. Each call takes one slice or a stack of them.

    For a cone beam, each call takes one whole scan: a volume [slices, size, size], or
    projections [rows, views, cells].
    """

    def __init__(self, scanner: Scanner, threads: int | None = None) -> None:
        self.scanner = scanner
        self._requested_threads, self._threads = threads, thread_count(threads)
        self._geometry: Attributes = geometry_attributes(scanner)
        self._project = Operator(operator_name(scanner, "Project"), self._geometry)
        self._backproject = Operator(operator_name(scanner, "Backproject"), self._geometry)
        self._filters: dict[str, Operator] = {}

    def __reduce__(self) -> tuple[type[Self], tuple[Scanner, int | None]]:
        # Native handles, and the number of cores, belong to one process.
        return type(self), (self.scanner, self._requested_threads)

    def forward(self, image: ArrayLike) -> Floats:
        """Attenuation per mm [size, size] to line integrals [views, cells]."""
        return self._apply(self._project, image, self.scanner.image_shape, "image")

    def adjoint(self, sinogram: ArrayLike) -> Floats:
        """The exact transpose of `forward`."""
        return self._apply(self._backproject, sinogram, self.scanner.sinogram_shape, "sinogram")

    def fbp(self, sinogram: ArrayLike, window: str = "ramp") -> Floats:
        """Filtered back-projection (FDK for a cone) with the "ramp" or the smoother "hann"."""
        if window not in self._filters:
            attributes = {**self._geometry, "window": window_index(window)}
            self._filters[window] = Operator(operator_name(self.scanner, "Fbp"), attributes)
        return self._apply(self._filters[window], sinogram, self.scanner.sinogram_shape, "sinogram")

    def _apply(
        self, operator: Operator, values: ArrayLike, shape: tuple[int, ...], what: str
    ) -> Floats:
        stack, is_stack = as_stack(values, shape, what)
        result = operator(stack[:, None], threads=self._threads)[:, 0]
        return result if is_stack else result[0]


def window_index(window: str) -> int:
    if window not in WINDOWS:
        raise InputError(f"window must be one of {', '.join(WINDOWS)}; got {window!r}")
    return WINDOWS.index(window)


def data_weight(projector: Projector) -> float:
    """The factor that gives a 2D scanner's AᵀA the eigenvalue LARGEST_EIGENVALUE, to about 1%.

    The top eigenvector is smooth and positive, so one step from a constant image finds it.
    """
    scanner = projector.scanner
    chords = projector.forward(np.full(scanner.image_shape, 1 / scanner.pixel_mm))
    if not chords.any():
        raise InputError("no ray meets the image; check center_offset_cells, cell_mm and pixel_mm")
    returned = projector.adjoint(chords)
    energy_in, energy_out = (np.square(one, dtype=np.float64).sum() for one in (chords, returned))
    return float(LARGEST_EIGENVALUE * energy_in / energy_out)


def noise_gain(weight: float, image_size: int) -> float:
    """Turns a ray's noise into a measure of the noise in a pixel, comparable between scanners.

    The eigenvalues of fine detail lie below the largest by a factor that grows with the size.
    """
    return math.sqrt(weight * image_size / 512)
