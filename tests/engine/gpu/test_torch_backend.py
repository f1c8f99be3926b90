"""The torch backend, on CPU tensors and on a pretend GPU, against the cpu backend."""

import contextlib
import re
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import ihqsp
from ihqsp.calibration.fp16 import with_true_rounding
from ihqsp.calibration.lower import lower
from ihqsp.calibration.networks import Probe, convolutions
from ihqsp.engine import torch_kernels
from ihqsp.engine.backends import gpu_memory, select, self_check, torch_program
from ihqsp.engine.backends import torch as torch_backend
from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.backends.gpu_graph import graph_shapes
from ihqsp.engine.backends.gpu_loops import without_loops
from ihqsp.engine.backends.select import open_backend
from ihqsp.engine.backends.self_check import TOLERANCES, SelfCheck
from ihqsp.engine.fp16 import to_fp16
from ihqsp.engine.graph import bind, load_model
from ihqsp.runtime.methods import LEARNED_METHODS, model_path
from ihqsp.runtime.profiling import step_of
from tests.agreement import assert_same_image
from tests.calibration.lowered import lower_all
from tests.commands import run
from tests.engine.gpu import fake_torch_cuda, tools
from tests.engine.gpu.cases import small_cone, small_scanner
from tests.engine.reference import relative_error
from tests.runtime.small_cone import CONE, EGG, projections_of, psnr, truth_of

STACK = np.random.default_rng(0).random((11, 8, 48), np.float32)
RELEASED_MODELS = sorted((tools.ROOT / "tests/releases").glob("[0-9]*/*.onnx"))


@pytest.fixture(scope="module")
def graph():
    return bind(load_model(model_path("net-fast")), small_scanner())


@pytest.fixture
def no_gpu(monkeypatch):
    monkeypatch.setattr(torch_backend, "torch_has_gpu", lambda: False)
    monkeypatch.setattr(select, "has_driver", lambda: False)


@pytest.fixture
def cuda(monkeypatch):
    """A GPU for which only PyTorch is installed."""
    state = fake_torch_cuda.install(monkeypatch)
    state.free_bytes = 10**12
    monkeypatch.setattr(select, "driver_problem", lambda: None)
    monkeypatch.setattr(select, "gpu_problem", lambda name: None if name == "torch" else "absent")
    monkeypatch.setattr(gpu_memory, "free_gpu_bytes", lambda: state.free_bytes)
    return state


# With only 8 views, the input's last bit changes net's image by as much as the bound allows.
@pytest.mark.parametrize("scanner", [small_scanner(40), small_cone(16, 13)], ids=["fan", "cone"])
@pytest.mark.parametrize(
    "model",
    [*LEARNED_METHODS, *RELEASED_MODELS],
    ids=lambda one: one if isinstance(one, str) else f"{one.parent.name}/{one.stem}",
)
def test_every_model_gives_the_cpu_backends_image(no_gpu, model, scanner):
    if not isinstance(model, str):  # a stored model has one kind of beam, so try two of its sizes
        size = 32 if scanner.is_cone else 21
        scanner = (small_cone() if "cone" in model.stem else small_scanner()).replace(
            image_size=size
        )
    path = model_path(model, scanner.is_cone) if isinstance(model, str) else model
    bound = bind(load_model(path), scanner)
    scan = SelfCheck(bound, 1).sinogram[:, ::-1].copy()
    backend = open_backend("torch", bound, 1)
    assert (backend.name, backend.device) == ("torch", "cpu")
    assert_same_image(backend.run(scan), CpuBackend(bound, 1).run(scan))


@pytest.mark.parametrize("precision", ["fp16", "int8"])
def test_a_calibrated_model_gives_its_own_image(no_gpu, graph, precision):
    scan = SelfCheck(graph, 1).sinogram
    lowered = lower_all(graph, precision, scan)
    image, exact = open_backend("torch", lowered, 1).run(scan), CpuBackend(graph, 1).run(scan)
    as_written = Probe(with_true_rounding(lowered), ["image"], 1)({"sinogram": scan})["image"]
    assert relative_error(image, as_written) < TOLERANCES[precision] / 2
    assert relative_error(image, exact) > 1e-5


