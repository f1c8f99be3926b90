"""A stand-in for TensorRT on the fake GPU. Its engines run their graph on the CPU backend."""

import enum
import functools
import json
import zlib
from types import SimpleNamespace

import onnx

from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.backends.gpu_graph import graph_shapes
from tests.engine.gpu.fake_cuda import gpu, needs_context, needs_idle_host

# Layer names of the kinds that TensorRT gives, each with its metadata.
LAYERS = {
    "__myl_MulAdd_myl0_1": "[ONNX Layer: scale/Mul_1]\x1f[ONNX Layer: scale/Add_2]",
    "Reformatting CopyNode for Input Tensor 0 to fbp/Fbp_3": "",
    "stage1/cg/CgSolve_9": "[ONNX Layer: stage1/cg/CgSolve_9]",
    "dummy_shape_call": "",
}


class IExecutionContext:
    profiler = None

    def __init__(self, engine):
        needs_idle_host()
        self._engine, self._addresses, self._warm = engine, {}, False

    def set_tensor_address(self, name, memory):
        self._addresses[name] = memory
        return isinstance(memory, int) and name in self._engine._shapes

    def execute_async_v3(self, stream_handle):
        stream = gpu.streams[stream_handle]
        if stream.capture is not None:
            assert self._warm and self.profiler is None
            if not gpu.capturable:
                return False
        self._warm = True
        engine, addresses = self._engine, dict(self._addresses)

        def infer():
            sinogram = gpu.memory[addresses["sinogram"]].reshape(engine._shapes["sinogram"])
            image = gpu.distort(engine._cpu.run(sinogram))
            gpu.memory[addresses["image"]][:] = (image[:, ::-1] if engine._wrong else image).ravel()

        stream._add(infer)
        for layer in LAYERS if self.profiler else ():
            self.profiler.report_layer_time(layer, 1.5)
        return True


class EngineInspector:
    def get_engine_information(self, layer_format):
        return json.dumps({"Layers": [{"Name": k, "Metadata": v} for k, v in LAYERS.items()]})


@functools.cache
def _opened(model):
    graph = onnx.ModelProto.FromString(model)
    return CpuBackend(graph, 1), graph_shapes(graph)


class ICudaEngine:
    def __init__(self, build, model):
        self._wrong = build in gpu.wrong_builds
        self._cpu, shapes = _opened(model)
        self._shapes = dict(zip(("sinogram", "image"), shapes, strict=True))

    def get_tensor_shape(self, name):
        return self._shapes[name]

    def create_execution_context(self):
        return IExecutionContext(self)

    def create_engine_inspector(self):
        return EngineInspector()


class Runtime:
    def __init__(self, logger):
        needs_context()

    def deserialize_cuda_engine(self, plan):
        assert zlib.crc32(plan[4:]).to_bytes(4) == plan[:4], "TensorRT crashed on a damaged plan"
        if not gpu.plugins_loaded or plan[4] in gpu.unreadable_builds:
            return None
        return ICudaEngine(plan[4], plan[5:])


class OnnxParser:
    num_errors = property(lambda self: len(gpu.parse_errors))

    def __init__(self, network, logger):
        self._network = network

    def parse(self, model):
        self._network.model = model
        return gpu.plugins_loaded and not gpu.parse_errors

    def get_error(self, index):
        return gpu.parse_errors[index]


class IBuilderConfig:
    profiling_verbosity = None
    _tf32 = True

    def clear_flag(self, flag):
        self._tf32 = False


class Builder:
    def __init__(self, logger):
        needs_context()

    def create_network(self, flags):
        return SimpleNamespace(strongly_typed=flags == 2)

    def create_builder_config(self):
        return IBuilderConfig()

    def build_serialized_network(self, network, config):
        assert network.strongly_typed and not config._tf32
        graph = onnx.ModelProto.FromString(network.model).graph
        gpu.capturable &= all(node.op_type != "Scan" for node in graph.node)
        (tensor,) = graph.input
        if not all(axis.dim_value for axis in tensor.type.tensor_type.shape.dim):
            return None  # a dynamic shape needs an optimisation profile
        gpu.builds += 1
        body = bytes([gpu.builds]) + network.model
        return memoryview(zlib.crc32(body).to_bytes(4) + body)


class IPluginRegistry:
    def load_library(self, plugin_path):
        fresh, gpu.plugins_loaded = not gpu.plugins_loaded, True
        return object() if fresh else None

    def get_creator(self, name, version, namespace):
        return object() if gpu.plugins_loaded else None


class ILogger:
    Severity = enum.IntEnum("Severity", "INTERNAL_ERROR ERROR WARNING INFO VERBOSE", start=0)


tensorrt = SimpleNamespace(
    __version__="10.16.1.11",
    Builder=Builder,
    BuilderFlag=enum.Enum("BuilderFlag", ["TF32"]),
    EngineInspector=EngineInspector,
    IBuilderConfig=IBuilderConfig,
    ICudaEngine=ICudaEngine,
    IExecutionContext=IExecutionContext,
    ILogger=ILogger,
    IPluginRegistry=IPluginRegistry,
    IProfiler=type("IProfiler", (), {}),
    LayerInformationFormat=enum.Enum("LayerInformationFormat", ["JSON"]),
    NetworkDefinitionCreationFlag=enum.IntEnum("Flag", {"STRONGLY_TYPED": 1}),
    OnnxParser=OnnxParser,
    ProfilingVerbosity=enum.Enum("ProfilingVerbosity", ["DETAILED"]),
    Runtime=Runtime,
    get_plugin_registry=lambda: IPluginRegistry(),
)
