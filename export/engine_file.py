"""Writes a graph as a TensorRT engine for this machine's GPU."""

from pathlib import Path

import onnx

from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.backends.gpu_requirements import gpu_problem
from ihqsp.engine.errors import InputError
from ihqsp.engine.native import thread_count


def write_engine(graph: onnx.ModelProto, path: str | Path) -> None:
    """Write TensorRT's own format, for one slice at a time, once it has passed the self-check."""
    if problem := gpu_problem("tensorrt"):
        raise InputError(f"cannot build a TensorRT engine: {problem}")
    from ihqsp.engine.backends.tensorrt import TensorRtBackend

    plan = TensorRtBackend(graph, thread_count(None), checks_full_size=True).plan
    with atomic_path(Path(path)) as temporary:
        temporary.write_bytes(plan)
