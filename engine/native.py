"""Finds and loads the compiled libraries."""

import ctypes
import functools
import sys
from pathlib import Path

from ihqsp.engine.errors import InputError

VERSION = "0.3.0"
KERNEL_ABI = 4


def library_path(name: str) -> Path:
    """The installed library `name`, such as "ihqsp_ops". Raises InputError if it was not built."""
    filename = f"lib{name}.so"
    for folder in sys.path:
        if (path := Path(folder, "ihqsp_native", filename)).is_file():
            return path.absolute()
    raise InputError(f"{filename} is not installed; run `pip install .` in the ihqsp checkout")


@functools.cache
def load_kernels(name: str = "ihqsp_ops") -> ctypes.CDLL:
    """A library that implements engine/core/kernels.h."""
    library = ctypes.CDLL(str(library_path(name)))
    if library.ihqsp_kernel_abi() != KERNEL_ABI:
        raise InputError(f"lib{name} is from another version of ihqsp; run `pip install .` again")
    library.ihqsp_kernel_error.restype = ctypes.c_char_p
    library.ihqsp_op_create.restype = ctypes.c_void_p
    return library


def instruction_set() -> str:
    """The vector instructions that the CPU kernels use: avx512, avx2 or portable."""
    library = load_kernels()
    library.ihqsp_instruction_set.restype = ctypes.c_char_p
    name = library.ihqsp_instruction_set()
    if name is None:
        raise InputError(library.ihqsp_kernel_error().decode(errors="replace"))
    return str(name.decode())


def thread_count(requested: int | None) -> int:
    """`requested` if it is valid; by default, every core that the affinity and quota allow."""
    if requested is None:
        return int(load_kernels().ihqsp_usable_cores())
    if not 1 <= requested <= 1024:
        raise InputError(f"threads must be from 1 to 1024, got {requested}")
    return int(requested)
