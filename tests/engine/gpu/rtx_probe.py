"""Runs our own engine builder on TensorRT-RTX, which builds without a GPU but has no plugins.

Usage: rtx_probe.py build MODEL...  |  rtx_probe.py parse MODEL  |  rtx_probe.py names
"""

import os
import resource
import sys

import onnx
import tensorrt_rtx_bindings as trt

sys.modules["tensorrt"] = trt

from ihqsp.engine.backends import tensorrt_build  # noqa: E402
from ihqsp.engine.native import library_path  # noqa: E402
from tests.engine.gpu import fake_tensorrt  # noqa: E402


def build(*models):
    for path in models:
        print("built", len(tensorrt_build.build_plan(onnx.load(path))))


def parse(path):
    """This aborts when it adds the plugin to the network; the log shows how far the parser got."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    trt.get_plugin_registry().load_library(str(library_path("ihqsp_tensorrt")))
    tensorrt_build.logger().min_severity = trt.ILogger.Severity.INFO
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the log must be on stderr
    build(path)


def names():
    for name, fake in vars(fake_tensorrt.tensorrt).items():
        real = getattr(trt, name)
        for member in getattr(fake, "__members__", None) or getattr(fake, "__dict__", ()):
            if not member.startswith("_"):
                getattr(real, member)
                print(f"{name}.{member}")


if __name__ == "__main__":
    {"build": build, "parse": parse, "names": names}[sys.argv[1]](*sys.argv[2:])
