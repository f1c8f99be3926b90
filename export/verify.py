"""Checks an exported graph against the PyTorch model that it came from."""

import numpy as np
import onnx
import torch

from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.graph import bind
from ihqsp.engine.native import thread_count
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.simulate import scan_phantom
from ihqsp.training.model import IHQSpNet
from ihqsp.training.ops import Operators

TOLERANCE = 1e-3
# An odd size and another beam show that nothing of one scanner is built into the graph.
_OTHER_SCANNER = Scanner(beam="parallel", views=45, detector_cells=171, image_size=121, cell_mm=3)


def largest_difference(
    graph: onnx.ModelProto, model: IHQSpNet, scanner: Scanner, stages: int
) -> float:
    """The worst relative L2 difference, on `scanner` and, as a batch, on another one."""
    rng = np.random.default_rng(0)
    differences = []
    for geometry, phantoms in ((scanner, ["body"]), (_OTHER_SCANNER, ["body", "shepp-logan"])):
        sinograms = np.stack([scan_phantom(name, geometry, "mixed", rng)[0] for name in phantoms])
        with torch.no_grad():
            expected = model(torch.from_numpy(sinograms), Operators(geometry), stages).numpy()
        actual = CpuBackend(bind(graph, geometry), thread_count(None)).run(sinograms)
        norms = np.linalg.norm([actual - expected, expected], axis=(2, 3))
        differences.extend(norms[0] / norms[1])
    return float(np.max(differences))
