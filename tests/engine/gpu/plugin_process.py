"""Talks to shim/run_plugin.cpp, which runs a plugin's own code on the shim or on a GPU."""

import math
import subprocess

import numpy as np

FLOAT32, INT32 = 1, 5  # nvinfer1::PluginFieldType


class RefusedError(Exception):
    """A plugin returned a failure. The message is the name of its method."""


def parser_fields(attributes):
    """Attributes as the arrays that TensorRT's ONNX parser makes of them."""
    return {
        name: np.array(value, np.int32 if isinstance(value, int) else np.float32).ravel()
        for name, value in attributes.items()
        if not isinstance(value, bytes)
    }


def request(name, attributes, *inputs, reverse_blocks=False):
    fields = parser_fields(attributes)
    parts = [f"{name} {len(fields)} {len(inputs)} {reverse_blocks:d}\n".encode()]
    for key, values in fields.items():
        kind = INT32 if values.dtype == np.int32 else FLOAT32
        parts += [f"{key} {kind} {values.size}\n".encode(), values.tobytes()]
    for array in inputs:
        parts += [b"%d %d %d %d\n" % array.shape, array.astype(np.float32).tobytes()]
    return b"".join(parts)


def read_answer(file, log):
    """The output, and how many tables were allocated. `log()` gives the program's messages."""
    status, _, detail = file.readline().decode().strip().partition(" ")
    if status == "refused":
        raise RefusedError(detail)
    assert status == "ok", log()
    allocations, *shape = map(int, detail.split())
    return np.frombuffer(file.read(4 * math.prod(shape)), np.float32).reshape(shape), allocations


class PluginProcess:
    def __init__(self, program, log):
        self._log = log
        self.table_allocations = None  # of the last call
        with log.open("w") as errors:
            self._process = subprocess.Popen(
                [program], stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors
            )

    def __call__(self, name, attributes, *inputs, reverse_blocks=False):
        self._process.stdin.write(request(name, attributes, *inputs, reverse_blocks=reverse_blocks))
        self._process.stdin.flush()
        output, self.table_allocations = read_answer(self._process.stdout, self.log)
        assert "Sanitizer" not in self.log(), self.log()
        return output

    def log(self):
        return self._log.read_text()

    def close(self):
        self._process.communicate()
        assert self._process.returncode == 0, self.log()  # leaks are reported at exit
