"""ihqsp.h, declared a second time for ctypes, so that a change of the ABI fails the tests."""

import ctypes
from ctypes import byref, c_char_p, c_double, c_int32, c_size_t, c_uint64, c_void_p

import numpy as np

OK, BAD_ARGUMENT, BAD_MODEL, BAD_DATA, BACKEND_ERROR = range(5)
CPU, CUDA, TENSORRT = range(3)


class Options(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("version", "backend", "threads", "device")),
        ("onnxruntime_path", c_char_p),
    )


class ConeShapes(ctypes.Structure):
    getter = "ihqsp_get_cone_shapes"
    _fields_ = (("rows", c_size_t), ("slices", c_size_t), ("slice_mm", c_double))


class Shapes(ctypes.Structure):
    getter = "ihqsp_get_shapes"
    _fields_ = (
        *((name, c_size_t) for name in ("views", "cells", "image_size")),
        ("pixel_mm", c_double),
    )


class Plan(ctypes.Structure):
    getter = "ihqsp_get_plan"
    _fields_ = (("slices_per_run", c_size_t), ("replays_graph", c_int32))


class Timings(ctypes.Structure):
    getter = "ihqsp_get_timings"
    _fields_ = (
        *((name, c_double) for name in ("open_s", "last_call_s", "slowest_call_s", "all_calls_s")),
        *((name, c_uint64) for name in ("calls", "slices")),
    )


class Library:
    def __init__(self, folder):
        self.c = ctypes.CDLL(str(folder / "libihqsp.so"))
        self.c.ihqsp_last_error.restype = self.c.ihqsp_version.restype = c_char_p
        self.c.ihqsp_reconstruct.argtypes = c_void_p, c_void_p, c_size_t, c_void_p, c_size_t

    @property
    def error(self):
        return self.c.ihqsp_last_error().decode(errors="replace")

    def open(self, model, **fields):
        handle, options = c_void_p(1), Options(**{"version": 1, "threads": 1} | fields)
        status = self.c.ihqsp_open(bytes(model), byref(options), byref(handle))
        assert (status == OK) == bool(handle)
        return status, handle

    def read(self, handle, kind):
        result = kind()
        assert getattr(self.c, kind.getter)(handle, byref(result)) == OK
        return result

    def reconstruct(self, handle, sinograms, images=None):
        if images is None:
            size = self.read(handle, Shapes).image_size
            slices = self.read(handle, ConeShapes).slices or len(sinograms)
            images = np.ones((slices, size, size), np.float32)
        buffers = sinograms.ctypes.data, sinograms.size, images.ctypes.data, images.size
        return self.c.ihqsp_reconstruct(handle, *buffers), images
