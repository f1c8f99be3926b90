"""What ASTRA, TIGRE, RTK, LEAP and the Helsinki data state beyond distances, pitch and angles.

All turn the same way as we do, relative to the order of their cells.
"""

import math

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.astra import detector_turn_rad, fields_from_astra
from ihqsp.engine.kernels import Doubles
from ihqsp.runtime.options import MOST_LEAN_DEG
from ihqsp.runtime.read import orbit
from ihqsp.runtime.read.arrays import PROJECTION_ORDER, SINOGRAM_ORDER, Layout
from ihqsp.runtime.read.named_values import NamedValues
from ihqsp.runtime.read.scan_file import Request, Roll, ScanFile

KIND = "beam(type)?|p?geom(etry)?(type)?|type|mode"


def is_astra(settings: NamedValues) -> bool:
    return bool(settings.find("detector(col)?count"))


def read_astra(scan: ScanFile, settings: NamedValues, is_matlab: bool, request: Request) -> None:
    if not is_astra(settings):
        return
    cells, rows = settings.number("detector(col)?count"), settings.number("detectorrowcount")
    vectors = settings.numbers("vectors")
    if vectors is not None and vectors.ndim == 2:
        is_parallel, is_3d = scan.fields.get("beam") == "parallel", vectors.shape[1] == 12
        is_free = is_3d and _leaves_level_circle(vectors, is_parallel, request)
        kind = "parallel_vec" if is_parallel else "fanflat_vec"
        level = vectors[:, [0, 1, 3, 4, 6, 7]] if is_3d else vectors
        try:
            if not is_free:
                geometry = {"type": kind, "DetectorCount": cells or 0, "Vectors": level}
                scan.fields |= fields_from_astra(geometry, None, most_moved_cells=math.inf)
                _name_turn(scan, 0 if is_parallel else detector_turn_rad(level), cells or 0)
                del scan.fields["detector_cells"]
            if is_3d and not is_free:
                _read_astra_panel(scan, vectors, rows or 1, request)
        except InputError as error:
            if not (is_free := is_3d):
                scan.problems["beam"] = f"its ASTRA vectors cannot be used: {error}"
        if is_free:
            orbit.state_vectors(scan, vectors, is_parallel)
    _state_size(scan, cells, rows, SINOGRAM_ORDER[::-1] if is_matlab else SINOGRAM_ORDER)


def _name_turn(scan: ScanFile, turn_rad: float, cells: float) -> None:
    if turn_rad:
        fields = scan.fields
        offset_cells = math.tan(turn_rad) * fields["source_to_detector_mm"] / fields["cell_mm"]
        orbit.name_sideways_axis(scan, offset_cells, cells)


def _leaves_level_circle(vectors: Doubles, is_parallel: bool, request: Request) -> bool:
    spot, middle, cell, row = vectors.reshape(-1, 4, 3).transpose(1, 0, 2)
    row_mm = float(np.linalg.norm(row[0]))
    if not (np.isfinite(vectors).all() and row_mm and cell.any(1).all() and spot.any(1).all()):
        raise InputError(f"the ASTRA vectors in {request.path} hold NaN, or steps of no length")
    if any(np.ptp(one[:, 2]) > 1e-3 * row_mm for one in (middle, *[spot] * (not is_parallel))):
        return True
    beams = [np.cross(cell, row), *[spot] * is_parallel]
    rise = max((np.abs(one[:, 2]) / np.linalg.norm(one, axis=1).clip(1e-30)).max() for one in beams)
    return bool(rise > orbit.HARMLESS_TILT_RAD)


