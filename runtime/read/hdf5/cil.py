"""The NeXus files of the Core Imaging Library, which keep their geometry in attributes."""

import posixpath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.runtime.read import orbit
from ihqsp.runtime.read.arrays import Index, LazyArray, chunks_of
from ihqsp.runtime.read.hdf5.contents import Contents
from ihqsp.runtime.read.named_values import number_in, numbers_in, text_attribute, to_degrees
from ihqsp.runtime.read.scan_file import Request, Roll, ScanFile

_AXES = {"angle": "views", "horizontal": "cells", "vertical": "slices", "channel": "slices"}


def is_cil(dataset: object) -> bool:
    return text_attribute(dataset, "data_type") in ("AcquisitionData", "ImageData")


def describe(scan: ScanFile, name: str, contents: Contents, request: Request) -> None:
    """CIL's lengths have no unit. They are taken as mm, which is what its own readers give."""
    dataset, folder = contents.datasets[name], posixpath.dirname(name)
    if text_attribute(dataset, "data_type") == "ImageData":
        raise InputError(f"{request.path} holds a reconstructed image; give the projections")

    def number(*keys: str) -> float | None:
        return next(
            (number_in(np.asarray(dataset.attrs[k])) for k in keys if k in dataset.attrs), None
        )

    labels = (text_attribute(dataset, f"dim{k}") for k in range(dataset.ndim))
    axes = [_AXES.get(label.rpartition(".")[2].lower(), "") for label in labels]
    if dataset.ndim > 3:
        axes = [axis for axis, length in zip(axes, dataset.shape, strict=True) if length > 1]
    if all(axes) and len({*axes}) == len(axes) and {"views", "cells"} <= {*axes}:
        scan.layout = tuple(axes)
    if scale := number("scale"):  # stored as integers: value × scale + offset
        offset = number("offset") or 0

        def unscaled(index: Index) -> NDArray[Any]:
            return np.asarray((dataset[index] - offset) / scale, np.float32)

        scan.array = LazyArray(unscaled, dataset.shape, np.dtype(np.float32), chunks_of(dataset))

    fields = scan.fields
    for field, value in (
        ("cell_mm", number("pixel_size_h")),
        ("detector_cells", number("num_pixels_h", "pixel_num_h")),
    ):
        if value is not None:
            fields[field] = value
    rows = number("num_pixels_v", "pixel_num_v") or 1
    scan.row_mm = number("pixel_size_v") if rows > 1 else None

    config = posixpath.join(posixpath.dirname(folder), "config")
    stored = contents.at(config, "angles") or contents.at(folder, "rotation_angle")
    if stored is None:
        raise InputError(f"{request.path} is a CIL file with no angles; export it again")
    unit = text_attribute(stored, "angle_unit")
    angles = to_degrees(stored, unit, request.notify)
    start = number_in(np.asarray(stored.attrs.get("initial_angle", 0))) or 0
    angles += np.degrees(start) if "rad" in unit.lower() else start
    if config in contents.groups:
        origin = text_attribute(dataset, "panel_origin")
        _read_positions(scan, angles, origin, rows, contents, config, request)
        return
    # Files from before 2021 state neither the unit of their angles nor their sense.
    fields["angles_deg"] = angles
    scan.assumed.add("direction")
    to_center, past_center = number("dist_source_center"), number("dist_center_detector")
    has_source = "cone" in text_attribute(dataset, "geom_type")
    fields["beam"] = "cone-flat" if has_source else "parallel"
    if has_source and to_center is not None and past_center is not None:
        fields["source_to_center_mm"] = abs(to_center)
        fields["source_to_detector_mm"] = abs(to_center) + abs(past_center)


