"""A CUDA graph must compute on the input of each replay, and not on that of its capture."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from benchmarks.cone.case import zoomed
from tests.engine.gpu.cases import OPERATORS
from tests.on_gpu.checks.backends import check_images, check_no_warning, reconstructor
from tests.on_gpu.checks.kernel_cases import case_for, usual_scanner
from tests.on_gpu.checks.scans import CONES, FANS, IS_SMALL, scan
from tests.on_gpu.checks.tensors import kernel, on_device

MODEL_CASES = {
    "slice": (FANS["flat"], 0),
    "stack": (FANS["odd"], 8),
    "cone": (zoomed(CONES["wide-cone"], 1 if IS_SMALL else 0.3), 0),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_a_kernel_replays(name):
    attributes, inputs = case_for(name, usual_scanner(name), 3)
    run, tensors = kernel(name, attributes), on_device(*inputs)
    run(*tensors)  # uploads its tables
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        output = run(*tensors)
    for seed in (1, 2):
        fresh = on_device(*case_for(name, usual_scanner(name), 3, seed)[1])
        for tensor, values in zip(tensors, fresh, strict=True):
            tensor.copy_(values)
        output.fill_(torch.nan)
        graph.replay()
        assert torch.equal(output, run(*fresh)), "the replay differs from a direct run"


@pytest.mark.parametrize("case", MODEL_CASES)
def test_a_model_replays(case, monkeypatch, capsys):
    scanner, slices = MODEL_CASES[case]
    scans = [
        np.stack([scan(scanner, seed + one) for one in range(slices)])
        if slices
        else scan(scanner, seed)
        for seed in (0, 4, 9)
    ]
    expected = [*map(reconstructor(scanner, "cpu"), scans)]
    kind = type(torch.cuda.CUDAGraph())
    replays, replay = [], kind.replay
    monkeypatch.setattr(kind, "replay", lambda one: replays.append(replay(one)))
    on_gpu = reconstructor(scanner, "torch")
    found = [*map(on_gpu, scans)]
    check_images(found, expected, "torch", case)
    replays.clear()
    with ThreadPoolExecutor(3) as pool:
        check_images([*pool.map(on_gpu, scans[::-1])], expected[::-1], "torch", case)
    check_no_warning(capsys.readouterr().err)
    assert len(replays) == len(scans), "a call is not one replay"
