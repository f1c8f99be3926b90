"""What this process runs on, and how much memory it has used."""

import os
import platform
import resource
from importlib import metadata
from pathlib import Path

from ihqsp.engine import native

PACKAGES = (
    *("numpy", "onnx", "onnxruntime", "distributed", "torch"),
    *("onnxruntime-gpu", "tensorrt", "tensorrt-cu12", "tensorrt-cu13", "pycuda", "cuda-bindings"),
)


def software() -> dict[str, str]:
    installed = {
        name: found.version for name in PACKAGES for found in metadata.distributions(name=name)
    }
    return {"ihqsp": native.VERSION, "python": platform.python_version(), **installed}


def hardware() -> dict[str, str | int]:
    description: dict[str, str | int] = {
        "system": platform.platform(),
        "cpu": _kernel_field(Path("/proc/cpuinfo"), "model name") or platform.machine(),
        "cores": native.thread_count(None),
        "instruction_set": native.instruction_set(),
        "memory_mb": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 10**6,
    }
    cards = sorted(Path("/proc/driver/nvidia/gpus").glob("*/information"))
    if cards:
        description["gpu"] = ", ".join(_kernel_field(card, "Model") for card in cards)
    return description


def peak_memory_mb() -> float:
    """The most main memory that this process has held."""
    # Linux's ru_maxrss starts from the peak of whichever process started this one.
    if high_water := _kernel_field(Path("/proc/self/status"), "VmHWM"):
        return int(high_water.split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def _kernel_field(path: Path, name: str) -> str:
    """The value on a `name: value` line, or nothing if the file or the line is missing."""
    try:
        lines = path.read_text(errors="replace").splitlines()
    except OSError:
        return ""
    pairs = (line.partition(":") for line in lines)
    return next((value.strip() for key, _, value in pairs if key.strip() == name), "")
