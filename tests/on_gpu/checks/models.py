"""Whole models on the backend that --backend names, against the cpu backend."""

import numpy as np
import pytest

from ihqsp.engine.backends.gpu_requirements import gpu_problem
from ihqsp.runtime.methods import LEARNED_METHODS
from tests.on_gpu.checks.backends import check_images, check_no_warning, reconstructor
from tests.on_gpu.checks.scans import CONES, FANS, scan, stack
from tests.on_gpu.plugin import cannot_run


@pytest.fixture
def backend(request, capsys):
    name = request.config.getoption("backend")
    if name != "torch" and (problem := gpu_problem(name)):
        cannot_run(problem)
    yield name
    check_no_warning(capsys.readouterr().err)


def chosen(scanners):
    """net on every scanner, and the other methods on the first."""
    others = [(method, next(iter(scanners))) for method in LEARNED_METHODS if method != "net"]
    return [("net", name) for name in scanners] + others


@pytest.mark.parametrize(("method", "beam"), chosen(FANS))
def test_slice_and_stack(backend, method, beam):
    sinograms = stack(FANS[beam], 11 if beam == "flat" else 3)  # a whole batch, and part of one
    expected = reconstructor(FANS[beam], "cpu", method)(sinograms)
    on_gpu = reconstructor(FANS[beam], backend, method)
    check_images([on_gpu(sinograms[1])], expected[1:2], backend, method)
    images = on_gpu(np.concatenate([sinograms, 0 * sinograms[:1]]))
    check_images(images[:-1], expected, backend, method)
    assert not images[-1].any(), "an empty slice gives no empty image"


@pytest.mark.parametrize(("method", "beam"), chosen(CONES))
def test_cone(backend, method, beam):
    projections = scan(CONES[beam])
    found = reconstructor(CONES[beam], backend, method)(projections)
    expected = reconstructor(CONES[beam], "cpu", method)(projections)
    check_images([found], [expected], backend, method)


def test_timed_run(backend):
    scanner = FANS["odd"]
    image, nodes = reconstructor(scanner, backend).timed(scan(scanner))
    check_images([image], [reconstructor(scanner, "cpu")(scan(scanner))], backend, "net")
    assert sum(node.duration_s for node in nodes if node.name.startswith("stage1/cg/")) > 0
