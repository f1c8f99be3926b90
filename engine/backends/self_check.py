"""A GPU must reproduce the CPU's image of a built-in phantom, with the graph that it is to run."""

from collections.abc import Callable

import numpy as np
import onnx

from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.backends.gpu_graph import geometry_of, graph_shapes, precision_of
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import is_cone_model
from ihqsp.engine.kernels import Floats, Operator

# Relative L2. Rounding differs between devices, and the prox and quantisers amplify it.
TOLERANCES = {"fp32": 2e-3, "fp16": 5e-3, "int8": 1.5e-2}
# Centre x and y, half axes (all in half widths of the image) and added attenuation per mm.
# It has no symmetry, so a flipped or turned image fails.
_ELLIPSES = (
    (0.02, -0.03, 0.80, 0.62, 0.020),
    (-0.35, 0.12, 0.22, 0.30, -0.015),
    (0.40, -0.20, 0.12, 0.09, 0.025),
    (0.15, 0.33, 0.16, 0.06, 0.004),
)
_NOISE_SHARE_OF_PEAK = 0.003
_USUAL_LINE_INTEGRAL = 3


class SelfCheckError(InputError):
    """A GPU's image of the phantom is not the CPU's."""


def _phantom(slices: int, size: int) -> Floats:
    """The ellipses shrink from slice to slice, so slices in a wrong order fail too."""
    phantom = np.zeros((slices, 1, size, size), np.float32)
    for (image,), scale in zip(phantom, np.linspace(1, 0.6, slices), strict=True):
        axis = np.linspace(-1, 1, size, dtype=np.float32) / scale
        for x, y, width, height, added in _ELLIPSES:
            image[np.hypot((axis - x) / width, (axis[:, None] + y) / height) < 1] += added
    return phantom


class SelfCheck:
    def __init__(self, graph: onnx.ModelProto, threads: int) -> None:
        slices, size, _ = graph_shapes(graph)[1]
        geometry = geometry_of(graph)
        if is_cone_model(graph):  # it may solve on more slices than it returns
            phantom = _phantom(np.array(geometry["image_slices"]).item(), size)
            exact = Operator("ConeProject", geometry)(phantom, threads=threads)[:, 0]
            # The graph may hold the scale of a real scan.
            exact *= _USUAL_LINE_INTEGRAL / (exact.max() or 1)
        else:
            exact = Operator("Project", geometry)(_phantom(slices, size), threads=threads)[:, 0]
        noise = np.random.default_rng(0).standard_normal(exact.shape, np.float32)
        self.sinogram = exact + _NOISE_SHARE_OF_PEAK * exact.max() * noise
        self.expected = CpuBackend(graph, threads).run(self.sinogram)
        self.tolerance = TOLERANCES[precision_of(graph)]

    def require(self, backend: str, run: Callable[[Floats], Floats]) -> None:
        """Raise SelfCheckError unless `run` gives the CPU's image."""
        difference = float(np.linalg.norm(run(self.sinogram).astype(np.float64) - self.expected))
        scale = float(np.linalg.norm(self.expected.astype(np.float64)))
        if not difference <= self.tolerance * scale:  # NaN fails too
            raise SelfCheckError(
                f"the {backend} backend is refused: its image of a test phantom differs from the "
                f"CPU's by {difference / max(scale, 1e-300):.2%}, and {self.tolerance:.2%} is the "
                "limit. Use the cpu backend, and report this with the output of `ihqsp info`"
            )
