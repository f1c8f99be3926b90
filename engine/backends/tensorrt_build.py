"""From an ONNX graph to TensorRT's plan."""

import functools
from typing import Any

import onnx
import tensorrt as trt

from ihqsp.engine.backends.gpu_graph import with_fixed_shapes
from ihqsp.engine.backends.gpu_requirements import notify
from ihqsp.engine.errors import InputError
from ihqsp.engine.native import library_path

OLDEST_VERSION = (10, 3)
# Raise this when build_plan would build another engine from the same graph.
RECIPE = b"1"


class _StderrLogger(trt.ILogger):
    """TensorRT's own logger writes to stdout, which is for a command's results."""

    def __init__(self) -> None:
        trt.ILogger.__init__(self)
        self.min_severity = trt.ILogger.Severity.WARNING

    def log(self, severity: Any, msg: str) -> None:
        if int(severity) <= int(self.min_severity):  # the gravest has the lowest number
            notify(f"{severity.name.lower().replace('_', ' ')}: TensorRT: {msg}")


@functools.cache
def logger() -> _StderrLogger:
    """TensorRT keeps the first logger that it is given, so this one lives for ever."""
    return _StderrLogger()


@functools.cache
def load_plugins() -> None:
    """Put the plugins in the global registry, which every builder and runtime searches."""
    if tuple(map(int, trt.__version__.split(".")[:2])) < OLDEST_VERSION:
        raise InputError(f"TensorRT {trt.__version__} is too old; install 10.3 or newer")
    path = library_path("ihqsp_tensorrt")
    registry = trt.get_plugin_registry()
    if registry.load_library(str(path)) is None and not registry.get_creator("Fbp", "1", "ihqsp"):
        raise InputError(
            f"TensorRT {trt.__version__} cannot load {path}; "
            "reinstall ihqsp with TENSORRT_ROOT set to that version's headers"
        )


def build_plan(graph: onnx.ModelProto) -> bytes:
    """A strongly typed engine: each layer has the precision that the graph gives it."""
    builder = trt.Builder(logger())
    # TensorRT 11 knows no other kind of network, and keeps this flag only as a deprecated one.
    flag = getattr(trt.NetworkDefinitionCreationFlag, "STRONGLY_TYPED", None)
    network = builder.create_network(0 if flag is None else 1 << int(flag))
    parser = trt.OnnxParser(network, logger())  # it owns the weights until the engine is built
    model = with_fixed_shapes(graph).SerializeToString()
    if not parser.parse(model):
        errors = "; ".join(str(parser.get_error(index)) for index in range(parser.num_errors))
        raise InputError(f"TensorRT {trt.__version__} cannot read this model: {errors}")
    config = builder.create_builder_config()
    config.clear_flag(trt.BuilderFlag.TF32)  # its 10-bit mantissa would pass for noise in the data
    config.profiling_verbosity = trt.ProfilingVerbosity.DETAILED  # keeps each layer's ONNX names
    plan = builder.build_serialized_network(network, config)
    if plan is None:
        raise InputError(f"TensorRT {trt.__version__} cannot build this model; its log says why")
    return bytes(plan)
