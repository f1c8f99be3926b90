"""The times of our projectors, and of a plain one in PyTorch."""

import pytest

from benchmarks.gpu_times import PlainProjector
from tests.on_gpu.checks.tensors import DEVICE
from tests.on_gpu.checks.timing import (
    PROJECTOR_CASES,
    by_each_clock,
    projector_inputs,
    time_projector,
)


@pytest.mark.parametrize("case", PROJECTOR_CASES)
@pytest.mark.parametrize("whose", ["ihqsp", "pytorch"])
@by_each_clock
def test_time(clock, whose, case):
    scanner, ours = PROJECTOR_CASES[case][0], projector_inputs(case)[0]
    time_projector(
        case, whose, clock, ours if whose == "ihqsp" else PlainProjector(scanner, DEVICE)
    )
