"""The real TensorRT packages that work without a GPU, each in a process of its own."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import pytest
from onnx import helper

from ihqsp.engine.backends.gpu_graph import precision_of, with_fixed_shapes
from ihqsp.engine.backends.gpu_loops import without_loops
from ihqsp.engine.backends.self_check import SelfCheck
from ihqsp.engine.graph import bind, load_model
from ihqsp.engine.kernels import geometry_attributes
from ihqsp.runtime.methods import model_path
from tests.calibration.lowered import lower_all
from tests.engine.gpu import tools
from tests.engine.gpu.cases import OPERATORS, is_cone, random_case, small_cone, small_scanner
from tests.engine.gpu.stand_ins import with_stand_ins


def saved(graph, path):
    onnx.save(graph, path)
    return path


@pytest.fixture(scope="module")
def plain_graph():
    """An export of one stage with no fused operator."""
    try:
        from ihqsp.export.graph import export_graph
        from ihqsp.training.weights import load_weights, shipped_weights
    except ImportError:
        tools.missing("needs the train extra")
    return export_graph(load_weights(shipped_weights("net-lite")), small_scanner(), 1, fused=False)


def cone_nodes():
    """Every cone-beam operator, unconnected."""
    plugin, nodes = {"plugin_version": "1", "plugin_namespace": "ihqsp"}, []
    for name in filter(is_cone, OPERATORS):
        geometry = geometry_attributes(small_cone())
        attributes, _ = random_case(name, np.random.default_rng(0), geometry)
        nodes.append(helper.make_node(name, [], [], domain="ihqsp", **attributes, **plugin))
    return helper.make_model(helper.make_graph(nodes, "cone", [], []))


@pytest.mark.parametrize("version", ["10", "11"])
def test_the_registry_makes_and_restores_every_plugin(shim_build, plain_graph, tmp_path, version):
    libraries = tools.gpu_library("tensorrt"), shim_build / "libstored_fields.so"
    models = model_path("net"), saved(plain_graph, tmp_path / "plain.onnx")
    models += model_path("net", True), saved(cone_nodes(), tmp_path / "cone.onnx")
    log = tools.run_with_package(f"lean{version}", "registry_probe", *libraries, *models)
    assert log.split() == [version, *sorted(OPERATORS)]


@pytest.mark.parametrize("name", ["FrameletProx", "CgSolve", "ConeCgSolve"])
def test_the_real_parser_makes_a_plugin_of_an_exported_node(graph, cone_graph, tmp_path, name):
    tools.gpu_library("tensorrt")
    graph = cone_graph if is_cone(name) else graph
    node = next(node for node in graph.graph.node if node.op_type == name)
    inputs, outputs = (
        [helper.make_tensor_value_info(one, onnx.TensorProto.FLOAT, [1] * 4) for one in set(names)]
        for names in (node.input, node.output)
    )
    alone = helper.make_graph([node], name, inputs, outputs)
    path = saved(helper.make_model(alone, opset_imports=graph.opset_import), tmp_path / "node.onnx")
    log = tools.run_with_package("rtx", "rtx_probe", "parse", path, may_fail=True)
    assert f"Successfully created plugin: {name}" in log and "not found in plugin node" not in log


@pytest.fixture(scope="module")
def rtx_builds(graph, cone_graph, plain_graph, tmp_path_factory):
    """Each graph's build log, as a future. They are built two at a time."""
    tools.package_folder("rtx")
    graphs = {
        "fp32": graph,
        "lite": with_fixed_shapes(bind(load_model(model_path("net-lite")), small_scanner()), 4),
        "cone": without_loops(cone_graph, 9),
        "plain": plain_graph,
    }
    sinogram = SelfCheck(graph, 1).sinogram
    for precision in ("fp16", "int8"):
        graphs[precision] = lower_all(graph, precision, sinogram)
        assert precision_of(graphs[precision]) == precision
    folder = tmp_path_factory.mktemp("rtx")

    def build(name):
        path = saved(with_stand_ins(graphs[name]), folder / f"{name}.onnx")
        return tools.run_with_package("rtx", "rtx_probe", "build", path)

    with ThreadPoolExecutor(2) as pool:
        return {name: pool.submit(build, name) for name in graphs}


@pytest.mark.parametrize("name", ["fp32", "fp16", "int8", "lite", "plain", "cone"])
def test_rtx_builds_the_graph(rtx_builds, name):
    log = rtx_builds[name].result()
    assert "error: TensorRT" not in log
    assert int(log.partition("built ")[2].split()[0]) > 0


def test_the_fakes_have_only_names_that_the_real_packages_have():
    assert "IExecutionContext.execute_async_v3" in tools.run_with_package(
        "rtx", "rtx_probe", "names"
    )
    assert "cuGraphLaunch" in tools.run_with_package("bindings", "bindings_probe")