def _read_positions(
    scan: ScanFile,
    angles: NDArray[np.float64],
    origin: str,
    rows: float,
    contents: Contents,
    config: str,
    request: Request,
) -> None:
    def vector(*names: str, default: Any = None) -> NDArray[np.float64]:
        stored = (numbers_in(contents.at(config, name)) for name in names)
        values = next((one for one in stored if one is not None), default)
        if values is None or np.shape(values) not in ((2,), (3,)) or not np.isfinite(values).all():
            raise InputError(f"{contents.path} lacks a valid {config}/{names[0]}; export it again")
        return np.append(values, 0.0)[:3]

    def level(point: NDArray[np.float64]) -> complex:
        return complex(point[0], point[1])

    fields, axis = scan.fields, vector("rotation_axis/position")
    middle = vector("detector/position") - axis
    along = vector("detector/direction_x", "detector/direction_row")
    up = vector("detector/direction_y", "detector/direction_col", default=(0, 0, 1))
    upright = vector("rotation_axis/direction", default=(0, 0, 1))
    has_source = contents.at(config, "source/position") is not None
    spot = vector("source/position") - axis if has_source else -vector("ray/direction")
    if upright[2]:
        spot, middle, along, up = _with_axis_upright(upright, spot, middle, along, up)
    if not (level(spot) and level(along) and upright[2] and up[2]):
        raise InputError(f"{contents.path} has positions in {config} that describe no CT scan")
    along, up = along * (-1 if "right" in origin else 1), up * (-1 if "top" in origin else 1)

    # Turn the plane until the ray through the axis runs up, as ours does at angle 0.
    turn = -1j * abs(level(spot)) / level(spot)
    step, center, lean = (level(one) * turn for one in (along, middle, up))
    tilts = [step.imag / abs(step), lean.imag / np.linalg.norm(up)]
    tilts += [] if has_source else [spot[2] / np.linalg.norm(spot)]
    if (tilt := np.abs(tilts).max()) > orbit.HARMLESS_TILT_RAD:
        if scan.row_mm and tilt * orbit.longest_side(scan) > 2:  # it moves the edge by a pixel
            steps = along * fields.get("cell_mm", 1), up * scan.row_mm
            at_zero = np.array([spot if has_source else -spot, middle, *steps])
            turns = turn * np.exp(-1j * np.radians(angles) * np.sign(upright[2]))
            plane = np.outer(turns, at_zero @ [1, 1j, 0])
            vectors = np.stack([plane.real, plane.imag, plane.real * 0 + at_zero[:, 2]], 2)
            orbit.state_vectors(scan, vectors, not has_source)
            return
        degrees = float(np.degrees(np.arcsin(tilt)))
        setting = f"a tilt of {degrees:.2g} degrees, of the axis or detector"
        orbit.name_lean(scan, setting, degrees, orbit.longest_side(scan), request.notify)
    rise = spot[2] - middle[2] if has_source else 0
    offset_mm, rise_mm, roll_deg = orbit.on_panel(
        complex(step.real, along[2]), complex(lean.real, up[2]), complex(-center.real, rise)
    )
    orbit.state_roll(scan, Roll(f"a roll of {roll_deg:.3g} degrees", roll_deg), request)
    if abs(offset_mm) > 1e-9:  # a zero is only what CIL starts with
        fields["center_offset_cells"] = offset_mm / (fields.get("cell_mm") or 1)
    # CIL turns the object, so the scanner turns the other way.
    angles = -angles * np.sign(upright[2])
    if step.real < 0:  # cells that run to the left of a fan can only be met by a mirror image
        angles = 180 - angles if has_source else 180 + angles
        scan.left_out += ["the side of the first cell, so each slice is mirrored"] * has_source
    fields["angles_deg"] = angles
    fields["beam"] = "cone-flat" if has_source else "parallel"
    if not has_source:
        return
    fields["source_to_center_mm"] = abs(level(spot))
    to_detector = center + offset_mm * step + rise_mm * lean
    fields["source_to_detector_mm"] = abs(level(spot)) + to_detector.imag
    scan.flips_rows = bool(step.real * up[2] < 0)
    if scan.row_mm:
        scan.orbit_row = (rows - 1) / 2 + rise_mm / scan.row_mm


def _with_axis_upright(
    axis: NDArray[np.float64], *vectors: NDArray[np.float64]
) -> list[NDArray[np.float64]]:
    """After the least turn that lays the axis along z (Rodrigues' formula)."""
    axis = axis * np.sign(axis[2]) / np.linalg.norm(axis)
    hinge = np.cross(axis, [0, 0, 1])
    return [
        one + np.cross(hinge, one) + np.cross(hinge, np.cross(hinge, one)) / (1 + axis[2])
        for one in vectors
    ]
