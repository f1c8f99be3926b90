"""Asks the driver for the first GPU. It does so in a process of its own, as a driver can hang."""

import ctypes
import json
import subprocess
import sys
from typing import NamedTuple

from tests.on_gpu import ROOT

_NO_DEVICE = 100
_CAPABILITY_MAJOR, _CAPABILITY_MINOR = 75, 76  # of CUdevice_attribute


class Card(NamedTuple):
    name: str
    capability: int  # 90 for 9.0


def _ask():
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
    if (status := driver.cuInit(0)) == _NO_DEVICE:
        return None
    device, major, minor = ctypes.c_int(), ctypes.c_int(), ctypes.c_int()
    name = ctypes.create_string_buffer(256)
    if status := (
        status
        or driver.cuDeviceGet(ctypes.byref(device), 0)
        or driver.cuDeviceGetName(name, len(name), device)
        or driver.cuDeviceGetAttribute(ctypes.byref(major), _CAPABILITY_MAJOR, device)
        or driver.cuDeviceGetAttribute(ctypes.byref(minor), _CAPABILITY_MINOR, device)
    ):
        sys.exit(f"CUDA error {status}")
    return Card(name.value.decode(), 10 * major.value + minor.value)


def find_card():
    """The GPU, or None if there is none. It exits if the driver is broken."""
    command = [sys.executable, "-m", "tests.on_gpu.card"]
    try:
        process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)
    except subprocess.TimeoutExpired:
        sys.exit("error: the NVIDIA driver gave no answer in a minute; see `nvidia-smi`")
    if process.returncode:
        sys.exit(f"error: the NVIDIA driver fails ({process.stderr.strip()}); see `nvidia-smi`")
    fields = json.loads(process.stdout.splitlines()[-1])
    return Card(*fields) if fields else None


if __name__ == "__main__":
    print(json.dumps(_ask()))
