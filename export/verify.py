"""Checks an exported graph against the PyTorch model that it came from."""

from collections.abc import Iterator

import numpy as np
import onnx
import torch

from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.geometry.extent import orbit_row, with_rows, with_slices
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.graph import bind
from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import thread_count
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.simulate import scan_phantom
from ihqsp.training.ops import Operators
from ihqsp.training.unrolled import Unrolled

TOLERANCE = 1e-3
# An odd size and another beam show that nothing of one scanner is built into the graph.
_OTHER_SCANNER = Scanner(beam="parallel", views=45, detector_cells=171, image_size=121, cell_mm=3)
_OTHER_CONE = Scanner(
    beam="cone-flat",
    source_to_center_mm=500,
    source_to_detector_mm=900,
    views=25,
    detector_cells=71,
    cell_mm=12,
    image_size=53,
    detector_rows=27,
    image_slices=19,
)
_OTHER_HELIX = _OTHER_CONE.replace(views=75, arc_deg=1080, detector_rows=7, feed_mm_per_turn=40)


def largest_difference(
    graph: onnx.ModelProto, model: Unrolled, scanner: Scanner, stages: int
) -> float:
    """The worst relative L2 difference, on `scanner` and, as a batch, on another one."""
    differences = []
    for geometry, sinograms in _trials(scanner):
        with torch.no_grad():
            expected = model(torch.from_numpy(sinograms), Operators(geometry), stages).numpy()
        actual = CpuBackend(bind(graph, geometry), thread_count(None)).run(sinograms)
        norms = np.linalg.norm([actual - expected, expected], axis=(2, 3))
        differences.extend(norms[0] / (norms[1].max() if scanner.is_cone else norms[1]))
    return float(np.max(differences))


def _trials(scanner: Scanner) -> Iterator[tuple[Scanner, Floats]]:
    rng = np.random.default_rng(0)
    if scanner.is_cone:  # a whole volume would take PyTorch long, and far more memory
        if not scanner.is_circular:  # whose rows each meet many slices
            yield _OTHER_HELIX, scan_phantom("body", _OTHER_HELIX, "mixed", rng)[0]
            scanner = _OTHER_CONE.replace(tilt_deg=10)
        middle = int(np.clip(orbit_row(scanner), 0, scanner.detector_rows - 1))
        rows = range(max(middle - 3, 0), min(middle + 4, scanner.detector_rows))
        slab = with_slices(with_rows(scanner, rows), geometry_of(scanner).slices_met(rows))
        for cone in (slab, _OTHER_CONE):
            yield cone, scan_phantom("body", cone, "mixed", rng)[0]
        return
    for plane, phantoms in ((scanner, ["body"]), (_OTHER_SCANNER, ["body", "shepp-logan"])):
        yield plane, np.stack([scan_phantom(name, plane, "mixed", rng)[0] for name in phantoms])