def _read_astra_panel(scan: ScanFile, vectors: Doubles, rows: float, request: Request) -> None:
    """The fields so far are those of the vectors' level parts."""
    fields, (spot, middle, cell, row) = scan.fields, vectors[0].reshape(4, 3)
    if np.ptp(vectors[:, [8, 11]], axis=0).max() > 1e-3 * fields["cell_mm"] or not row[2]:
        raise InputError("the detector's roll changes between views, or its rows lie level")
    steps = (
        complex(fields["cell_mm"], cell[2]),
        complex(row[:2] @ cell[:2] / fields["cell_mm"], row[2]),
    )
    rise_mm = (0 if fields["beam"] == "parallel" else spot[2]) - middle[2]
    point = complex(fields["center_offset_cells"] * fields["cell_mm"], rise_mm)
    offset_cells, offset_rows, roll_deg = orbit.on_panel(*steps, point)
    fields |= {"cell_mm": abs(steps[0]), "center_offset_cells": round(offset_cells, 6)}
    scan.row_mm, scan.orbit_row = abs(steps[1]), (rows - 1) / 2 + offset_rows
    scan.flips_rows = bool(row[2] < 0)
    state_panel(scan)
    orbit.state_roll(scan, Roll(f"a roll of {roll_deg:.3g} degrees", roll_deg), request)


def read_tigre(scan: ScanFile, settings: NamedValues, is_matlab: bool, request: Request) -> None:
    """Its pairs are [cells, rows] in MATLAB, and [rows, cells] in Python."""
    counts, pitches = settings.numbers("ndetector"), settings.numbers("ddetector")
    if counts is None or pitches is None or not counts.shape == pitches.shape == (2,):
        return
    shape = scan.array.shape
    if len(shape) == 3 and (shape[1::-1] == tuple(counts)) != (shape[1:] == tuple(counts)):
        is_matlab = shape[1::-1] == tuple(counts)  # wherever the file was saved
    order = slice(None, None, 1 if is_matlab else -1)
    (cells, rows), (cell_mm, row_mm) = counts[order], pitches[order]
    if not (np.isfinite([*counts, *pitches]).all() and pitches.min() > 0):
        scan.problems["cell_mm"] = f"its nDetector is {counts}, and its dDetector {pitches}"
        return
    scan.fields["cell_mm"], scan.row_mm = cell_mm, row_mm
    settings.take("sdetector")
    state_panel(scan)
    roll_rad = _read_tigre_turns(scan, settings, row_mm / scan.magnification, is_matlab, request)
    offsets, shift = settings.numbers("offdetector"), settings.numbers("cor")
    pairs = np.zeros((1, 2)) if offsets is None else np.atleast_2d(offsets)
    pairs = pairs if pairs.shape[-1] == 2 else pairs.T
    if (
        pairs.shape[1:] != (2,)
        or np.ptp(pairs, axis=0).any()
        or np.ptp(0 if shift is None else shift)
    ):
        scan.problems["center_offset_cells"] = "its offDetector or COR differs between views"
    else:
        along_mm, up_mm = pairs[0][order]
        along_mm += 0 if shift is None else shift.flat[0] * scan.magnification
        on_panel = complex(along_mm, up_mm) * np.exp(-1j * roll_rad)
        along_mm, up_mm = on_panel.real, on_panel.imag
        if along_mm:  # a zero is only what TIGRE starts with
            scan.fields["center_offset_cells"] = -along_mm / cell_mm
        scan.orbit_row = (rows - 1) / 2 - up_mm / row_mm
    _state_size(scan, cells, rows, ("slices", "cells", "views") if is_matlab else PROJECTION_ORDER)


