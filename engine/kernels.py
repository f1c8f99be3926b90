"""The native operators of engine/core/ops.hpp, on NumPy arrays. Calls release the GIL."""

import ctypes
import weakref
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.native import load_kernels
from ihqsp.engine.scanner import Scanner
from ihqsp.engine.stopping import run_stoppably, slices_traced

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Attributes = Mapping[str, int | float | tuple[float, ...]]

BEAMS = ("fan-flat", "fan-curved", "parallel")
WINDOWS = ("ramp", "hann")
CONE_OPERATORS = {
    "Project": "ConeProject",
    "Backproject": "ConeBackproject",
    "Fbp": "Fdk",
    "CgSolve": "ConeCgSolve",
}
# By family of orbits, and by the name of the same operator in 2D.
VOLUME_OPERATORS = {"Cone": CONE_OPERATORS} | {
    family: {job: family + name.removeprefix("Cone") for job, name in CONE_OPERATORS.items()}
    for family in ("Helix", "Orbit")
}
VOLUME_JOBS = {name: job for one in VOLUME_OPERATORS.values() for job, name in one.items()}
ORBIT_ATTRIBUTES = ("heights_mm", "view_vectors", "orbit_axis")
FULL_SPEED_SLICES = 8  # the kernels gain nothing from larger batches


class _Attribute(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("values", ctypes.c_void_p), ("count", ctypes.c_int64))


class _Tensor(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("shape", ctypes.c_int64 * 4))


def geometry_attributes(scanner: Scanner) -> Attributes:
    """A scanner as the attributes of an operator."""
    attributes: Attributes = {
        "beam": BEAMS.index(scanner.beam.replace("cone", "fan")),
        "detector_cells": scanner.detector_cells,
        "image_size": scanner.image_size,
        "source_to_center_mm": float(scanner.source_to_center_mm or 0),
        "source_to_detector_mm": float(scanner.source_to_detector_mm or 0),
        "cell_mm": float(scanner.cell_mm),
        "pixel_mm": float(scanner.pixel_mm),
        "center_offset_cells": float(scanner.center_offset_cells),
        # Attributes are float32, which is most exact near zero.
        "angles_deg": tuple(((scanner.view_angles_deg + 180) % 360 - 180).tolist()),
    }
    if not scanner.is_cone:
        return attributes
    return {
        **attributes,
        "detector_rows": scanner.detector_rows,
        "image_slices": scanner.image_slices,
        "row_mm": float(scanner.row_mm),
        "center_offset_rows": float(scanner.center_offset_rows),
        "slice_mm": float(scanner.slice_mm),
        "center_offset_slices": float(scanner.center_offset_slices),
        **_orbit_attributes(scanner),
    }


def _orbit_attributes(scanner: Scanner) -> Attributes:
    if scanner.is_circular:
        return {}
    from ihqsp.engine.geometry.orbit import orbit_of

    orbit = orbit_of(scanner)
    arrays = {
        "Cone": {},
        "Helix": {"heights_mm": orbit.heights_mm},
        "Orbit": {"view_vectors": orbit.vectors, "orbit_axis": orbit.axis},
    }
    return {name: tuple(one.ravel().tolist()) for name, one in arrays[orbit.family].items()}


def operator_for(attributes: Attributes, job: str) -> str:
    """As `operator_name`, from the attributes of a geometry."""
    if "image_slices" not in attributes:
        return job
    family = "Helix" if "heights_mm" in attributes else "Cone"
    return VOLUME_OPERATORS["Orbit" if "view_vectors" in attributes else family][job]


def operator_name(scanner: Scanner, name: str) -> str:
    """The operator that does the job of Project, Backproject, Fbp or CgSolve for this beam."""
    if scanner.is_circular:
        return CONE_OPERATORS[name] if scanner.is_cone else name
    from ihqsp.engine.geometry.orbit import orbit_of

    return VOLUME_OPERATORS[orbit_of(scanner).family][name]


class Operator:
    """One operator with its attributes. It takes and returns arrays of rank 4."""

    def __init__(self, name: str, attributes: Attributes, library: str = "ihqsp_ops") -> None:
        self.library, self._attributes = load_kernels(library), attributes
        values = {key: np.array(value, np.float32) for key, value in attributes.items()}
        entries = (_Attribute * len(values))(
            *(_Attribute(key.encode(), one.ctypes.data, one.size) for key, one in values.items())
        )
        self.handle = ctypes.c_void_p(
            self.library.ihqsp_op_create(name.encode(), entries, len(entries))
        )
        self.check(not self.handle)
        weakref.finalize(self, self.library.ihqsp_op_destroy, self.handle).atexit = False

    def check(self, failed: int) -> None:
        if failed:
            message = self.library.ihqsp_kernel_error().decode(errors="replace")
            raise MemoryError(message) if "bad_alloc" in message else InputError(message)

    def describe(
        self, inputs: Sequence[tuple[int, Sequence[int]]]
    ) -> tuple[ctypes.Array[_Tensor], tuple[int, ...]]:
        """Check inputs, given as (address, shape); return their ABI form and the output shape."""
        if any(len(shape) != 4 for _, shape in inputs):
            raise InputError(f"operators take arrays of rank 4, got {[s for _, s in inputs]}")
        tensors = (_Tensor * len(inputs))(*(_Tensor(data, tuple(shape)) for data, shape in inputs))
        shape = (ctypes.c_int64 * 4)()
        self.check(self.library.ihqsp_op_output_shape(self.handle, tensors, len(tensors), shape))
        return tensors, tuple(shape)

    def __call__(self, *inputs: NDArray[np.floating], threads: int = 1) -> Floats:
        arrays = [np.require(array, np.float32, ["C", "A"]) for array in inputs]
        tensors, shape = self.describe([(array.ctypes.data, array.shape) for array in arrays])
        output = np.empty(shape, np.float32)
        call = self.handle, tensors, len(tensors), ctypes.c_void_p(output.ctypes.data), threads
        slices = slices_traced(self._attributes, len(output))
        run_stoppably(lambda: self.check(self.library.ihqsp_op_run(*call)), slices)
        return output
