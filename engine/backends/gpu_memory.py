"""The memory that a model needs on a GPU, and how much is free there."""

import ctypes
import sys

from ihqsp.engine.backends.gpu_requirements import load_driver
from ihqsp.engine.errors import InputError

# A network takes this many voxels at a time, or else this share of them. Each turn repeats its
# layers in the graph, and divides the memory of its features.
VALUES_PER_TURN, MOST_TURNS = 8 * 512 * 512, 16
# The most that is alive at once, in float32 copies of each. A test holds them.
_VOLUMES, _PROJECTIONS = 10, 7
_PADDING_SLICES = 32  # the projector reads a copy with whole warps of slices
_SLICES_OF_A_TURN = 24  # for a network's layers
_SURVEY_ROWS = 90  # for the estimate of noise, which takes 8
_ALLOCATOR_GAIN = 1.25  # it cannot use all the gaps that it leaves
_LIBRARY_BYTES = 500 * 10**6  # cuDNN's kernels and workspace, and the tables


def tensor_bytes(slices: int, slice_pixels: int, rows: int, row_rays: int) -> int:
    """Of the tensors and workspaces of one cone-beam scan."""
    voxels = slices * slice_pixels
    turn = min(voxels, max(VALUES_PER_TURN, voxels // MOST_TURNS) + slice_pixels)
    rays = (_PROJECTIONS * rows + _SURVEY_ROWS) * row_rays
    return 4 * (
        _VOLUMES * voxels + _PADDING_SLICES * slice_pixels + _SLICES_OF_A_TURN * turn + rays
    )


def bytes_needed(slices: int, slice_pixels: int, rows: int, row_rays: int) -> int:
    tensors = tensor_bytes(slices, slice_pixels, rows, row_rays)
    return int(_ALLOCATOR_GAIN * tensors) + _LIBRARY_BYTES


def free_gpu_bytes() -> int:
    """On the first GPU. The driver must work."""
    if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
        torch.cuda.empty_cache()  # it keeps the memory of earlier scans
    driver, device, context = load_driver(), ctypes.c_int(), ctypes.c_void_p()
    free, total = ctypes.c_size_t(), ctypes.c_size_t()

    def check(status: int) -> None:
        if status:
            raise InputError(f"the GPU is full or busy (CUDA error {status}); see `nvidia-smi`")

    check(driver.cuDeviceGet(ctypes.byref(device), 0))
    # Every backend uses this context, so it is never released.
    check(driver.cuDevicePrimaryCtxRetain(ctypes.byref(context), device))
    check(driver.cuCtxPushCurrent_v2(context))
    try:
        check(driver.cuMemGetInfo_v2(ctypes.byref(free), ctypes.byref(total)))
    finally:
        driver.cuCtxPopCurrent_v2(ctypes.byref(context))
    return free.value
