"""The native operators on CUDA tensors. They run on PyTorch's current stream, and never wait."""

import ctypes
import functools

import torch
from torch import Tensor

from ihqsp.engine.backends.gpu_requirements import library_problem
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Attributes, Operator


@functools.lru_cache(maxsize=256)
def _operator(name: str, attributes: tuple, device: torch.device) -> Operator:
    """One for each device, because an operator keeps its tables where it first ran."""
    if problem := library_problem("cuda"):
        raise InputError(problem)
    return Operator(name, dict(attributes), library="ihqsp_cuda")


def run(name: str, attributes: Attributes, *tensors: Tensor) -> Tensor:
    """Run one operator of engine/core/ops.hpp on tensors of rank 4. It records no gradient."""
    device = tensors[0].device
    if any(tensor.device != device for tensor in tensors):
        raise InputError(f"{name} needs its inputs on one GPU, got {[t.device for t in tensors]}")
    operator = _operator(name, tuple(attributes.items()), device)
    inputs = [tensor.detach().to(torch.float32).contiguous() for tensor in tensors]
    described, shape = operator.describe([(one.data_ptr(), one.shape) for one in inputs])
    call = (operator.handle, described, len(described))
    workspace_bytes = ctypes.c_int64()
    operator.check(operator.library.ihqsp_op_workspace_bytes(*call, ctypes.byref(workspace_bytes)))
    with torch.cuda.device(device):
        # PyTorch hands freed memory only to later work on the same stream, so these may go early.
        workspace = torch.empty(workspace_bytes.value, dtype=torch.uint8, device=device)
        output = torch.empty(shape, dtype=torch.float32, device=device)
        stream = torch.cuda.current_stream(device)
        # Our own CUDA runtime follows the thread's current context, which a thread that has only
        # taken cached memory may lack. A query makes PyTorch set it, and does not wait.
        stream.query()
        addresses = (output.data_ptr(), workspace.data_ptr(), stream.cuda_stream)
        operator.check(operator.library.ihqsp_op_enqueue(*call, *map(ctypes.c_void_p, addresses)))
    return output
