"""The part of check_wheel.py for the GPU libraries. It needs NVIDIA's cuobjdump, and no GPU.

As a program, it calls both libraries. So a crash or an uncaught exception ends only that process.
"""

import ctypes
import os
import re
import subprocess
import sys
from ctypes import CFUNCTYPE, POINTER, byref, c_char_p, c_int32, c_int64, c_void_p
from importlib import metadata

import numpy as np
from elftools.elf.elffile import ELFFile

from ihqsp.engine.backends.ort import onnxruntime
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Operator
from ihqsp.engine.native import library_path

EXPORTS = {"cuda": r"ihqsp_\w+|RegisterCustomOps", "tensorrt": "getCreators|setLoggerFinder"}
CODES = {*(f"sm_{code}.cubin" for code in (75, 80, 87, 90, 100, 110, 120)), "sm_75.ptx"}
MOST_DEVICE_CODE_BYTES, MOST_LIBRARY_BYTES = 0.75 * 2**20, 2 * 2**20
REPORTS = (
    r"operator: .*attribute p is missing",
    r"launch: CUDA could not launch a kernel",
    r"copy: CUDA could not find a GPU",
    r"ihqsp plugin LpProx: .*\bp\b",
    r"plugins without attributes: Framelet FrameletAdjoint$",
)
# Places in the virtual table of TensorRT's IPluginCreatorV3One.
CREATE_PLUGIN, GET_PLUGIN_NAME = 4, 6


def device_codes(path):
    (tool,) = (one for one in metadata.files("nvidia-cuda-cuobjdump") if one.name == "cuobjdump")
    listing = subprocess.check_output([tool.locate(), "--list-elf", "--list-ptx", path], text=True)
    return set(re.findall(r"sm_\d+\.\w+", listing))


def library_faults(backend):
    path = library_path(f"ihqsp_{backend}")
    with path.open("rb") as file:
        elf = ELFFile(file)
        symbols = elf.get_section_by_name(".dynsym").iter_symbols()
        exports = [symbol.name for symbol in symbols if symbol["st_shndx"] != "SHN_UNDEF"]
        device_code_bytes = elf.get_section_by_name(".nv_fatbin").data_size
    if strays := [name for name in exports if not re.fullmatch(EXPORTS[backend], name)]:
        yield f"{path.name} exports {', '.join(strays)}"
    if missing := CODES - device_codes(path):
        yield f"{path.name} has no code for {', '.join(sorted(missing))}"
    if device_code_bytes > MOST_DEVICE_CODE_BYTES or path.stat().st_size > MOST_LIBRARY_BYTES:
        yield f"{path.name} has {path.stat().st_size} bytes, {device_code_bytes} for the GPU"


def gpu_faults():
    for backend in EXPORTS:
        yield from library_faults(backend)
    if not library_path("ihqsp_cuda").with_name("cuda-version.txt").read_text().startswith("13.0."):
        yield "the GPU libraries are not of CUDA 13.0, so they need another driver than is stated"
    no_gpu = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    calls = subprocess.run([sys.executable, __file__], capture_output=True, text=True, env=no_gpu)
    log = calls.stdout + calls.stderr
    if calls.returncode or not all(re.search(one, log, re.MULTILINE) for one in REPORTS):
        yield f"calling the GPU libraries gave status {calls.returncode}, and:\n{log}"


def report(what, call):
    try:
        call()
    except InputError as error:
        print(f"{what}: {error}")


def call_kernels():
    """These fail in the host's code, in the code that nvcc compiled, and in the CUDA runtime."""
    onnxruntime.SessionOptions().register_custom_ops_library(str(library_path("ihqsp_cuda")))
    report("operator", lambda: Operator("LpProx", {}, "ihqsp_cuda"))
    operator, image = Operator("Framelet", {}, "ihqsp_cuda"), np.zeros((1, 1, 4, 4), np.float32)
    tensors, shape = operator.describe([(image.ctypes.data, image.shape)])
    assert shape == (1, 8, 4, 4)
    library, check = operator.library, operator.check
    launch = operator.handle, tensors, 1, None, None, None
    report("launch", lambda: check(library.ihqsp_op_enqueue(*launch)))
    report("copy", lambda: check(library.ihqsp_transfer(0, None, None, c_int64(0))))


def call_plugins():
    """With no attributes, the other plugins throw as they are made."""
    library, count = ctypes.CDLL(library_path("ihqsp_tensorrt")), c_int32()
    library.getCreators.restype = POINTER(POINTER(POINTER(c_void_p)))
    creators, made = library.getCreators(byref(count)), []
    create = CFUNCTYPE(c_void_p, c_void_p, c_char_p, c_void_p, c_int32)
    for creator in creators[: count.value]:
        if create(creator[0][CREATE_PLUGIN])(creator, b"", None, 0):
            made.append(CFUNCTYPE(c_char_p, c_void_p)(creator[0][GET_PLUGIN_NAME])(creator))
    print("plugins without attributes:", b" ".join(made).decode())


if __name__ == "__main__":
    call_kernels()
    call_plugins()
