"""Notes the versions. It runs beside the build, and so brings PyTorch and cuDNN off the disk."""

import platform
import subprocess
from importlib import metadata

from tests.on_gpu import REHEARSED_SIZES
from tests.on_gpu.events import report

PACKAGES = ("torch", "numpy", "onnxruntime", "onnxruntime-gpu", "tensorrt-cu12", "tensorrt-cu13")
DRIVER = "nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"


def main():
    found = {name: one.version for name in PACKAGES for one in metadata.distributions(name=name)}
    report(versions={"python": platform.python_version(), **found})
    try:
        driver = subprocess.run(DRIVER, capture_output=True, text=True).stdout.partition("\n")[0]
    except OSError:
        driver = ""
    report(versions={"driver": driver or "unknown"})

    import torch

    report(versions={"torch": torch.__version__, "cudnn": str(torch.backends.cudnn.version())})
    ones = torch.ones(1, 8, 8, 8, dtype=torch.float16, device="cpu" if REHEARSED_SIZES else "cuda")
    assert torch.conv2d(ones, ones).item() == 512


if __name__ == "__main__":
    main()
