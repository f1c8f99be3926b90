"""What the backends that run on ONNX Runtime share. Import the runtime only through here."""

import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

# The runtime reads this as it loads.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import onnxruntime

from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.native import library_path

onnxruntime.disable_telemetry_events()

Result = TypeVar("Result")


def session_options(threads: int) -> onnxruntime.SessionOptions:
    """Options with the CPU operators registered, for any graph that holds them."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4  # errors arrive as exceptions
    options.add_session_config_entry("ihqsp.threads", str(threads))
    # Without this, the pool keeps its cores busy long after the image is done.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.register_custom_ops_library(str(library_path("ihqsp_ops")))
    return options


def profile_run(
    options: onnxruntime.SessionOptions,
    open_session: Callable[[onnxruntime.SessionOptions], onnxruntime.InferenceSession],
    run: Callable[[onnxruntime.InferenceSession], Result],
) -> tuple[Result, list[NodeTime]]:
    """Time every node of one run, in a session of its own: a profiler cannot be restarted."""
    with tempfile.TemporaryDirectory() as folder:
        options.enable_profiling = True
        options.profile_file_prefix = str(Path(folder, "trace"))
        session = open_session(options)
        result = run(session)
        events = json.loads(Path(session.end_profiling()).read_text())
    start_us = max(event["ts"] for event in events if event["name"] == "model_run")
    suffix = "_kernel_time"
    nodes = [one for one in events if one["name"].endswith(suffix) and one["ts"] >= start_us]
    loops = [(one["ts"], one["dur"]) for one in nodes if one["args"]["op_name"] == "Scan"]
    return result, [
        NodeTime(
            node["name"].removesuffix(suffix), (node["ts"] - start_us) / 1e6, node["dur"] / 1e6
        )
        for node in nodes
        # A loop's time includes that of the nodes in it.
        if node["args"]["op_name"] == "Scan"
        or not any(0 <= node["ts"] - at < lasts for at, lasts in loops)
    ]
