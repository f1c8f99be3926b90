import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from ihqsp.calibration.calibrate import calibrate
from ihqsp.calibration.fp16 import with_true_rounding
from ihqsp.calibration.int8 import to_int8
from ihqsp.calibration.lower import lower
from ihqsp.calibration.networks import convolutions, split_networks
from ihqsp.calibration.ranges import Magnitudes, collect_limits
from ihqsp.engine.backends.ort import onnxruntime, session_options
from ihqsp.engine.errors import InputError
from ihqsp.engine.fp16 import to_fp16
from tests.calibration.scanners import SCANNER

LAYER = "stage1/network/Conv_0"


@pytest.fixture(scope="module")
def limits(model, scans):
    return collect_limits(model, scans[0][:1], "minmax", 1)


def run(model, values, options=None):
    session = onnxruntime.InferenceSession(model.SerializeToString(), options or session_options(1))
    return session.run(None, {model.graph.input[0].name: values})[0]


def one_layer(weights):
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in "xy")
    node = helper.make_node("Conv", ["x", "w"], ["y"], LAYER)
    graph = helper.make_graph([node], "one", [x], [y], [numpy_helper.from_array(weights, "w")])
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=8)


@pytest.mark.parametrize("precision", ["fp16", "int8"])
@pytest.mark.parametrize("every", [1, 3])
def test_only_the_networks_change(model, limits, precision, every):
    lowered = lower(model, precision, {node.name for node in convolutions(model)[::every]}, limits)
    onnx.checker.check_model(lowered, full_check=True)
    inside = {node.name for network in split_networks(model) for node in network.graph.node}
    before = {node.name: node for node in model.graph.node}
    after = {node.name: node for node in lowered.graph.node}
    assert len(after) == len(lowered.graph.node)
    assert all(after[name] == node for name, node in before.items() if name not in inside)
    assert all("/network/" in name for name in after.keys() - before.keys())
    if every == 1:
        assert lowered.ByteSize() < 0.6 * model.ByteSize(), "the stages still share weights"


def test_int8_is_symmetric_with_float_biases(model, limits):
    lowered = to_int8(model, {node.name for node in convolutions(model)}, limits)
    values = {tensor.name: numpy_helper.to_array(tensor) for tensor in lowered.graph.initializer}
    zeros = [values[node.input[2]] for node in lowered.graph.node if "uantize" in node.op_type]
    assert zeros and all(zero.dtype == np.int8 and not zero.any() for zero in zeros)
    biases = [values[name] for node in convolutions(lowered) for name in node.input[2:]]
    assert biases and all(bias.dtype == np.float32 for bias in biases)


def test_integer_kernels_run_and_do_not_saturate(tmp_path):
    """Every weight and every input at its largest is the worst case for 16-bit sums."""
    lowered = to_int8(one_layer(np.ones((16, 16, 3, 3), np.float32)), [LAYER], {"x": 1, "y": 144})
    options = session_options(1)
    options.optimized_model_filepath = str(tmp_path / "fused.onnx")
    result = run(lowered, np.ones((1, 16, 8, 8), np.float32), options)
    assert "QLinearConv" in {node.op_type for node in onnx.load(tmp_path / "fused.onnx").graph.node}
    np.testing.assert_allclose(result, 144, rtol=1e-5)


def test_fp16_is_measured_with_its_rounding_and_overflow():
    lowered = to_fp16(one_layer(np.full((1, 1, 1, 1), 3.3, np.float32)), [LAYER])
    values = np.array([0.1234567, 7.654321, 1000.3, 3e4], np.float32).reshape(1, 1, 2, 2)
    with np.errstate(over="ignore"):
        expected = values.astype(np.float16) * np.float16(3.3)
        np.testing.assert_array_equal(
            ReferenceEvaluator(lowered).run(None, {"x": values})[0], expected
        )
    np.testing.assert_array_equal(run(with_true_rounding(lowered), values), expected)


def test_a_sensitive_layer_stays_in_fp32(model, scans):
    """Scaling a hidden layer up, and the next one down, changes nothing until FP16 overflows."""
    changed = onnx.ModelProto.FromString(model.SerializeToString())
    nodes = split_networks(model)[0].graph.node
    first, _, second = next(
        three
        for three in zip(nodes, nodes[1:], nodes[2:], strict=False)
        if [node.op_type for node in three] == ["Conv", "Relu", "Conv"]
        and sum(three[0].output[0] in node.input for node in nodes) == 1
    )
    gains = {first.input[1]: 2.0**30, first.input[2]: 2.0**30, second.input[1]: 2.0**-30}
    for tensor in changed.graph.initializer:
        if gain := gains.get(tensor.name):
            values = numpy_helper.to_array(tensor) * np.float32(gain)
            tensor.CopyFrom(numpy_helper.from_array(values, tensor.name))
    result = calibrate(changed, SCANNER, "fp16", scans[0][:2], scans[1][:2])
    assert result.passed
    assert set(result.fp32_layers[:2]) == {first.name, second.name}
    assert len(result.fp32_layers) <= 3


def test_limits_follow_the_distribution():
    values = np.random.default_rng(0).laplace(0, 3, 10**6).astype(np.float32)
    values[:3] = -500
    histogram = Magnitudes()
    for part in (values[:1000], values[1000:], np.zeros(10**6, np.float32)):
        histogram.add(part)
    assert 500 <= histogram.limit("minmax") <= 505
    expected = np.percentile(np.abs(values), 99.999)
    assert histogram.limit("percentile") == pytest.approx(expected, rel=0.02)
    assert np.percentile(np.abs(values), 99.9) < histogram.limit("entropy") < 100

    flat = Magnitudes()
    flat.add(np.linspace(-2, 2, 10**5, dtype=np.float32))
    assert flat.limit("entropy") == pytest.approx(2, rel=0.01), "there is no tail to clip"
    with pytest.raises(InputError, match="not finite"):
        flat.add(np.array([np.nan], np.float32))
