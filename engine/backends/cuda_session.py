"""Sessions on ONNX Runtime's CUDA provider."""

import os
from typing import Any

import onnx

from ihqsp.engine.backends.ort import onnxruntime, options_for_any_provider
from ihqsp.engine.errors import InputError
from ihqsp.engine.native import library_path

PROVIDER = "CUDAExecutionProvider"
DEVICE = "cuda"


def _convolves_only_in_fp16(graph: onnx.GraphProto) -> bool:
    halves = {one.name for one in graph.initializer if one.data_type == onnx.TensorProto.FLOAT16}
    weights = {node.input[1] for node in graph.node if node.op_type == "Conv"}
    return bool(weights) and weights <= halves


def open_session(graph: onnx.ModelProto, stream: int | None = None, replays: bool = False) -> Any:
    """A session that runs on `stream`, or else on one of its own.

    One that `replays` records its first run as a CUDA graph, so its buffers must stay the same.
    """
    # With use_tf32 off, ONNX Runtime still retries a convolution in TF32 when no other plan builds.
    # NVIDIA's libraries obey this variable, whatever they are asked.
    os.environ["NVIDIA_TF32_OVERRIDE"] = "0"
    options = options_for_any_provider()
    options.intra_op_num_threads = 1  # the CPU only works out shapes
    options.log_severity_level = 3  # hides the warning that those nodes are on the CPU
    # Without this, an INT8 model's biases become INT32, which only the CPU provider can dequantise.
    options.add_session_config_entry("session.disable_quant_qdq", "1")
    options.register_custom_ops_library(str(library_path("ihqsp_cuda")))
    settings = {"device_id": "0", "use_tf32": "0", "cudnn_conv_algo_search": "HEURISTIC"}
    if _convolves_only_in_fp16(graph.graph):
        settings["use_tf32"] = "1"  # "0" keeps FP16 off the tensor cores too
    if replays:
        settings["enable_cuda_graph"] = "1"
    if stream is not None:
        settings["user_compute_stream"] = str(stream)
    try:
        session = onnxruntime.InferenceSession(
            graph.SerializeToString(), options, [(PROVIDER, settings)], enable_fallback=False
        )
    except Exception as error:  # ONNX Runtime's errors have no base class of their own
        raise InputError(f"ONNX Runtime cannot run the model on CUDA: {error}") from error
    if PROVIDER not in session.get_providers():
        raise InputError("ONNX Runtime's CUDA provider did not start; its log says why")
    session.disable_fallback()
    return session
