"""Our CUDA kernels on PyTorch's tensors. In a rehearsal, the shim's on the CPU."""

import torch

from ihqsp.engine.torch_kernels import CudaKernel
from tests.on_gpu import REHEARSED_SIZES

DEVICE = torch.device("cpu" if REHEARSED_SIZES else "cuda:0")


def on_device(*arrays):
    return [torch.from_numpy(array).to(DEVICE, copy=True) for array in arrays]


def kernel(name, attributes):
    return CudaKernel(name, attributes, DEVICE)


def poison_new_tensors():
    """From now on, a kernel's output and workspace start as NaN."""
    torch.use_deterministic_algorithms(True)  # which fills what torch.empty returns
    assert torch.empty(8, device=DEVICE).isnan().all()
    assert torch.empty(8, dtype=torch.uint8, device=DEVICE).view(torch.float32).isnan().all()
