"""Inputs for one kernel, and how close to the CPU's its output must be."""

import numpy as np

from ihqsp.engine.kernels import Operator, geometry_attributes
from tests.engine.gpu.cases import BATCHES, OPERATORS, geometry_for, is_cone, random_case
from tests.on_gpu.checks.scans import CONES, FANS, IS_SMALL, THREADS
from tests.on_gpu.events import report

# Both are in units of the expected output's RMS. The second finds a fault in a single value.
RMS_TOLERANCE, WORST_TOLERANCE = 1e-3, 3e-2
# The prox jumps at its threshold, and rounding takes a few values across.
JUMPING_SHARE = 1e-4


def random_cases(name, count):
    rng = np.random.default_rng(0)
    for index in range(min(count, 2) if IS_SMALL else count):
        yield random_case(name, rng, geometry_for(name, rng), BATCHES[index % len(BATCHES)])


def case_for(name, scanner, slices=1, seed=0):
    return random_case(name, np.random.default_rng(seed), geometry_attributes(scanner), slices)


def usual_scanner(name):
    return CONES["wide-cone"] if is_cone(name) else FANS["flat"]


def check_against_cpu(found, name, attributes, inputs):
    expected = Operator(name, attributes)(*inputs, threads=THREADS)
    assert found.shape == expected.shape
    if poisoned := np.count_nonzero(~np.isfinite(found)):
        first = np.argwhere(~np.isfinite(found))[0].tolist()
        raise AssertionError(f"{poisoned} of {found.shape} values are not finite, from {first}")
    # The inputs are near 1. The true result can be 0, as the framelet of a single pixel is.
    scale = max(np.linalg.norm(expected.astype(float)), 0.01) / np.sqrt(expected.size)
    errors = abs(found - expected).astype(float) / scale
    if "p" in OPERATORS[name][1] and np.mean(errors > RMS_TOLERANCE) <= JUMPING_SHARE:
        errors[errors > RMS_TOLERANCE] = 0
    rms, worst = np.sqrt(np.mean(errors**2)), errors.max()
    report(error=float(rms), of=name)
    place = [int(index) for index in np.unravel_index(errors.argmax(), errors.shape)]
    print(f"{name} {found.shape}: RMS {rms:.1e}, worst {worst:.1e} at {place}")
    is_close = rms < RMS_TOLERANCE and worst < WORST_TOLERANCE
    assert is_close, f"off by {rms:.1e}, and by {worst:.1e} at {place} of {found.shape}"
