"""Estimate a cone beam's turn, axis and roll.

Only in the orbit's plane is a cone beam a 2D scan, so only there do the consistency conditions
hold. The roll comes from the symmetry of a full turn, and so does the axis if that plane is empty.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ihqsp.engine.geometry.extent import orbit_row
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate import roll
from ihqsp.runtime.estimate.axis import Axis
from ihqsp.runtime.estimate.choices import sign_of_slope
from ihqsp.runtime.estimate.geometry import FoundGeometry, Samples, estimate_geometry
from ihqsp.runtime.estimate.nominal import NominalGeometry
from ihqsp.runtime.estimate.rays import angle_gaps_deg, axis_cell, bin_cells, with_angles
from ihqsp.runtime.messages import Message, Notify
from ihqsp.runtime.prepare.outliers import replace_outliers
from ihqsp.runtime.scan.bands import BAND_VALUES, OBJECT_CONTRAST, Band, with_progress
from ihqsp.runtime.scan.geometry import estimate_with_gaps

if TYPE_CHECKING:
    from ihqsp.runtime.scan.frames import Frames

_PLANE_ROWS = 2.5  # to each side of the orbit's plane; their mean stands for it
_PLANE_CONTRAST = 0.1  # of the strongest row
_REPEAT_SHARE = 0.9
_ROLL_ROWS = 9
_MOST_VIEWS = 90  # in the mean frame


class OrbitPlane:
    def __init__(
        self, frames: "Frames", nominal: NominalGeometry, notify: Notify, clock: Clock
    ) -> None:
        self._frames, self._nominal, self._notify, self._clock = frames, nominal, notify, clock
        self._cone, self._found, contrasts = nominal.recorded, nominal.scanner, frames.contrasts
        self._row = orbit_row(self._cone)
        heights = np.abs(np.array(frames.rows) - self._row)
        near = contrasts[heights < _PLANE_ROWS - 1]
        self._is_planar = bool(near.size and near.mean() >= _PLANE_CONTRAST * contrasts.max())
        if not self._is_planar:
            heights[contrasts < OBJECT_CONTRAST * contrasts.max()] = np.inf
            self._row = float(heights.argmin())

    def estimate_geometry(self) -> FoundGeometry:
        nominal, cone, notify = self._nominal, self._cone, self._notify
        nominal.may_repeat, roll_deg = self._may_repeat(), nominal.roll_deg
        said, trial = self._try(roll_deg)
        if nominal.options.corrects("roll"):
            axis = axis_cell(self._found) if self._is_planar else None
            roll_deg = self._signed_roll() or roll.estimate_roll(
                self._symmetry, axis, nominal, notify
            )
        if roll_deg != nominal.roll_deg:
            said, trial = self._try(roll_deg)
        nominal.origins.update(trial.origins | {"roll": nominal.origins["roll"]})
        nominal.is_questioned |= trial.is_questioned
        for message in said:
            notify(message)
        found = self._found
        if not self._is_planar and self._symmetry:
            found = roll.axis_by_symmetry(self._symmetry, found, roll_deg, nominal, notify)
        slope = math.tan(math.radians(roll_deg)) * cone.row_mm / cone.cell_mm
        return FoundGeometry(found, Axis(axis_cell(found), orbit_row(cone), slope), roll_deg)

    def _signed_roll(self) -> float | None:
        """A stated roll with no sign, in a short scan: the axis of outer rows shows its way."""
        nominal, cone, contrasts = self._nominal, self._cone, self._frames.contrasts
        stated, kept = nominal.roll, ~self._frames.is_lost
        if not stated or stated.has_sign or nominal.options.roll == "auto" or self._symmetry:
            return None
        held = np.flatnonzero(contrasts >= OBJECT_CONTRAST * contrasts.max())
        rows = sorted({round(row) for row in np.quantile(held, np.linspace(0.1, 0.9, _ROLL_ROWS))})
        scanner = with_angles(self._found, self._found.view_angles_deg[kept])
        slope = math.tan(math.radians(abs(stated.degrees))) * cone.row_mm / cone.cell_mm
        sinograms = {row: self._sinogram(0, row).values[0, kept] for row in rows}
        if not (sign := sign_of_slope(scanner, sinograms, slope)):
            return None
        nominal.origins["roll"] = "file"
        return sign * abs(stated.degrees)

    def _may_repeat(self) -> bool:
        """Whether the last frame is more like the first than the frames beside them are."""
        if (views := self._cone.views) < 4:
            return False
        first, second, last_but_one, last = (
            bin_cells(self._frames.frame(view % views), 100)[0] for view in (0, 1, -2, -1)
        )
        steps = np.var(second - first), np.var(last - last_but_one)
        return bool(np.var(last - first) < _REPEAT_SHARE * min(steps))

    def _try(self, roll_deg: float) -> tuple[list[Message], NominalGeometry]:
        """Finds the scanner. Returns what that would say, and the origins that it would set."""
        said: list[Message] = []
        trial = replace(self._nominal, origins=dict(self._nominal.origins))
        band, is_lost = self._sinogram(roll_deg, self._row), self._frames.is_lost
        if self._is_planar:
            found = estimate_with_gaps({0: band}, is_lost, trial, said.append, self._clock)
        else:
            if trial.options.center == "auto" and self._symmetry:  # which is exact
                trial.options = replace(trial.options, center=None)
            samples = Samples({0: band.values[0]}, is_lost, is_planar=False)
            found = estimate_geometry(samples, trial, said.append, self._clock)
        self._found = found.scanner
        return said, trial

    @cached_property
    def _symmetry(self) -> roll.Symmetry | None:
        """From views that are spread evenly, each with its share of the turn."""
        angles_deg, views = self._found.view_angles_deg, np.flatnonzero(~self._frames.is_lost)
        if not roll.shows_symmetry(self._cone, angles_deg[views]):
            return None
        views = views[np.argsort(angles_deg[views] % 360)][:: -(-len(views) // _MOST_VIEWS)]
        gaps = angle_gaps_deg(angles_deg[views])
        shares = ((gaps + np.roll(gaps, 1)) / 720).astype(np.float32)
        frames = map(
            self._frames.frame, with_progress(views.tolist(), "average frames", self._clock)
        )
        mean = sum(share * frame for share, frame in zip(shares, frames, strict=True))
        return roll.Symmetry(np.asarray(mean), self._cone)

    def _sinogram(self, roll_deg: float, row: float) -> Band:
        """The mean of the rows about one line across the axis."""
        cone, is_lost = self._cone, self._frames.is_lost
        row_count, view_count, cells = cone.sinogram_shape
        slope = math.tan(math.radians(roll_deg)) * cone.cell_mm / cone.row_mm
        line = row - slope * (np.arange(cells) - axis_cell(self._found))
        distances = np.abs(np.arange(row_count)[:, None] - line.clip(0, row_count - 1))
        weights = np.maximum(_PLANE_ROWS - distances, 0).astype(np.float32)
        first, last = np.flatnonzero(weights.any(1))[[0, -1]]
        rows, weights = range(first, last + 1), weights[first : last + 1] / weights.sum(0)
        sinogram = np.empty((view_count, cells), np.float32)
        is_missing = np.zeros(sinogram.shape, bool)
        step = max(BAND_VALUES // weights.size, 1)
        for start in with_progress(
            range(0, view_count, step), "read the orbit's plane", self._clock
        ):
            band = self._frames.band(rows, views := slice(start, start + step))
            sinogram[views] = np.einsum("rvc,rc->vc", band.values, weights)
            if band.is_missing.any():
                is_missing[views] = np.einsum("rvc,rc->vc", band.is_missing, weights) > 0.5
        if self._nominal.options.corrects("outliers"):
            measured = sinogram[~is_lost]
            replace_outliers(measured, cone.view_angles_deg[~is_lost])
            sinogram[~is_lost] = measured
        return Band(range(1), range(1), sinogram[None], is_missing[None])
