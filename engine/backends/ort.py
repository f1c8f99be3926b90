"""What the backends that run on ONNX Runtime share. Import the runtime only through here."""

import os

# The runtime reads this as it loads.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import onnxruntime

from ihqsp.engine.native import library_path

onnxruntime.disable_telemetry_events()


def options_for_any_provider() -> onnxruntime.SessionOptions:
    options = onnxruntime.SessionOptions()
    # Release 1.30 folds our Pad into the pooling after it, and then refuses a wide one.
    options.add_session_config_entry("optimization.disable_specified_optimizers", "Pad_Fusion")
    return options


def session_options(threads: int) -> onnxruntime.SessionOptions:
    """Options with the CPU operators registered, for any graph that holds them."""
    options = options_for_any_provider()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4  # errors arrive as exceptions
    options.add_session_config_entry("ihqsp.threads", str(threads))
    # Without this, the pool keeps its cores busy long after the image is done.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.register_custom_ops_library(str(library_path("ihqsp_ops")))
    return options
