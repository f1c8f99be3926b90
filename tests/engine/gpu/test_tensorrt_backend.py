"""The TensorRT backend's own logic, on fake packages."""

import gc
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ihqsp.engine.backends import engine_cache
from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.backends.engine_cache import CachedEngine, cache_folder
from ihqsp.engine.backends.select import open_backend
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import bind, load_model
from ihqsp.export import engine_file
from ihqsp.runtime.methods import model_path
from ihqsp.runtime.profiling import step_of
from tests.engine.gpu.cases import small_scanner
from tests.engine.gpu.fake_tensorrt import tensorrt
from tests.engine.reference import relative_error

pytestmark = pytest.mark.usefixtures("plugin_library")
SINOGRAMS = np.random.default_rng(0).random((3, 8, 48), np.float32)


@pytest.fixture(scope="module")
def graph():
    """The smaller model, because these tests open it many times."""
    return bind(load_model(model_path("net-lite")), small_scanner())


def cpu_images(graph):
    cpu = CpuBackend(graph, 1)
    return np.concatenate([cpu.run(sinogram[None]) for sinogram in SINOGRAMS])


def test_a_single_slice_is_one_graph_launch_and_results_are_not_reused(gpu, graph):
    backend = open_backend("tensorrt", graph, 1)
    launches, buffers = gpu.graph_launches, set(gpu.memory)
    images = [backend.run(sinogram[None])[0] for sinogram in SINOGRAMS]
    assert (gpu.builds, gpu.graph_launches, set(gpu.memory)) == (1, launches + 3, buffers)
    assert np.array_equal(images, cpu_images(graph))


def test_a_stack_is_one_graph_launch_and_one_wait_for_each_batch(gpu, graph):
    backend, stack = open_backend("tensorrt", graph, 1), np.tile(SINOGRAMS, (4, 1, 1))
    backend.run(stack[:2])
    launches, waits = gpu.graph_launches, gpu.waits
    images = backend.run(stack)  # a batch of 8, and a part of one
    assert (gpu.builds, gpu.graph_launches, gpu.waits) == (2, launches + 2, waits + 2)
    assert relative_error(images, np.tile(cpu_images(graph), (4, 1, 1))) < 1e-4


def test_an_engine_that_mixes_up_a_batch_is_not_used(gpu, graph, capsys):
    gpu.distort = lambda images: images[::-1]
    backend = open_backend("tensorrt", graph, 1)
    for _ in range(2):
        assert np.array_equal(backend.run(SINOGRAMS), cpu_images(graph))
    assert capsys.readouterr().err.count("one slice at a time") == 1


def test_a_sinogram_of_another_shape_is_not_broadcast(graph):
    with pytest.raises(ValueError, match="expected slices"):
        open_backend("tensorrt", graph, 1).run(SINOGRAMS[:, :1])


def test_threads_can_share_it_and_any_of_them_can_free_it(gpu, graph):
    backends = [open_backend("tensorrt", graph, 1)]
    with ThreadPoolExecutor(3) as pool:
        images = list(pool.map(lambda sinogram: backends[0].run(sinogram[None])[0], SINOGRAMS))
        pool.submit(backends.clear).result()
    gc.collect()
    assert np.array_equal(images, cpu_images(graph))
    assert (gpu.memory, gpu.graphs, gpu.leaks) == ({}, set(), 0)


def test_layer_times_are_booked_to_their_steps(graph):
    backend = open_backend("tensorrt", graph, 1)
    backend.run_timed(SINOGRAMS[1:2])
    images, nodes = backend.run_timed(SINOGRAMS[:1])
    assert [step_of(node.name) for node in nodes] == ["scale", "fbp", "stage1/cg", "unnamed nodes"]
    assert np.diff([node.start_s for node in nodes]) == pytest.approx([0.0015] * 3)
    assert np.array_equal(images, cpu_images(graph)[:1])


def test_a_failed_capture_is_reported_and_survived(gpu, graph, capsys):
    gpu.capturable = False
    image = open_backend("tensorrt", graph, 1).run(SINOGRAMS[:1])
    assert np.array_equal(image, cpu_images(graph)[:1])
    assert "without a CUDA graph" in capsys.readouterr().err


