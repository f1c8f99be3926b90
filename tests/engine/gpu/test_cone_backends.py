"""A cone beam's graph on the GPU backends."""

import numpy as np
import pytest

from ihqsp.engine.backends import gpu_loops, gpu_memory, self_check
from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.backends.gpu_graph import geometry_of
from ihqsp.engine.backends.select import open_backend
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import bind, load_model
from ihqsp.runtime.methods import model_path
from ihqsp.runtime.reconstructor import Reconstructor
from tests.engine.gpu.cases import small_cone
from tests.engine.reference import relative_error

pytestmark = pytest.mark.usefixtures("plugin_library")
SCAN = np.random.default_rng(0).random(small_cone(16).sinogram_shape, np.float32)


@pytest.mark.parametrize(("slices_per_turn", "turns"), [(100, 1), (7, 3), (1, 4)])
def test_a_graph_without_loops_gives_the_same_volume(monkeypatch, slices_per_turn, turns):
    monkeypatch.setattr(gpu_loops, "MOST_TURNS", 4)
    graph = bind(load_model(model_path("net", True)), small_cone(16, 17))
    flat = gpu_loops.without_loops(graph, slices_per_turn)
    loops = {node.name for node in graph.graph.node if node.op_type == "Scan"}
    in_their_place = {(n.op_type, len(n.input)) for n in flat.graph.node if n.name in loops}
    assert in_their_place == {("Concat", turns)}
    assert relative_error(CpuBackend(flat, 1).run(SCAN), CpuBackend(graph, 1).run(SCAN)) < 1e-4


def test_a_scan_is_one_graph_launch_and_its_volume_is_not_reused(gpu, cone_graph):
    assert geometry_of(cone_graph)["image_slices"] > 13
    backend = open_backend("tensorrt", cone_graph, 1)
    launches = gpu.graph_launches
    volume = backend.run(SCAN)
    backend.run(2 * SCAN)
    assert (gpu.builds, gpu.graph_launches, len(volume)) == (1, launches + 2, 13)
    assert relative_error(volume, CpuBackend(cone_graph, 1).run(SCAN)) < 1e-4
    with pytest.raises(ValueError, match="expected one scan"):
        backend.run(SCAN[:1])


@pytest.mark.parametrize("distort", [lambda volume: volume[::-1], lambda v: np.roll(v, 1, 0)])
def test_slices_in_a_wrong_order_are_refused(gpu, cone_graph, distort):
    gpu.distort = distort
    with pytest.raises(InputError, match="tensorrt backend is refused"):
        open_backend("tensorrt", cone_graph, 1)


def test_auto_uses_a_gpu_for_one_scan(monkeypatch):
    monkeypatch.setattr(gpu_memory, "free_gpu_bytes", lambda: 10**10)
    on_cpu = Reconstructor(small_cone(16), "net-lite", backend="cpu", warn=False)
    on_gpu = Reconstructor(small_cone(16), "net-lite", warn=False)
    assert on_gpu.backend == "tensorrt" and relative_error(on_gpu(SCAN), on_cpu(SCAN)) < 1e-4


def test_a_large_scan_is_checked_on_a_small_engine_that_other_scanners_share(gpu, monkeypatch):
    monkeypatch.setattr(self_check, "LARGEST_CHECKED_VALUES", 100)
    monkeypatch.setattr(self_check, "_SMALL_CONE", {"detector_rows": 9, "image_slices": 3})
    graphs = [bind(load_model(model_path("net-lite", True)), small_cone(16, n)) for n in (5, 6)]
    for graph in graphs:
        volume = open_backend("tensorrt", graph, 1).run(SCAN)
        assert relative_error(volume, CpuBackend(graph, 1).run(SCAN)) < 1e-4
    assert gpu.builds == 3
    gpu.distort = lambda volume: volume[::-1]
    with pytest.raises(InputError, match="tensorrt backend is refused"):
        open_backend("tensorrt", graphs[0], 1)
