"""What ASTRA, TIGRE, LEAP and the Helsinki data sets state beyond distances, pitch and angles.

All four turn the same way as we do, relative to the order of their cells.
"""

import math

import numpy as np

from ihqsp.engine.astra_geometry import fields_from_astra
from ihqsp.engine.errors import InputError
from ihqsp.runtime.read.named_values import NamedValues
from ihqsp.runtime.read.source import PROJECTION_ORDER, SINOGRAM_ORDER, Layout, Source

_HARMLESS_TILT_RAD = 0.002


def is_astra(settings: NamedValues) -> bool:
    return bool(settings.find("detector(col)?count"))


def read_astra(source: Source, settings: NamedValues, is_matlab: bool) -> None:
    if not is_astra(settings):
        return
    cells, rows = settings.number("detector(col)?count"), settings.number("detectorrowcount")
    vectors = settings.numbers("vectors")
    if vectors is not None and vectors.ndim == 2:
        is_parallel = source.scanner_fields.get("beam") == "parallel"
        try:
            if vectors.shape[1] == 12:
                source.row_mm, rise_mm = abs(vectors[0, 11]), vectors[0, 2] - vectors[0, 5]
                drift = np.ptp(vectors[:, [2, 5]], axis=0).max(), np.abs(vectors[:, 8:11]).max()
                if not max(drift) < 1e-3 * source.row_mm:
                    raise InputError("the orbit is not a circle, or the detector is tilted")
                source.orbit_row = ((rows or 1) - 1) / 2 + rise_mm / vectors[0, 11]
                vectors = vectors[:, [0, 1, 3, 4, 6, 7]]
            kind = "parallel_vec" if is_parallel else "fanflat_vec"
            geometry = {"type": kind, "DetectorCount": cells, "Vectors": vectors}
            source.scanner_fields |= fields_from_astra(geometry, None)
            del source.scanner_fields["detector_cells"]
        except InputError as error:
            source.problems["beam"] = f"its ASTRA vectors cannot be used: {error}"
    _state_size(source, cells, rows, SINOGRAM_ORDER[::-1] if is_matlab else SINOGRAM_ORDER)


def read_tigre(source: Source, settings: NamedValues, is_matlab: bool) -> None:
    """Its pairs are [cells, rows] in MATLAB, and [rows, cells] in Python."""
    counts, pitches = settings.numbers("ndetector"), settings.numbers("ddetector")
    if counts is None or pitches is None or not counts.shape == pitches.shape == (2,):
        return
    shape = source.array.shape
    if len(shape) == 3 and (shape[1::-1] == tuple(counts)) != (shape[1:] == tuple(counts)):
        is_matlab = shape[1::-1] == tuple(counts)  # wherever the file was saved
    order = slice(None, None, 1 if is_matlab else -1)
    (cells, rows), (cell_mm, row_mm) = counts[order], pitches[order]
    if not (np.isfinite([*counts, *pitches]).all() and pitches.min() > 0):
        source.problems["cell_mm"] = f"its nDetector is {counts}, and its dDetector {pitches}"
        return
    source.scanner_fields["cell_mm"], source.row_mm = cell_mm, row_mm
    settings.take("sdetector")
    offsets, shift = settings.numbers("offdetector"), settings.numbers("cor")
    pairs = np.zeros((1, 2)) if offsets is None else np.atleast_2d(offsets)
    pairs = pairs if pairs.shape[-1] == 2 else pairs.T
    if pairs.shape[-1] != 2 or np.ptp(pairs, axis=0).any() or np.ptp(0 if shift is None else shift):
        source.problems["center_offset_cells"] = "its offDetector or COR differs between views"
    else:
        along_mm, up_mm = pairs[0][order]
        along_mm += 0 if shift is None else shift.flat[0] * _magnification(source)
        if along_mm:  # a zero is only what TIGRE starts with
            source.scanner_fields["center_offset_cells"] = -along_mm / cell_mm
        source.orbit_row = (rows - 1) / 2 - up_mm / row_mm
    _state_size(
        source, cells, rows, ("slices", "cells", "views") if is_matlab else PROJECTION_ORDER
    )


def read_leap(source: Source, settings: NamedValues) -> None:
    if (cell := settings.number("centercol")) is None:
        return
    fields, tau_mm = source.scanner_fields, settings.number("tau") or 0
    source.axis_cell = cell + tau_mm * _magnification(source) / fields.get("cell_mm", 1)
    source.orbit_row = settings.number("centerrow")
    if abs(tau_mm) > _HARMLESS_TILT_RAD * fields.get("source_to_center_mm", math.inf):
        source.left_out.append("the tilt of the detector that tau implies")
    if settings.number("helicalpitch"):
        source.problems["beam"] = "it is a helical scan, which is not supported"
    _state_size(source, settings.number("numcols"), settings.number("numrows"), PROJECTION_ORDER)


def read_helsinki(source: Source, settings: NamedValues) -> None:
    """These files also keep the counts from before binning, so one that differs is no fault."""
    for pattern in ("numdetectorspost", "projectioncols", "numdetectors|detectorcells"):
        if (cells := settings.number(pattern)) in source.array.shape:
            _state_size(
                source, cells, settings.number("projectionrows"), ("cells", "views", "slices")
            )
            return


def _magnification(source: Source) -> float:
    fields = source.scanner_fields
    to_center, to_detector = fields.get("source_to_center_mm"), fields.get("source_to_detector_mm")
    return to_detector / to_center if to_center and to_detector else 1.0


def _state_size(source: Source, cells: float | None, rows: float | None, custom: Layout) -> None:
    """A detector is often square, and then only the toolkit's custom tells its axes apart."""
    if cells is None:
        return
    if cells not in source.array.shape:
        source.problems["cell_mm"] = f"it states {cells:g} cells, but its data have no such axis"
        return
    source.scanner_fields["detector_cells"] = int(cells)
    views = len(source.scanner_fields.get("angles_deg", ()))
    lengths = {"slices": rows, "views": views, "cells": cells}
    if source.array.shape == tuple(lengths[axis] for axis in custom):
        source.layout = custom
