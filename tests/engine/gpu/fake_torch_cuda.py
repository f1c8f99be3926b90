"""`torch.cuda` with the CPU as its device.

A graph keeps the calls that it recorded, with their very tensors, and nothing of the Python around
them. As on a GPU, recording computes nothing, and may neither wait nor read from the host.
"""

import contextlib
import inspect
import itertools
from types import SimpleNamespace

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from ihqsp.engine.torch_kernels import CpuKernel

NAME = "Pretend GPU"
FORBIDDEN = ("item", "_local_scalar_dense", "is_nonzero", "nonzero", "lift_fresh")
STEP_MS = 2
state = SimpleNamespace()


def reset():
    vars(state).update(recording=None, replays=0, eager_kernels=0, waits=0, fault=None)
    state.clock, state.convolved = itertools.count(), set()


def _perform(function, *arguments, **keywords):
    """Run a call, or add it to the graph that is being recorded."""
    if not state.recording:
        return function(*arguments, **keywords)
    if function is torch.ops.aten.copy_.default:
        result = arguments[0]
    else:
        result = function(*arguments, **keywords)  # for its shape
        given = (one for one in arguments if isinstance(one, torch.Tensor))
        if any(result.untyped_storage() is one.untyped_storage() for one in given):
            return result  # a view launches nothing
        result.zero_()
    state.recording.calls.append(lambda: result.copy_(function(*arguments, **keywords)))
    return result


class _Recording(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        name = function.overloadpacket.__name__
        if name in FORBIDDEN or state.fault == "refused":
            raise RuntimeError(f"{name} is not permitted when the stream is capturing")
        if name == "_convolution":
            state.convolved.add(arguments[0].dtype)
        return _perform(function, *arguments, **keywords or {})


class Graph:
    def __init__(self):
        self.calls = []

    def pool(self):
        return (0, id(self))

    def replay(self):
        state.replays += 1
        for call in self.calls * (state.fault != "stale"):
            call()


@contextlib.contextmanager
def graph(cuda_graph, *_, **__):
    state.recording = cuda_graph
    try:
        with _Recording():
            yield
    finally:
        state.recording = None


class Event:
    def __init__(self, enable_timing=False, external=False):
        assert enable_timing
        self._is_external, self.time_ms = external, None

    def record(self):
        if not state.recording:
            self.time_ms = STEP_MS * next(state.clock)
        elif self._is_external:
            state.recording.calls.append(self.record)

    def elapsed_time(self, end):
        return end.time_ms - self.time_ms


class Stream:
    def __init__(self, device):
        pass

    def synchronize(self):
        assert not state.recording
        state.waits += 1


def kernel_on(device, name, attributes, threads):
    kernel = CpuKernel(name, attributes, threads)

    def launch(*tensors):
        if state.fault == "full":
            raise torch.OutOfMemoryError("CUDA out of memory")
        state.eager_kernels += not state.recording
        with _disable_current_modes():
            return _perform(kernel, *tensors)

    return launch


def _with_signature_of(real, fake):
    """So that a call which PyTorch would not take fails here too."""
    signature = inspect.signature(real)

    def call(*arguments, **keywords):
        signature.bind(*arguments, **keywords)
        return fake(*arguments, **keywords)

    return call


def install(monkeypatch):
    from ihqsp.engine.backends import gpu_base, torch_program
    from ihqsp.engine.backends import torch as backend

    reset()
    fakes = {"CUDAGraph": Graph, "graph": graph, "Event": Event, "Stream": Stream}
    fakes |= {"device": contextlib.nullcontext, "stream": contextlib.nullcontext}
    for name, fake in fakes.items():
        monkeypatch.setattr(torch.cuda, name, _with_signature_of(getattr(torch.cuda, name), fake))
    empty = torch.empty
    monkeypatch.setattr(torch, "empty", lambda *a, pin_memory=False, **k: empty(*a, **k))
    monkeypatch.setattr(backend, "GPU", torch.device("cpu"))
    monkeypatch.setattr(backend, "torch_has_gpu", lambda: True)
    monkeypatch.setattr(torch_program, "kernel_on", kernel_on)
    monkeypatch.setattr(gpu_base, "gpu_name", lambda: NAME)
    return state
