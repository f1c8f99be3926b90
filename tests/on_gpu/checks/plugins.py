"""The TensorRT plugins' whole life, with no TensorRT. The program also replays each as a graph."""

import pytest

from tests.engine.gpu.cases import OPERATORS
from tests.on_gpu.checks.kernel_cases import case_for, random_cases, usual_scanner
from tests.on_gpu.checks.programs import check_plugins


@pytest.mark.parametrize("name", OPERATORS)
def test_enqueue(name, tmp_path):
    cases = [*random_cases(name, 6), case_for(name, usual_scanner(name), 3)]
    check_plugins([(name, *case) for case in cases], tmp_path)
