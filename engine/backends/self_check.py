"""A GPU must reproduce the CPU's image of a built-in phantom, with the graph that it is to run.

Where the CPU would take long, the same model is checked on a small scanner in its place.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper

from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.backends.gpu_graph import geometry_of, graph_shapes, precision_of
from ihqsp.engine.cone_graph import fixed_survey
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import SCANNER_KEY, bind, is_cone_model, metadata
from ihqsp.engine.graph_steps import stacks_weights
from ihqsp.engine.kernels import Attributes, Floats, Operator, geometry_attributes, operator_for
from ihqsp.engine.scanner import Scanner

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
LARGEST_CHECKED_VALUES = 2 * 512 * 512  # pixels or rays
# No size fills a whole number of tiles. The cone beam's rows and slices take two blocks of threads.
_SMALL_PLANE = {"source_to_center_mm": 300, "source_to_detector_mm": 450, "views": 40}
_SMALL_PLANE |= {"detector_cells": 75, "cell_mm": 3, "image_size": 50, "pixel_mm": 3}
_SMALL_CONE = {"views": 24, "detector_cells": 39, "cell_mm": 6, "image_size": 26, "pixel_mm": 6}
_SMALL_CONE |= {"detector_rows": 261, "row_mm": 1, "image_slices": 131, "slice_mm": 1}
_SMALL_ORBITS = {"HelixProject": {"feed_mm_per_turn": 30}, "OrbitProject": {"tilt_deg": 12}}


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


def _phantom_scan(geometry: Attributes, slices: int, threads: int) -> Floats:
    """A cone beam takes its own number of slices, which may be more than its graph returns."""
    name = operator_for(geometry, "Project")
    slices, size = np.array([geometry.get("image_slices", slices), geometry["image_size"]]).tolist()
    exact = Operator(name, geometry)(_phantom(slices, size), threads=threads)[:, 0]
    noise = np.random.default_rng(0).standard_normal(exact.shape, np.float32)
    return exact + _NOISE_SHARE_OF_PEAK * exact.max() * noise


def is_quick_to_check(graph: onnx.ModelProto) -> bool:
    return max(map(math.prod, graph_shapes(graph))) <= LARGEST_CHECKED_VALUES


def on_small_scanner(graph: onnx.ModelProto, threads: int) -> onnx.ModelProto:
    """The same model, beam and family of orbits. One TensorRT engine serves all such scanners."""
    beam = Scanner.model_validate_json(metadata(graph)[SCANNER_KEY]).beam
    fields: dict[str, Any] = _SMALL_PLANE | (_SMALL_CONE if is_cone_model(graph) else {})
    fields |= _SMALL_ORBITS.get(operator_for(geometry_of(graph), "Project"), {})
    scanner, survey = Scanner(beam=beam, **fields), None
    if fixed_survey(graph.graph):
        rows = _phantom_scan(geometry_attributes(scanner), 1, threads)
        survey = rows[:: math.ceil(len(rows) / 8)]
    return bind(graph, scanner, threads=threads, survey=survey)


class SelfCheck:
    def __init__(
        self,
        graph: onnx.ModelProto,
        threads: int,
        reference: Callable[[Floats], Floats] | None = None,
    ) -> None:
        """A `reference` that has passed its own check can take the CPU's place."""
        self.sinogram = _phantom_scan(geometry_of(graph), graph_shapes(graph)[1][0], threads)
        if survey := fixed_survey(graph.graph):  # the graph then has the scale of a real scan
            peak = np.abs(numpy_helper.to_array(survey)[:, 0]).max()
            self.sinogram *= peak / (self.sinogram.max() or 1)
        if stacks_weights(graph.graph):
            weights = np.random.default_rng(0).uniform(-0.1, 1, self.sinogram.shape).clip(0)
            self.sinogram = np.concatenate([self.sinogram, weights], 1, dtype=np.float32)
        self.expected = (reference or CpuBackend(graph, threads).run)(self.sinogram)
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
