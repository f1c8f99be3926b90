import json
from types import SimpleNamespace

import pytest

from ihqsp.engine.backends.base import NodeTime
from ihqsp.runtime import profiling


@pytest.fixture
def profile(monkeypatch):
    """A run of 20 s on a clock that only the test moves."""
    clock = SimpleNamespace(now_s=100.0)
    monkeypatch.setattr(profiling, "time", SimpleNamespace(perf_counter=lambda: clock.now_s))

    def timed(sinogram, weights):
        clock.now_s += 10
        return sinogram, [
            NodeTime("fbp/Fbp_1", 1, 1),
            NodeTime("stage1/network/down/Conv_2", 2, 2.5),  # runs into the next
            NodeTime("stage1/network/Relu_3", 4, 1),
            NodeTime("stage1/cg/CgSolve_4", 6, 3),
        ]

    recorder = profiling.Recorder()
    for _ in range(2):
        with recorder.step("read"):
            clock.now_s += 2
    clock.now_s += 6
    recorder.reconstruct(SimpleNamespace(timed=timed), None)
    return recorder.profile


def test_every_second_is_counted_once(profile):
    expected = {"read": 4, "fbp": 1, "stage1/network": 3, "stage1/cg": 3, "overhead": 3, "other": 6}
    assert profile.steps == expected
    assert profile.total_s == 20
    assert str(profile).splitlines()[-1].split() == ["total", "20000.00", "100.0%"]


def test_the_trace_is_in_microseconds_with_nodes_inside_their_call(profile, tmp_path):
    profile.save(tmp_path / "trace.json")
    trace = json.loads((tmp_path / "trace.json").read_text())
    assert (trace["format_version"], trace["steps_ms"]["stage1/cg"]) == (1, 3000)
    spans = [(event["ts"] / 1e6, event["dur"] / 1e6) for event in trace["traceEvents"]]
    assert spans == [(0, 2), (2, 2), (10, 10), (11, 1), (12, 2.5), (14.5, 0.5), (16, 3)]
    assert {event["ph"] for event in trace["traceEvents"]} == {"X"}


def test_a_scalar_node_that_runs_early_does_not_move_its_row():
    nodes = [
        NodeTime("stage2/prox/Mul_1", 0, 0.001),
        NodeTime("stage1/cg/CgSolve_2", 1, 1),
        NodeTime("stage2/prox/FrameletProx_3", 2, 1),
    ]
    recorder = profiling.Recorder()
    recorder.reconstruct(SimpleNamespace(timed=lambda sinogram, _: (sinogram, nodes)), None)
    assert list(recorder.profile.steps) == ["stage1/cg", "stage2/prox", "overhead", "other"]
