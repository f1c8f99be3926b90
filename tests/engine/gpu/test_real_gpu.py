"""Parity and latency on a real GPU: `make test-gpu`. Without one, each test says so and skips."""

import json
import os
import sys

import numpy as np
import pytest

from ihqsp.engine.backends.gpu_requirements import driver_problem, gpu_problem, library_problem
from ihqsp.engine.backends.select import GPU_BACKENDS
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.reconstructor import Reconstructor
from ihqsp.runtime.simulate import scan_phantom
from ihqsp.runtime.simulate.phantoms import body
from tests.engine.gpu import tools
from tests.engine.gpu.cases import OPERATORS, error_from_cpu, geometry_for, random_case
from tests.engine.reference import relative_error

pytestmark = [
    pytest.mark.skipif(bool(driver_problem()), reason=f"no GPU: {driver_problem()}"),
    pytest.mark.skipif(not os.environ.get("IHQSP_TEST_GPU"), reason="run by `make test-gpu`"),
]
FAN = {"source_to_center_mm": 300, "source_to_detector_mm": 500, "cell_mm": 1.3}
SCANNERS = {
    "paper": Scanner.paper(),
    "curved": Scanner(beam="fan-curved", views=47, detector_cells=301, image_size=201, **FAN),
    "parallel": Scanner(beam="parallel", views=30, detector_cells=150, center_offset_cells=2.5),
}


@pytest.fixture(params=GPU_BACKENDS)
def backend(request):
    if problem := gpu_problem(request.param):
        pytest.skip(f"{request.param}: {problem}")
    return request.param


@pytest.mark.parametrize("name", OPERATORS)
def test_each_kernel_equals_the_cpus(name):
    torch = pytest.importorskip("torch")
    if problem := library_problem("cuda") or (not torch.cuda.is_available() and "a CPU-only torch"):
        pytest.skip(problem)
    from ihqsp.engine.torch_kernels import CudaKernel

    rng = np.random.default_rng(0)
    for _ in range(30):
        attributes, inputs = random_case(name, rng, geometry_for(name, rng))
        tensors = [torch.from_numpy(array).cuda() for array in inputs]
        kernel = CudaKernel(name, attributes, tensors[0].device)
        found = kernel(*tensors)
        assert error_from_cpu(found.cpu().numpy(), name, attributes, inputs) < 1e-3
        assert torch.equal(found, kernel(*tensors))


@pytest.mark.parametrize("scanner", SCANNERS.values(), ids=SCANNERS)
def test_a_stack_equals_the_cpus(backend, scanner):
    image = body(scanner.image_size)
    sinograms = Projector(scanner).forward(np.stack([image, 3 * image.T, 0 * image]))
    expected = Reconstructor(scanner, backend="cpu")(sinograms)
    reconstructor = Reconstructor(scanner, backend=backend)
    timed, nodes = reconstructor.timed(sinograms)
    for images in (reconstructor(sinograms), timed):
        assert max(map(relative_error, images[:2], expected[:2])) < 2e-3 and not images[2].any()
    assert sum(node.duration_s for node in nodes if node.name.startswith("stage1/cg/")) > 0


def test_a_cone_beam_equals_the_cpus(backend):
    scanner = Scanner(beam="cone-flat", views=40, detector_cells=150, detector_rows=140, **FAN)
    projections = scan_phantom("body", scanner, "mixed", np.random.default_rng(0))[0]
    expected = Reconstructor(scanner, backend="cpu")(projections)
    assert relative_error(Reconstructor(scanner, backend=backend)(projections), expected) < 2e-3


def test_report_latency(backend, tmp_path):
    command = [sys.executable, "-c", "from ihqsp.runtime.commands.main import main; exit(main())"]
    print(tools.run(*command, "bench", "--backend", backend, "--json", tmp_path / "bench.json"))
    assert json.loads((tmp_path / "bench.json").read_text())["backend"] == backend
