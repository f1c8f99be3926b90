"""ONNX's message classes, without importing the `onnx` package.

That package's start-up costs more than a whole reconstruction, and binding a graph needs only its
schema. Protobuf keeps one class for each message, so these are the very classes of `onnx`.
"""

import importlib.util
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING


def _load_schema() -> ModuleType:
    package = importlib.util.find_spec("onnx")
    if package and package.origin:
        path = Path(package.origin).with_name("onnx_ml_pb2.py")
        spec = importlib.util.spec_from_file_location("onnx.onnx_ml_pb2", path)
        if path.is_file() and spec and spec.loader:
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
    return importlib.import_module("onnx")  # the same classes, wherever a release keeps them


if TYPE_CHECKING:
    from onnx import GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto
else:
    _schema = _load_schema()
    GraphProto, ModelProto, NodeProto = _schema.GraphProto, _schema.ModelProto, _schema.NodeProto
    TensorProto, ValueInfoProto = _schema.TensorProto, _schema.ValueInfoProto

__all__ = ["GraphProto", "ModelProto", "NodeProto", "TensorProto", "ValueInfoProto"]
