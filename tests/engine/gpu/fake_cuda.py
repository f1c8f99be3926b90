"""Stand-ins for pycuda and cuda-bindings that keep the rules of the real ones.

Work on a stream happens only when it is awaited, every call needs a current context, and a capture
records without running and forbids all but stream work. test_packages.py checks the names
of the driver's functions against NVIDIA's bindings.
"""

import enum
import threading
from types import SimpleNamespace

import numpy as np


class Gpu:
    """The state that the fake packages share, and the faults that a test can switch on."""

    def reset(self):
        self.name = "Fake GPU"
        self.memory = {}
        self.streams = {}
        self.graphs = set()
        self.events = set()
        self.builds = self.graph_launches = self.waits = self.leaks = 0
        self.clock_ms = 0.0
        self.plugins_loaded = False
        self.distort = lambda image: image  # applied by every engine
        self.wrong_builds = set()  # the engines of these build numbers give a flipped image
        self.unreadable_builds = set()
        self.capturable = True
        self.parse_errors = []


gpu = Gpu()
gpu.reset()
_thread = threading.local()


def needs_context():
    assert getattr(_thread, "depth", 0) > 0, "no CUDA context is current in this thread"


def needs_idle_host():
    needs_context()
    assert not any(stream.capture is not None for stream in gpu.streams.values()), "in a capture"


class Context:
    def push(self):
        _thread.depth = getattr(_thread, "depth", 0) + 1

    @staticmethod
    def pop():
        needs_context()
        _thread.depth -= 1


class Device:
    def __init__(self, ordinal):
        assert ordinal == 0

    def retain_primary_context(self):
        return Context()

    def name(self):
        return gpu.name

    def compute_capability(self):
        return 8, 7


class Stream:
    def __init__(self, flags=0):
        needs_idle_host()
        self.queue, self.capture = [], None
        self.handle = 1000 + len(gpu.streams)
        gpu.streams[self.handle] = self

    def _add(self, work):
        needs_context()
        (self.queue if self.capture is None else self.capture).append(work)

    def synchronize(self):
        needs_idle_host()
        gpu.waits += 1
        while self.queue:
            self.queue.pop(0)()


class DeviceAllocation:
    def __init__(self, size):
        needs_idle_host()
        self._memory = gpu.memory
        gpu.memory[id(self)] = np.full(size // 4, np.nan, np.float32)

    def __int__(self):
        return id(self)

    def __del__(self):
        gpu.leaks += getattr(_thread, "depth", 0) == 0
        del self._memory[id(self)]


class _Pinned(np.ndarray):
    pass


def _pagelocked_zeros(shape, dtype):
    needs_idle_host()
    return np.zeros(shape, dtype).view(_Pinned)


def _copy_to_device(target, source, stream):
    assert isinstance(source, _Pinned)
    address = int(target)
    stream._add(lambda: np.copyto(gpu.memory[address], source.ravel()))


def _copy_to_host(target, source, stream):
    assert isinstance(target, _Pinned)
    address = int(source)
    stream._add(lambda: np.copyto(target.ravel(), gpu.memory[address]))


pycuda_driver = SimpleNamespace(
    Device=Device,
    Error=type("Error", (Exception,), {}),
    Stream=Stream,
    get_driver_version=lambda: 13000,
    init=lambda: None,
    mem_alloc=DeviceAllocation,
    memcpy_dtoh_async=_copy_to_host,
    memcpy_htod_async=_copy_to_device,
    pagelocked_zeros=_pagelocked_zeros,
)


class Driver:
    """cuda.bindings.driver: each function returns a status and then its results."""

    CUresult = enum.IntEnum("CUresult", ["CUDA_SUCCESS", "CUDA_ERROR_STREAM_CAPTURE_INVALIDATED"])
    CUstreamCaptureMode = enum.Enum("Mode", ["CU_STREAM_CAPTURE_MODE_THREAD_LOCAL"])

    def _done(self, *results):
        return self.CUresult.CUDA_SUCCESS, *results

    def _track(self, live, handle):
        needs_context()
        live.add(handle)
        return self._done(handle)

    def cuInit(self, flags):
        return self._done()

    def cuDeviceGet(self, ordinal):
        return self._done(Device(ordinal))

    def cuDevicePrimaryCtxRetain(self, device):
        return self._done(device.retain_primary_context())

    def cuCtxPushCurrent(self, context):
        context.push()
        return self._done()

    def cuCtxPopCurrent(self):
        return self._done(Context.pop())

    def cuStreamCreate(self, flags):
        return self._done(Stream(flags).handle)

    def cuStreamSynchronize(self, stream):
        gpu.streams[stream].synchronize()
        return self._done()

    def cuStreamBeginCapture(self, stream, mode):
        needs_idle_host()
        gpu.streams[stream].capture = []
        return self._done()

    def cuStreamEndCapture(self, stream):
        work, gpu.streams[stream].capture = gpu.streams[stream].capture, None
        if not gpu.capturable:
            return self.CUresult.CUDA_ERROR_STREAM_CAPTURE_INVALIDATED, None
        return self._track(gpu.graphs, ("recording", *work))

    def cuGraphInstantiate(self, graph, flags):
        return self._track(gpu.graphs, ("executable", *graph[1:]))

    def cuGraphLaunch(self, graph, stream):
        assert graph in gpu.graphs and graph[0] == "executable"
        gpu.graph_launches += 1
        for work in graph[1:]:
            gpu.streams[stream]._add(work)
        return self._done()

    def cuGraphDestroy(self, graph):
        gpu.graphs.discard(graph)
        return self._done()

    cuGraphExecDestroy = cuGraphDestroy

    def cuEventCreate(self, flags):
        return self._track(gpu.events, type("Event", (), {})())

    def cuEventRecord(self, event, stream):
        def reach():
            event.ms = gpu.clock_ms = gpu.clock_ms + 2

        gpu.streams[stream]._add(reach)
        return self._done()

    def cuEventElapsedTime(self, start, end):
        return self._done(end.ms - start.ms)

    def cuEventDestroy(self, event):
        gpu.events.remove(event)
        return self._done()


driver = Driver()
