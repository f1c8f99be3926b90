"""The times of ASTRA's projectors. It has a process of its own, as it brings another CUDA."""

import pytest

from benchmarks.gpu_times import AstraProjector, astra_geometries
from ihqsp.engine.scanner import Scanner
from tests.on_gpu import REHEARSED_SIZES
from tests.on_gpu.checks.tensors import DEVICE
from tests.on_gpu.checks.timing import PROJECTOR_CASES, by_each_clock, time_projector
from tests.on_gpu.events import report
from tests.on_gpu.plugin import cannot_run


@pytest.fixture(scope="module", autouse=True)
def _astra():
    try:
        import astra
    except ImportError as error:
        cannot_run(f"ASTRA does not load: {error}")
    report(versions={"astra": astra.__version__})
    if not (REHEARSED_SIZES or astra.use_cuda()):
        cannot_run("ASTRA finds no GPU")


@pytest.mark.parametrize("case", PROJECTOR_CASES)
@by_each_clock
def test_time(clock, case):
    scanner = PROJECTOR_CASES[case][0]
    described = Scanner.from_astra(*astra_geometries(scanner))
    for field in ("pixel_mm", "slice_mm", "magnification", "image_shape", "sinogram_shape"):
        assert getattr(described, field) == pytest.approx(getattr(scanner, field))
    projector = AstraProjector(scanner, DEVICE)
    if not scanner.is_cone:
        time_projector(case, "astra", clock, projector)
    elif REHEARSED_SIZES:
        report(note="ASTRA has no cone beam for a CPU, so only its geometry was checked")
    else:
        time_projector(case, "astra", clock, projector, lambda volume: volume.flip(2))