def test_the_users_pytorch_settings_neither_matter_nor_change(no_gpu, graph):
    expected, threads = open_backend("torch", graph, 1).run(STACK[:2]), torch.get_num_threads()
    scans = STACK[1::-1]  # backwards, and read-only
    scans.flags.writeable = False
    with torch.inference_mode(), torch.device("meta"):
        backend = open_backend("torch", graph, threads + 1)
    with torch.autocast("cpu"):
        assert_same_image(backend.run(scans)[::-1], expected)
    assert torch.get_num_threads() == threads


def test_a_node_that_it_does_not_know_is_refused_by_name(no_gpu, graph):
    changed = bind(graph, small_scanner())
    next(node for node in changed.graph.node if node.op_type == "Relu").op_type = "Softplus"
    with pytest.raises(ihqsp.InputError, match=r"stage1/network.*Softplus.*another backend"):
        open_backend("torch", changed, 1)


def test_the_command_says_where_it_ran_and_profiles_each_step(
    no_gpu, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    small_scanner(views=24).save("scanner.toml")
    assert run("ihqsp simulate --scanner scanner.toml -o scan.npy") == 0
    line = "ihqsp-infer scan.npy --scanner scanner.toml --method net-fast"
    assert run(f"{line} --backend cpu -o cpu.npy") == 0
    assert run(f"{line} --backend torch -o torch.npy") == 0
    assert "net-fast on torch (cpu), " in capsys.readouterr().out.splitlines()[-1]
    assert_same_image(np.load("torch.npy"), np.load("cpu.npy"))
    assert run(f"{line} --backend torch -o torch.npy --profile profile.json") == 0
    assert re.search(r"stage3/network +\d", capsys.readouterr().out)


def test_auto_imports_no_torch_without_a_driver():
    code = """
import sys, ihqsp
from ihqsp.engine.backends import gpu_requirements, select
select.driver_problem = gpu_requirements.driver_problem = lambda: "no driver"
scanner = ihqsp.Scanner(beam="parallel", views=8, detector_cells=16)
print(ihqsp.Reconstructor(scanner, "net-lite").backend, select.backend_status()["torch"])
print("torch" in sys.modules)
"""
    assert tools.run(sys.executable, "-c", code).splitlines() == ["cpu no driver", "False"]


def test_auto_takes_torch_last_and_replays_one_graph_on_fresh_input(cuda, graph, capsys):
    backend = open_backend("auto", graph, 1)
    assert (backend.name, backend.device) == ("torch", fake_torch_cuda.NAME)
    reasons = re.findall(r"the (\w+) backend", capsys.readouterr().err)
    assert reasons == ["tensorrt", "cuda", "torch"] and cuda.convolved == {torch.float16}
    cuda.replays = cuda.waits = cuda.eager_kernels = 0
    with ThreadPoolExecutor(2) as pool:
        images = np.concatenate(list(pool.map(backend.run, STACK[:3, None])))
    assert (cuda.replays, cuda.waits, cuda.eager_kernels) == (3, 3, 0)
    assert relative_error(images, CpuBackend(graph, 1).run(STACK[:3])) < TOLERANCES["fp16"]


def test_a_stack_replays_batches_of_eight(cuda, capsys):
    reconstruct = ihqsp.Reconstructor(small_scanner(), "net-fast", backend="torch", warn=False)
    reconstruct(STACK[:2])
    cuda.replays = 0
    images = reconstruct(STACK)
    assert cuda.replays == 2 and capsys.readouterr().err == ""
    expected = ihqsp.Reconstructor(small_scanner(), "net-fast", backend="cpu", warn=False)(STACK)
    assert max(map(relative_error, images, expected)) < TOLERANCES["fp16"]


def test_a_calibrated_model_keeps_its_fp32_layers(cuda, graph):
    open_backend("torch", lower(graph, "fp16", [convolutions(graph)[1].name], {}), 1)
    assert cuda.convolved == {torch.float16, torch.float32}


def test_steps_are_timed_inside_a_graph(cuda, graph):
    backend = open_backend("torch", graph, 1)
    backend.run_timed(STACK[:1])
    cuda.eager_kernels = 0
    image, nodes = backend.run_timed(STACK[1:2])
    assert np.array_equal(image, backend.run(STACK[1:2])) and not cuda.eager_kernels
    assert {"scale", "fbp", "stage1/network", "stage3/cg"} <= {step_of(one.name) for one in nodes}
    assert [one.duration_s for one in nodes] == pytest.approx([0.002] * len(nodes))


@pytest.mark.parametrize("fault", ["refused", "stale"])
def test_a_failed_cuda_graph_is_reported_and_survived(cuda, graph, capsys, fault):
    cuda.fault = fault
    image = open_backend("torch", graph, 1).run(STACK[:1])
    assert relative_error(image, CpuBackend(graph, 1).run(STACK[:1])) < TOLERANCES["fp16"]
    assert capsys.readouterr().err.count("without a CUDA graph") == 1


def test_a_driver_that_does_not_work_is_named_before_the_cpu_is_used(
    no_gpu, graph, monkeypatch, capsys
):
    monkeypatch.setattr(select, "has_driver", lambda: True)
    monkeypatch.setattr(select, "gpu_problem", lambda name: "restart the machine")
    monkeypatch.setattr(select, "torch_has_gpu", lambda: False)
    assert open_backend("torch", graph, 1).device == "cpu"
    assert "runs on the CPU: restart the machine" in capsys.readouterr().err
    monkeypatch.setattr(select, "torch_has_gpu", lambda: True)
    with pytest.raises(ihqsp.InputError, match="cannot run: restart the machine"):
        open_backend("torch", graph, 1)


def test_a_thread_records_a_graph_only_after_it_has_run_the_model(cuda, graph):
    backend = open_backend("torch", graph, 1)
    with ThreadPoolExecutor(1) as pool:
        for replays in (0, 1):
            cuda.replays = 0
            pool.submit(backend.run_timed, STACK[:1]).result()
            assert cuda.replays == replays


def test_a_forked_child_is_refused_the_gpu(cuda, graph, monkeypatch):
    backend = open_backend("torch", graph, 1)
    monkeypatch.setattr("os.getpid", lambda: -1)
    with pytest.raises(ihqsp.InputError, match="forked process"):
        backend.run(STACK[:1])


def test_a_full_gpu_is_named(cuda, graph):
    cuda.fault = "full"
    with pytest.raises(ihqsp.InputError, match="too little free memory"):
        open_backend("torch", graph, 1)


@pytest.fixture
def large_cone(monkeypatch):
    """Options with which CONE counts as too large for the CPU to check."""
    monkeypatch.setattr(self_check, "LARGEST_CHECKED_VALUES", 5000)
    monkeypatch.setattr(self_check, "_SMALL_CONE", {"detector_rows": 9, "image_slices": 3})
    return {"scanner": CONE, "method": "net-fast", "line_integrals": True}


def test_a_large_cone_beam_is_solved_once_and_never_on_the_cpu(cuda, large_cone, monkeypatch):
    on_cpu, solve = [], CpuBackend.run
    monkeypatch.setattr(CpuBackend, "run", lambda *a: on_cpu.append(len(a[1])) or solve(*a))
    # Far from the phantom's scale, which would overflow FP16 if the check kept this survey.
    result = ihqsp.reconstruct(projections_of(EGG) / 1e5, **large_cone)
    assert (result.backend, result.device) == ("torch", fake_torch_cuda.NAME)
    assert on_cpu == [2, 9] and cuda.replays == 4  # two for each check
    expected = ihqsp.reconstruct(projections_of(EGG) / 1e5, backend="cpu", **large_cone)
    assert relative_error(result.image, expected.image) < TOLERANCES["fp16"]


def test_a_wrong_kernel_is_found_by_the_small_problem(cuda, large_cone, monkeypatch):
    def flipping(device, name, *rest):
        kernel = fake_torch_cuda.kernel_on(device, name, *rest)
        return (lambda *a: kernel(*a).flip(0)) if name == "ConeCgSolve" else kernel

    monkeypatch.setattr(torch_program, "kernel_on", flipping)
    with pytest.raises(ihqsp.InputError, match="torch backend is refused"):
        ihqsp.Reconstructor(CONE, "net-fast", backend="torch")


def test_slabs_are_sized_by_the_gpus_memory(cuda, large_cone, monkeypatch):
    from ihqsp.runtime.jobs import budget

    monkeypatch.setattr(budget, "bytes_needed", lambda slices, *_: slices * 10**9)
    scan, cuda.free_bytes = projections_of(EGG), 40 * 10**9
    large_cone |= {"slices": "8:40"}
    result = ihqsp.reconstruct(scan, **large_cone)
    assert result.backend == "torch" and "slabs, to fit the GPU's 36 GB" in "".join(result.messages)
    whole = ihqsp.reconstruct(scan, backend="cpu", **large_cone)
    assert psnr(result.image, truth_of(EGG)[8:40]) > psnr(whole.image, truth_of(EGG)[8:40]) - 0.2

    cuda.free_bytes = 10**9
    with pytest.raises(
        ihqsp.InputError, match=r"GPU's memory in the thinnest slabs.*--backend cpu"
    ):
        ihqsp.reconstruct(scan, backend="torch", **large_cone)
    with pytest.warns(UserWarning, match="auto chose the cpu backend: this scan needs"):
        assert ihqsp.reconstruct(scan, **large_cone | {"slices": 24}).backend == "cpu"


def test_auto_passes_over_a_gpu_that_a_whole_scan_does_not_fit(cuda, capsys):
    cuda.free_bytes = 10**8
    assert ihqsp.Reconstructor(small_cone(), "net-lite").backend == "cpu"
    assert "which has 0.1 GB free" in capsys.readouterr().err


class _LiveBytes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.sizes, self.peak = weakref.WeakKeyDictionary(), 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        self.sizes[result.untyped_storage()] = result.untyped_storage().nbytes()
        self.peak = max(self.peak, sum(self.sizes.values()))
        return result


@pytest.mark.parametrize(
    ("slices", "size", "rows", "views", "has_weights"),
    [
        (96, 256, 140, 60, False),
        (40, 1024, 40, 20, False),
        (20, 64, 300, 180, False),
        (4, 64, 8, 180, False),
        (20, 64, 300, 180, True),
    ],
)
def test_the_estimate_of_gpu_memory_holds_at_real_sizes(
    monkeypatch, slices, size, rows, views, has_weights
):
    """Tensors with no data can be of any size. They also refuse a CPU tensor, and any read.

    The networks of `net-fast` are those of `net`.
    """
    tools.gpu_library("cuda")
    meta = torch.device("meta")
    monkeypatch.setattr(torch.cuda, "device", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=0))
    monkeypatch.setattr(
        torch_kernels.Operator("Framelet", {}, "ihqsp_cuda").library,
        "ihqsp_op_enqueue",
        lambda *_: 0,
    )
    monkeypatch.setattr(
        torch_program, "kernel_on", lambda _, *a: torch_kernels.CudaKernel(*a[:2], meta)
    )
    distances = {"source_to_center_mm": 2000, "source_to_detector_mm": 3000}
    scanner = small_cone().replace(views=views, detector_cells=400, detector_rows=rows, **distances)
    scanner = scanner.replace(image_size=size, image_slices=slices)
    model = load_model(model_path("net-fast", True))
    bound = bind(model, scanner, stacks_weights=has_weights, is_lean=True)
    flat = without_loops(bound, gpu_memory.VALUES_PER_TURN // size**2)
    layers = {node.name for node in convolutions(flat)}
    program = torch_program.Program(to_fp16(flat, layers), meta, 1)
    with _LiveBytes() as live:
        scan, volume = (torch.empty(one, device=meta) for one in graph_shapes(bound))
        volume.copy_(program(scan))
    estimate = gpu_memory.tensor_bytes(slices, size**2, rows, scan[0].numel())
    assert 0.4 * estimate < live.peak < estimate
