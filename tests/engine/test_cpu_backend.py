"""The CPU backend's own layers, against ONNX Runtime's on the stored graph, and its timing."""

import numpy as np
import onnx
import pytest

from ihqsp.engine.backends import cpu
from ihqsp.engine.backends.ort import onnxruntime, session_options
from ihqsp.engine.graph import INPUT, bind, load_model
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.methods import LEARNED_METHODS, model_path
from ihqsp.runtime.profiling import step_of
from tests.agreement import assert_same_image
from tests.small_scan import ROOT, SCANNER, disc_stack

RELEASED = [one for one in sorted(ROOT.glob("tests/releases/*/*.onnx")) if "cone" not in one.stem]
NOISY = disc_stack(2) + np.random.default_rng(0).normal(0, 0.004, (2, 48, 64)).astype(np.float32)


@pytest.mark.parametrize("size", [37, 48])
@pytest.mark.parametrize(
    "path", [*map(model_path, LEARNED_METHODS), *RELEASED], ids=lambda path: path.name
)
def test_our_layers_give_the_image_of_the_stored_graph(path, size):
    graph = bind(load_model(str(path)), SCANNER.replace(image_size=size))
    kinds = {node.op_type for node in cpu.fuse_for_cpu(graph).graph.node}
    assert "Layer" in kinds
    assert "Conv" not in kinds
    stored = onnxruntime.InferenceSession(graph.SerializeToString(), session_options(1))
    images = cpu.CpuBackend(graph, 2).run(NOISY)
    assert_same_image(images, stored.run(None, {INPUT: NOISY})[0])


@pytest.mark.parametrize(
    ("axes", "keeps", "is_ours"),
    [
        *((axes, 1, True) for axes in ([1], [2], [3], [2, 3], [1, 2, 3], [0])),
        ([1, 3], 1, False),
        ([-1], 1, False),
        ([2, 3], 0, False),
    ],
)
def test_a_sum_is_that_of_float64_in_a_graph_with_no_solve(axes, keeps, is_ours):
    text = f"""<ir_version: 8, opset_import: ["": 18, "ihqsp": 1]>
        sum (float[2, 3, 5, 37] x) => (float[] y) {{ y = ReduceSum <keepdims = {keeps}> (x, a) }}"""
    model = onnx.parser.parse_model(text)
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.array(axes, np.int64), "a"))
    fused = cpu.fuse_for_cpu(model)
    assert (fused.graph.node[0].op_type == "SumAxes") == is_ours
    # Whole numbers, whose sums are exact in float64 and not in float32.
    values = np.random.default_rng(0).integers(-(2**24), 2**24, (2, 3, 5, 37)).astype(np.float32)
    session = onnxruntime.InferenceSession(fused.SerializeToString(), session_options(1))
    exact = values.sum(tuple(axes), np.float64, keepdims=bool(keeps))
    assert np.array_equal(session.run(None, {"x": values})[0], exact.astype(np.float32))


@pytest.mark.parametrize(
    ("nodes", "truth"),
    [
        ("b = Less(x, zero)  n = Cast <to = 7> (b)", lambda x: x < 0),
        ("m = ArgMax <axis = 2> (x)  n = Abs(m)", lambda x: x.argmax(2, keepdims=True)),
        ("b = Less(x, zero)  n = Where(b, a, a)", lambda x: np.ones(x.shape, int)),
        (
            "c = Constant <value_int = 2> ()  d = Shape(x)  n = Expand(c, d)",
            lambda x: np.full(x.shape, 2),
        ),
        ("n = Cast <to = 11> (x)", np.float64),
    ],
)
def test_a_sum_of_another_type_keeps_that_type(nodes, truth):
    text = f"""<ir_version: 8, opset_import: ["": 18, "ihqsp": 1]>
        sum (float[2, 3, 5] x) => (float[] y) <float zero = {{0}}> {{
            {nodes}  s = ReduceSum(n, a)  t = Add(s, n)  y = Cast <to = 1> (t) }}"""
    model = onnx.parser.parse_model(text)
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.array([1], np.int64), "a"))
    fused = cpu.fuse_for_cpu(model).SerializeToString()
    values = np.random.default_rng(0).integers(-9, 9, (2, 3, 5)).astype(np.float32)
    result = onnxruntime.InferenceSession(fused, session_options(1)).run(None, {"x": values})[0]
    assert np.array_equal(result, truth(values).sum(1, keepdims=True) + truth(values))


def test_a_timed_run_uses_the_open_session_and_names_every_step(monkeypatch):
    backend = cpu.CpuBackend(bind(load_model(model_path("net")), SCANNER), 1)
    monkeypatch.delattr(onnxruntime, "InferenceSession")
    images, nodes = backend.run_timed(NOISY)
    assert np.array_equal(images, backend.run(NOISY))
    stages = {f"stage{k}/{part}" for k in range(1, 7) for part in ("network", "prox", "cg")}
    assert {step_of(node.name) for node in nodes} == {"fill", "scale", "fbp", *stages, "detail"}


@pytest.mark.parametrize("slices", [4, 5, 6])
def test_slices_keep_their_bits_and_order_however_the_threads_share_them(slices):
    backend = cpu.CpuBackend(bind(load_model(model_path("net-fast")), SCANNER), 2)
    stack = np.stack([np.roll(NOISY[0], shift, 0) for shift in range(slices)])
    assert np.array_equal(backend.run(stack), [backend.run(one[None])[0] for one in stack])


@pytest.mark.parametrize("size", [17, 20, 30])
def test_the_runtime_leaves_our_padding_out_of_the_pooling(size, tmp_path):
    """Where it folds the two, some of its releases refuse a padding of 8 or more."""
    scanner = Scanner(beam="parallel", views=8, detector_cells=size)
    options = session_options(1)
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(tmp_path / "optimised.onnx")
    graph = bind(load_model(model_path("net-fast")), scanner)
    onnxruntime.InferenceSession(graph.SerializeToString(), options, ["CPUExecutionProvider"])
    nodes = onnx.load(tmp_path / "optimised.onnx").graph.node
    (pooling,) = (node for node in nodes if node.op_type == "AveragePool")
    assert not any(onnx.helper.get_node_attr_value(pooling, "pads"))
