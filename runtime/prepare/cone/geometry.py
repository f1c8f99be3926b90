"""Settle a cone beam's turn, axis and roll.

Only in the orbit's plane is a cone beam a 2D scan, so only there do the consistency conditions
hold. The roll comes from the symmetry of a full turn, and so does the axis if that plane is empty.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import orbit_row
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.advice import Advice
from ihqsp.runtime.estimate.changes import Changes
from ihqsp.runtime.estimate.rays import axis_cell, bin_cells, is_full_turn, with_axis
from ihqsp.runtime.estimate.settle import Evidence, settle_geometry
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.options import MOST_LEAN_DEG
from ihqsp.runtime.prepare.cone.frames import Frames
from ihqsp.runtime.prepare.cone.roll import Symmetry, moved_pixels
from ihqsp.runtime.prepare.cone.survey import Survey
from ihqsp.runtime.prepare.line_integrals import LineIntegrals
from ihqsp.runtime.prepare.outliers import replace_outliers
from ihqsp.runtime.prepare.repairs import Repairs
from ihqsp.runtime.prepare.settle_with_gaps import settle_with_gaps
from ihqsp.runtime.read.origins import is_stated

_AXIS = "center_offset_cells"
_PLANE_ROWS = 2.5  # to each side of the orbit's plane; their mean stands for it
_PLANE_CONTRAST, _OBJECT_CONTRAST = 0.1, 0.25  # of the strongest row
_BAND_VALUES = 4_000_000
_LEAST_VIEWS, _LEAST_CELLS, _LEAST_ROWS = 12, 32, 8
_LEAST_MOVE_PIXELS = 0.4
_LEAST_QUESTIONED_PIXELS = 0.75
# A change must leave at most this share of the asymmetry, and less unless it was asked for.
_GAIN_IF_ASKED, _GAIN = 0.9, 0.7
_PLAUSIBLE = 0.35
_REPEAT_SHARE = 0.9


class Settled(NamedTuple):
    in_plane: Scanner
    roll_deg: float


class _OffPlane(Evidence):
    """Rows that contradict themselves in any geometry, so that they can question none."""

    def search(self, scanner: Scanner, row: int) -> None:
        return None


def settle_cone(frames: Frames, survey: Survey, advice: Advice, notify: Notify) -> Settled:
    """Enters what it takes from the data in the origins that `advice` holds."""
    return _Search(frames, survey, advice, notify).settle()


def _may_repeat(frames: Frames) -> bool:
    """Whether the last frame is more like the first than the frames beside them are."""
    if frames.views < 4:
        return False
    first, second, last_but_one, last = (
        bin_cells(frames.line_integrals(view % frames.views), 100)[0] for view in (0, 1, -2, -1)
    )
    steps = np.var(second - first), np.var(last - last_but_one)
    return bool(np.var(last - first) < _REPEAT_SHARE * min(steps))


class _Search:
    def __init__(self, frames: Frames, survey: Survey, advice: Advice, notify: Notify) -> None:
        self._frames, self._survey, self._advice, self._notify = frames, survey, advice, notify
        self._cone, self._stated = frames.recording.scanner, frames.recording.roll
        contrasts = survey.contrasts * ~frames.is_dead.all(1)
        self._row = orbit_row(self._cone)
        heights = np.abs(np.arange(frames.rows) - self._row)
        near = contrasts[heights < _PLANE_ROWS - 1]
        self._is_planar = bool(near.size) and near.mean() >= _PLANE_CONTRAST * contrasts.max()
        if not self._is_planar:
            heights[contrasts < _OBJECT_CONTRAST * contrasts.max()] = np.inf
            self._row = float(heights.argmin())
        self._found = advice.scanner
        advice.may_repeat = _may_repeat(frames)

    def settle(self) -> Settled:
        options, stated = self._advice.options, self._stated
        roll_deg = stated.degrees if stated and stated.has_sign else 0.0
        self._found, said, trial = self._in_plane(roll_deg, self._advice)
        wants_roll = options.roll == "auto" or (options.center == "auto" and options.roll is None)
        found_deg = self._roll(roll_deg, wants_roll)
        if found_deg != roll_deg:
            self._found, said, trial = self._in_plane(found_deg, self._advice)
        self._advice.origins.update(trial.origins | {"roll": self._advice.origins["roll"]})
        self._advice.is_given |= trial.is_given
        for message in said:
            self._notify(message)
        if not self._is_planar and self._symmetry:
            self._axis_by_symmetry(self._symmetry, found_deg)
        return Settled(self._found, found_deg)

    @cached_property
    def _symmetry(self) -> Symmetry | None:
        angles_deg, frames = self._found.view_angles_deg, self._frames
        measured = angles_deg[~self._survey.is_lost]
        if len(measured) < _LEAST_VIEWS or frames.cells < _LEAST_CELLS or frames.rows < _LEAST_ROWS:
            return None
        if not is_full_turn(measured):
            return None
        return Symmetry(frames, self._cone.replace(angles_deg=angles_deg), self._survey.is_lost)

    def _in_plane(self, roll_deg: float, advice: Advice) -> tuple[Scanner, list[str], Advice]:
        """A trial, with what it would say and the origins that it would set."""
        said: list[str] = []
        trial = replace(advice, origins=dict(advice.origins))
        found, is_lost = self._sinogram(roll_deg), self._survey.is_lost
        if self._is_planar:
            return settle_with_gaps({0: found}, is_lost, trial, said.append).scanner, said, trial
        evidence = _OffPlane({0: found.sinogram}, is_lost)
        if trial.options.center == "auto" and self._symmetry:  # which is exact
            trial.options = replace(trial.options, center=None)
        return settle_geometry(evidence, trial, said.append).scanner, said, trial

    def _sinogram(self, roll_deg: float) -> LineIntegrals:
        """The mean of the rows about one line across the axis."""
        frames, cone, is_lost = self._frames, self._cone, self._survey.is_lost
        slope = math.tan(math.radians(roll_deg)) * cone.cell_mm / cone.row_mm
        line = self._row - slope * (np.arange(frames.cells) - axis_cell(self._found))
        distances = np.abs(np.arange(frames.rows)[:, None] - line.clip(0, frames.rows - 1))
        weights = np.maximum(_PLANE_ROWS - distances, 0).astype(np.float32)
        first, last = np.flatnonzero(weights.any(1))[[0, -1]]
        rows, weights = range(first, last + 1), weights[first : last + 1] / weights.sum(0)
        sinogram = np.empty((frames.views, frames.cells), np.float32)
        is_missing = np.zeros(sinogram.shape, bool)
        step = max(_BAND_VALUES // weights.size, 1)
        for views in (slice(start, start + step) for start in range(0, frames.views, step)):
            band = frames.band(rows, views)
            sinogram[views] = np.einsum("rvc,rc->vc", band.values, weights)
            if band.is_gap is not None:
                is_missing[views] = np.einsum("rvc,rc->vc", band.is_gap, weights) > 0.5
        if not self._advice.options.no_repair:
            measured = sinogram[~is_lost]
            replace_outliers(measured, cone.view_angles_deg[~is_lost])
            sinogram[~is_lost] = measured
        return LineIntegrals(sinogram, is_lost, [], Repairs(), is_missing)

    def _roll(self, given_deg: float, is_asked: bool) -> float:
        """The roll to use."""
        symmetry, stated, origins = self._symmetry, self._stated, self._advice.origins
        if symmetry is None:
            return self._unchecked_roll(given_deg, is_asked)
        axis = axis_cell(self._found) if self._is_planar else symmetry.search_axis(given_deg)
        given = symmetry.fit(axis, given_deg, finds_roll=False)
        best = symmetry.fit(given.axis, given_deg, finds_roll=True)
        moved = moved_pixels(self._cone, best.roll_deg - given_deg)
        gain = _GAIN_IF_ASKED if is_asked or (stated and not stated.has_sign) else _GAIN
        if moved < _LEAST_MOVE_PIXELS or best.misfit > min(gain * given.misfit, _PLAUSIBLE):
            return self._unchecked_roll(given_deg, False)
        roll_deg = round(best.roll_deg, 3)
        if abs(roll_deg) > MOST_LEAN_DEG + 0.1:
            self._warn(
                f"the detector looks rolled by {roll_deg:.1f} degrees, and over {MOST_LEAN_DEG:g} "
                "is not supported. Turn the frames so that the axis of rotation is upright"
            )
        elif stated and not stated.has_sign and not is_asked:
            signed = math.copysign(stated.degrees, roll_deg)
            is_same = moved_pixels(self._cone, signed - roll_deg) < _LEAST_QUESTIONED_PIXELS
            origins["roll"] = "file" if is_same else "data"
            return signed if is_same else roll_deg
        elif is_asked or not (is_stated(origins, "roll") or is_stated(origins, _AXIS)):
            origins["roll"] = "data"
            self._notify(
                f"the detector is rolled by {roll_deg:.2f} degrees, so the frames are turned back"
            )
            return roll_deg
        elif moved >= _LEAST_QUESTIONED_PIXELS:
            self._warn(self._advice.for_roll(roll_deg, given_deg))
        return given_deg

    def _unchecked_roll(self, given_deg: float, is_asked: bool) -> float:
        stated, needs = self._stated, f"a full turn, {_LEAST_VIEWS} views and {_LEAST_ROWS} rows"
        if self._advice.options.roll == "auto" and is_asked:
            raise InputError(f"--roll auto needs {needs}; give the degrees in place of auto")
        if stated and not stated.has_sign and moved_pixels(self._cone, stated.degrees) > 1:
            self._notify(
                f"warning: the file states {stated.setting}, but neither its format nor the data "
                f"show which way, so it is not undone. Try --roll {abs(stated.degrees):.4g} and "
                f"--roll={-abs(stated.degrees):.4g}"
            )
        elif is_asked and not stated and self._frames.rows >= _LEAST_ROWS:
            self._notify(f"to find the detector's roll takes {needs}; give any with --roll")
        return given_deg

    def _axis_by_symmetry(self, symmetry: Symmetry, roll_deg: float) -> None:
        given, advice = axis_cell(self._found), self._advice
        best = symmetry.fit(symmetry.search_axis(roll_deg), roll_deg, finds_roll=False)
        shift, is_auto = abs(best.axis - given), advice.options.center == "auto"
        is_better = best.misfit < min(_GAIN * symmetry.misfit(given, roll_deg), _PLAUSIBLE)
        if is_auto and best.misfit > 2 * _PLAUSIBLE:
            raise InputError(
                "--center auto cannot find the axis: the orbit's plane is empty, and the other "
                "rows have too little contrast. Give the cell in place of auto"
            )
        is_free = not is_stated(advice.origins, _AXIS)
        if is_auto or (is_better and is_free and shift > _LEAST_MOVE_PIXELS):
            self._found, advice.origins[_AXIS] = with_axis(self._found, round(best.axis, 2)), "data"
            offset = f"center_offset_cells = {self._found.center_offset_cells:.2f}"
            self._notify(f"the axis of rotation is at cell {best.axis:.2f} ({offset})")
        elif is_better and shift > _LEAST_QUESTIONED_PIXELS:
            self._warn(advice.for_changes(Changes(axis=best.axis)))

    def _warn(self, warning: str) -> None:
        self._advice.is_given = True
        self._notify(f"warning: {warning}")