@pytest.mark.parametrize(
    "distort",
    [
        lambda image: image[:, ::-1],
        lambda image: image.transpose(0, 2, 1),
        lambda image: 1.005 * image,
        lambda image: 0 * image,
        lambda image: np.where(image == image.max(), np.nan, image),
    ],
)
def test_a_wrong_engine_is_refused_and_not_cached(gpu, graph, distort):
    gpu.distort = distort
    with pytest.raises(InputError, match="tensorrt backend is refused"):
        open_backend("tensorrt", graph, 1)
    assert not cache_folder().exists() and not gpu.memory


def test_the_cache_key_has_every_ingredient(gpu, graph, plugin_library, monkeypatch):
    def builds(model=graph):
        before = gpu.builds
        open_backend("tensorrt", model, 1)
        return gpu.builds - before

    assert (builds(), builds()) == (1, 0)
    assert builds(bind(graph, small_scanner(views=9))) == 1
    assert builds(bind(graph, small_scanner(), strength=2)) == 1
    gpu.name = "Another GPU"
    assert builds() == 1
    monkeypatch.setattr(tensorrt, "__version__", "11.4.0.106")
    assert builds() == 1
    plugin_library.write_bytes(b"second build")
    assert (builds(), builds()) == (1, 0)


@pytest.mark.parametrize("fault", ["empty", "truncated", "bit", "newer", "unreadable", "wrong"])
def test_a_bad_cached_engine_is_rebuilt(gpu, graph, capsys, fault):
    open_backend("tensorrt", graph, 1)
    (path,) = cache_folder().iterdir()
    data = path.read_bytes()
    damaged = {
        "empty": b"",
        "truncated": data[:-100],
        "bit": data[:-1] + bytes([data[-1] ^ 1]),
        "newer": data.replace(b"ihqsp-engine 1", b"ihqsp-engine 2", 1),
    }
    path.write_bytes(damaged.get(fault, data))
    gpu.unreadable_builds = {1} if fault == "unreadable" else set()
    gpu.wrong_builds = {1} if fault == "wrong" else set()
    image = open_backend("tensorrt", graph, 1).run(SINOGRAMS[:1])
    assert np.array_equal(image, cpu_images(graph)[:1])
    assert "damaged or stale" in capsys.readouterr().err
    open_backend("tensorrt", graph, 1)
    assert gpu.builds == 2


def test_an_unwritable_cache_costs_only_a_warning(graph, plugin_library, monkeypatch, capsys):
    monkeypatch.setenv("IHQSP_CACHE_DIR", str(plugin_library))
    assert open_backend("tensorrt", graph, 1).name == "tensorrt"
    assert "set IHQSP_CACHE_DIR" in capsys.readouterr().err


def test_the_cache_drops_the_least_recently_used_engine(monkeypatch):
    monkeypatch.setattr(engine_cache, "KEPT_ENGINES", 2)
    first, second, third = (CachedEngine(bytes([number])) for number in range(3))
    for age, entry in enumerate((first, second)):
        entry.store(b"plan\nof two lines")
        os.utime(entry.path, (age, age))
    assert first.load() == b"plan\nof two lines"
    third.store(b"plan")
    assert set(cache_folder().iterdir()) == {first.path, third.path}


def test_parser_errors_and_old_versions_are_named(gpu, graph, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"8\.6\.1 is too old"):
        patch.setattr(tensorrt, "__version__", "8.6.1")
        open_backend("tensorrt", graph, 1)
    gpu.parse_errors = ["no importer for Foo"]
    with pytest.raises(InputError, match="no importer for Foo"):
        open_backend("tensorrt", graph, 1)


def test_warnings_and_worse_are_logged_on_stderr(capsys):
    from ihqsp.engine.backends.tensorrt_build import logger

    for severity in tensorrt.ILogger.Severity:
        logger().log(severity, "text")
    lines = [f"{kind}: TensorRT: text\n" for kind in ("internal error", "error", "warning")]
    assert capsys.readouterr() == ("", "".join(lines))


def test_an_engine_file_is_a_bare_plan_that_passed_the_check(gpu, graph, tmp_path, monkeypatch):
    monkeypatch.setattr(engine_file, "gpu_problem", lambda name: None)
    path = tmp_path / "net.engine"
    gpu.wrong_builds = {1}
    with pytest.raises(InputError, match="refused"):
        engine_file.write_engine(graph, path)
    assert not path.exists()
    engine_file.write_engine(graph, path)
    from ihqsp.engine.backends.tensorrt_engine import on_gpu

    with on_gpu():
        assert tensorrt.Runtime(None).deserialize_cuda_engine(path.read_bytes()) is not None
