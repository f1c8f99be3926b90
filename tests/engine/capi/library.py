"""ihqsp.h, declared a second time for ctypes, so that a change of the ABI fails the tests."""

import ctypes
from ctypes import byref, c_char_p, c_double, c_int32, c_size_t, c_uint64, c_void_p

import numpy as np

OK, BAD_ARGUMENT, BAD_MODEL, BAD_DATA, BACKEND_ERROR, OUT_OF_MEMORY, CANCELLED = range(7)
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


class ScanSettings(ctypes.Structure):
    _fields_ = (
        ("version", c_int32),
        ("method", c_int32),
        *((name, c_double) for name in ("axis_cell", "orbit_row")),
        *((f"source_to_{name}_mm", c_double) for name in ("center", "detector")),
        ("views", c_size_t),
        ("angles_deg", ctypes.POINTER(c_double)),
        *((name, c_double) for name in ("strength", "detail")),
        *((name, c_size_t) for name in ("rows", "first_slice", "slices", "memory_limit_bytes")),
        ("preview_bin", c_size_t),
        ("trusts_line_integrals", c_int32),
    )


class ScanPlan(ctypes.Structure):
    names = "views frame_pixels slices image_size preview_slices preview_size memory_bytes slabs"
    _fields_ = tuple((name, c_size_t) for name in names.split())


class ScanReport(ctypes.Structure):
    _fields_ = (
        *((name, c_size_t) for name in ("used_views", "lost_views", "blank_views", "bad_pixels")),
        *((name, c_double) for name in ("widest_gap_deg", "residual")),
    )


class Failure(Exception):
    """Its arguments are the status and the message."""


class Scan:
    """Its methods raise `Failure`."""

    def __init__(self, library, handle, **changes):
        self.library, self.c, self.scan = library, library.c, c_void_p()
        settings, self.plan, self.report = ScanSettings(), ScanPlan(), ScanReport()
        self.check(self.c.ihqsp_get_scan_settings(handle, 1, byref(settings)))
        if (angles := changes.get("angles_deg")) is not None:
            changes |= {"views": len(angles), "angles_deg": (c_double * len(angles))(*angles)}
        for name, value in changes.items():
            setattr(settings, name, value)
        self.check(self.c.ihqsp_get_scan_plan(handle, byref(settings), byref(self.plan)))
        self.check(self.c.ihqsp_scan_begin(handle, byref(settings), byref(self.scan)))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.c.ihqsp_scan_end(self.scan)

    def check(self, status):
        if status != OK:
            raise Failure(status, self.library.error)

    def _give(self, function, pixels, *before):
        pixels = np.ascontiguousarray(pixels)
        kind = {"uint16": [1], "float32": [2], "bool": []}[pixels.dtype.name]
        address, count = c_void_p(pixels.ctypes.data), c_size_t(pixels.size)
        self.check(function(self.scan, *before, address, *kind, count))

    def set(self, **frames):
        for name, pixels in frames.items():
            self._give(getattr(self.c, f"ihqsp_scan_set_{name}"), pixels)

    def add(self, view, frame, angle_deg=None):
        angle = None if angle_deg is None else byref(c_double(angle_deg))
        self._give(self.c.ihqsp_scan_add_view, frame, c_size_t(view), angle)

    def add_all(self, scan, views=None):
        """From [rows, views, cells] or [views, cells]."""
        for view in range(scan.shape[-2]) if views is None else views:
            self.add(view, scan[..., view, :])
        return self

    def _make(self, function, slices, size, *after):
        self.volume = np.ones((slices, size, size), np.float32)
        address, count = c_void_p(self.volume.ctypes.data), c_size_t(self.volume.size)
        self.check(function(self.scan, address, count, *after))
        return self.volume

    def preview(self):
        sizes = self.plan.preview_slices, self.plan.preview_size
        return self._make(self.c.ihqsp_scan_preview, *sizes)

    def finish(self):
        sizes = self.plan.slices, self.plan.image_size
        return self._make(self.c.ihqsp_scan_finish, *sizes, byref(self.report))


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