def _read_tigre_turns(
    scan: ScanFile, settings: NamedValues, row_mm: float, is_matlab: bool, request: Request
) -> float:
    """Returns the roll in radians. Each of these has three numbers, perhaps for each view."""

    def triples(name: str) -> Doubles:
        values = settings.numbers(name)
        if values is None or values.ndim > 2 or 3 not in values.shape:
            return np.zeros((1, 3))
        return np.atleast_2d(values if values.shape[-1] == 3 else values.T)

    *level, heights_mm = triples("offorigin").T[:: 1 if is_matlab else -1]
    is_helix = orbit.state_heights(scan, -heights_mm, row_mm)
    if any(orbit.is_travel(places, row_mm) for places in level):
        scan.problems["heights_mm"] = (
            "its offOrigin travels across the axis, which needs view_vectors"
        )
    scan.left_out += ["offOrigin"] * bool(np.any(level) or (heights_mm.any() and not is_helix))
    turns = triples("rotdetector")
    tilt_deg = math.degrees(max(np.abs(turns[:, 1:]).max(), np.ptp(turns[:, 0])))
    setting = f"a rotDetector of {tilt_deg:.3g} degrees"
    if tilt_deg > MOST_LEAN_DEG:
        scan.problems["tilt_deg"] = f"it states {setting}, which needs view_vectors"
    orbit.name_lean(scan, setting, tilt_deg, orbit.longest_side(scan), request.notify)
    roll_deg = math.degrees(turns[:, 0].mean())
    orbit.state_roll(scan, Roll(f"a rotDetector of {roll_deg:.3g} degrees", roll_deg), request)
    return math.radians(roll_deg)


def read_rtk(scan: ScanFile, settings: NamedValues, request: Request) -> None:
    """It has no other beam than a cone, and keeps a value for each view."""
    if settings.find("gantryangles?.*|sourcetoisocent(er|re)distances?"):
        state_panel(scan)
    if degrees := settings.degrees("inplaneangles?"):
        orbit.state_roll(scan, Roll(f"InPlaneAngle={degrees:g}", degrees, False), request)


def read_leap(scan: ScanFile, settings: NamedValues, request: Request) -> None:
    if (cell := settings.number("centercol")) is None:
        return
    fields, tau_mm = scan.fields, settings.number("tau") or 0
    scan.axis_cell = cell + tau_mm * scan.magnification / fields.get("cell_mm", 1)
    scan.orbit_row = settings.number("centerrow")
    if abs(tau_mm) > orbit.HARMLESS_TILT_RAD * fields.get("source_to_center_mm", math.inf):
        scan.left_out.append("the tilt of the detector that tau implies")
    if degrees := settings.degrees("tiltangle"):  # its name for the roll
        orbit.state_roll(scan, Roll(f"tiltAngle={degrees:g}", degrees, False), request)
    if pitch := settings.number("helicalpitch"):  # in mm a radian
        fields["feed_mm_per_turn"] = 2 * math.pi * pitch
        scan.assumed.add("feed_mm_per_turn")
    if "fan" not in settings.text(KIND):
        state_panel(scan)
    _state_size(scan, settings.number("numcols"), settings.number("numrows"), PROJECTION_ORDER)


def read_helsinki(scan: ScanFile, settings: NamedValues) -> None:
    """These files also keep the counts from before binning, so one that differs is no fault."""
    for pattern in ("numdetectorspost", "projectioncols", "numdetectors|detectorcells"):
        if (cells := settings.number(pattern)) in scan.array.shape:
            _state_size(
                scan, cells, settings.number("projectionrows"), ("cells", "views", "slices")
            )
            return


def state_panel(scan: ScanFile, needs_source: bool = True) -> None:
    """A detector with rows makes a cone beam of a fan."""
    beam = scan.fields.get("beam", "fan-flat")
    if "source_to_center_mm" in scan.fields or not needs_source:
        scan.fields["beam"] = beam.replace("fan", "cone")


def _state_size(scan: ScanFile, cells: float | None, rows: float | None, custom: Layout) -> None:
    """A detector is often square, and then only the toolkit's custom tells its axes apart."""
    if cells is None:
        return
    if cells not in scan.array.shape:
        scan.problems["cell_mm"] = f"it states {cells:g} cells, but its data have no such axis"
        return
    scan.fields["detector_cells"] = int(cells)
    views = len(scan.fields.get("view_vectors", scan.fields.get("angles_deg", ())))
    lengths = {"slices": rows, "views": views, "cells": cells}
    if scan.array.shape == tuple(lengths[axis] for axis in custom):
        scan.layout = custom
