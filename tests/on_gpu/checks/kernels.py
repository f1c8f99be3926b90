"""Every kernel against the CPU's, with poisoned outputs and workspaces."""

import numpy as np
import pytest
import torch

from ihqsp.engine.kernels import geometry_attributes, operator_name
from tests.engine.gpu.cases import FAN_OPERATORS, OPERATORS, is_cone
from tests.on_gpu.checks.kernel_cases import case_for, check_against_cpu, random_cases
from tests.on_gpu.checks.scans import CONES, FANS, SCANNERS
from tests.on_gpu.checks.tensors import kernel, on_device, poison_new_tensors
from tests.on_gpu.events import report

TRANSPOSE_TOLERANCE = 1e-5
SIZES = [(beam, slices) for beam in FANS for slices in (1, 3, 8)] + [(one, 1) for one in CONES]
REAL_CASES = [
    (name, beam, slices)
    for beam, slices in SIZES
    for name in OPERATORS
    if is_cone(name) == (beam in CONES)
    if name in FAN_OPERATORS or beam not in ("curved", "parallel")  # the rest know no beam
]


@pytest.fixture(scope="module", autouse=True)
def _poison():
    poison_new_tensors()


def run_and_check(name, attributes, inputs):
    run, tensors = kernel(name, attributes), on_device(*inputs)
    found = run(*tensors)
    check_against_cpu(found.cpu().numpy(), name, attributes, inputs)
    assert all(map(torch.equal, tensors, on_device(*inputs))), "it changed an input"
    assert torch.equal(found, run(*tensors)), "a second run gives other bits"


@pytest.mark.parametrize(("name", "beam", "slices"), REAL_CASES)
def test_real_size(name, beam, slices):
    run_and_check(name, *case_for(name, SCANNERS[beam], slices, seed=slices))


@pytest.mark.parametrize(("beam", "slices"), SIZES)
def test_transpose(beam, slices):
    scanner = SCANNERS[beam]
    names = [operator_name(scanner, name) for name in ("Project", "Backproject")]
    # Squares, so that a ray that one direction misses cannot cancel out.
    image, sinogram = on_device(*(case_for(name, scanner, slices)[1][0] ** 2 for name in names))
    project, backproject = (kernel(name, geometry_attributes(scanner)) for name in names)
    forward = (project(image).double() * sinogram).sum().item()
    adjoint = (backproject(sinogram).double() * image).sum().item()
    error = abs(forward / adjoint - 1)
    assert np.isfinite(error)
    report(error=error, of="transpose")
    assert error < TRANSPOSE_TOLERANCE


@pytest.mark.parametrize("name", OPERATORS)
def test_random_geometries(name):
    for attributes, inputs in random_cases(name, 30):
        print(attributes)
        run_and_check(name, attributes, inputs)
