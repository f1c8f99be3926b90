"""The native operators of engine/core/ops.hpp, on PyTorch's tensors."""

import ctypes

import torch
from torch import Tensor

from ihqsp.engine.backends.gpu_requirements import library_problem
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Attributes, Operator


class CpuKernel:
    """One operator, on tensors of rank 4. It records no gradient."""

    def __init__(self, name: str, attributes: Attributes, threads: int | None = None) -> None:
        self._operator, self._threads = Operator(name, attributes), threads

    def __call__(self, *tensors: Tensor) -> Tensor:
        arrays = [tensor.detach().numpy() for tensor in tensors]
        threads = self._threads or torch.get_num_threads()
        return torch.from_numpy(self._operator(*arrays, threads=threads))


class CudaKernel:
    """The same on one GPU, on PyTorch's current stream.

    The first call uploads its tables. Later calls never wait, so a CUDA graph can record them.
    That graph points to the tables, so the kernel must outlive it.
    """

    def __init__(self, name: str, attributes: Attributes, device: torch.device) -> None:
        if problem := library_problem("cuda"):
            raise InputError(problem)
        self._name, self._device = name, device
        self._operator = Operator(name, attributes, library="ihqsp_cuda")

    def __call__(self, *tensors: Tensor) -> Tensor:
        operator, device = self._operator, self._device
        if any(tensor.device != device for tensor in tensors):
            found = [str(tensor.device) for tensor in tensors]
            raise InputError(f"{self._name} needs its inputs on {device}, got {found}")
        inputs = [tensor.detach().to(torch.float32).contiguous() for tensor in tensors]
        described, shape = operator.describe([(one.data_ptr(), one.shape) for one in inputs])
        call, library = (operator.handle, described, len(described)), operator.library
        workspace_bytes = ctypes.c_int64()
        operator.check(library.ihqsp_op_workspace_bytes(*call, ctypes.byref(workspace_bytes)))
        # Our own CUDA runtime takes the context that this makes current, or else the first GPU's.
        with torch.cuda.device(device):
            # PyTorch hands freed memory only to later work on this stream, so these may go early.
            workspace = torch.empty(workspace_bytes.value, dtype=torch.uint8, device=device)
            output = torch.empty(shape, dtype=torch.float32, device=device)
            stream = torch.cuda.current_stream(device).cuda_stream
            addresses = map(ctypes.c_void_p, (output.data_ptr(), workspace.data_ptr(), stream))
            operator.check(library.ihqsp_op_enqueue(*call, *addresses))
        return output


Kernel = CpuKernel | CudaKernel


def kernel_on(
    device: torch.device, name: str, attributes: Attributes, threads: int | None = None
) -> Kernel:
    """`device` is that of a tensor. On the CPU, the default for `threads` is PyTorch's."""
    if device.type == "cuda":
        return CudaKernel(name, attributes, device)
    return CpuKernel(name, attributes, threads)
