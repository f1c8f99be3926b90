"""Search for a geometry under which a sinogram is far more consistent than under the given one."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.consistency import NEGLIGIBLE, Consistency, Misfit, least_between
from ihqsp.runtime.estimate.filters import robust_sigma
from ihqsp.runtime.estimate.nominal import Changes
from ihqsp.runtime.estimate.rays import axis_cell, bin_cells, white_sigma

_PLAUSIBLE, _PLAUSIBLE_IF_TRUNCATED = 0.03, 0.1  # right data stay below this misfit, but for noise
# Each change must leave at most this share of the misfit. A shorter arc has fewer opposite rays
# that can contradict each other, so it must do far better.
_GAIN, _GAIN_OF_SHORTER_ARC, _GAIN_OF_NUDGE = 0.6, 0.15, 0.97
# A half turn has only its seam to go by, and there a wrong arc looks much like a wrong axis.
_CERTAIN, _CERTAIN_IN_HALF_TURN = 0.5, 0.2
_LIKELY_SIGMAS, _CERTAIN_SIGMAS = 5, 10  # of a shift of the axis that leaves only noise
_NARROW_FAN_DEG = 4  # a fan of half of this may pass for a parallel beam
_MOST_UNEXPLAINED = 0.3  # of the change between views
_CHANCE = 7  # in degrees of freedom
_LEAST_SHIFT_CELLS = 0.35
_LEAST_FAN_SCALE = 1.2
_FAN_SCALES = (0.02, 0.1, 0.3, 0.6, 1, 1.6, 2.5, 5, 10, 20)
_ARC_STEP_DEG, _LEAST_OVERLAP_DEG = 12, 10


class BestFit(NamedTuple):
    changes: Changes
    is_certain: bool


class _Trial(NamedTuple):
    changes: Changes
    axis: float  # changed or not
    misfit: Misfit
    consistency: Consistency


class GeometrySearch:
    """Quick where the given geometry is right: only a hint of a better one starts the search."""

    def __init__(self, scanner: Scanner, sinogram: Floats, has_all_views: bool = True) -> None:
        self._has_arc = has_all_views and scanner.angles_deg is None  # that could be another
        self._scanner, self._sinogram, self._axis = scanner, sinogram, axis_cell(scanner)
        self._consistency = Consistency(scanner, sinogram)
        self._trials: list[_Trial] = []

    def find(self) -> BestFit | None:
        if not self._consistency.can_judge_axis(self._axis):
            return None
        misfit = self._consistency.misfit(self._axis)
        given = self._given = _Trial(Changes(), self._axis, misfit, self._consistency)
        if not (self._may_be_full_turn() or self._is_suspect()) or self._is_only_noise():
            return None
        self._trials = [given]
        for changes in self._usual_changes():
            self._try_with_any_axis(changes)
        if self._scanner.beam != "parallel":
            self._try_fan_scales()
        best = self._best()
        is_explained = self._is_plausible if best.consistency.is_full_turn else self._is_noise
        if self._has_arc and not is_explained(best):
            self._try_arcs()
        best = self._best()
        if best is given:
            return self._shift_in_noise()
        left, is_plausible = self._share_left(best), self._is_plausible(best)
        if not is_plausible and left > 0.3:
            return None
        is_slight = abs(best.axis - self._axis) < 1 and self._is_noise(best)
        is_clear = best.consistency.is_full_turn or is_slight
        most_left = _CERTAIN if is_clear else _CERTAIN_IN_HALF_TURN
        return BestFit(best.changes, is_plausible and left < most_left)

    def is_a_scan(self) -> bool:
        """Whether the views change, and under some geometry as those of a turning object do."""
        return self._explaining() is not None

    def is_parallel_beam(self) -> bool:
        """Whether opposite views are mirror images, and a narrow fan would make them less so."""
        if not (trial := self._explaining()) or not trial.consistency.is_full_turn:
            return False
        scanner = trial.consistency.scanner
        source_mm = scanner.detector_cells * scanner.cell_mm / math.radians(_NARROW_FAN_DEG)
        fan = scanner.replace(
            beam="fan-flat",
            source_to_center_mm=source_mm,
            source_to_detector_mm=source_mm,
            pixel_mm=None,
            image_size=2,
        )
        fans = map(trial.consistency.under, (fan, Changes(is_reversed=True).applied_to(fan)))
        return min(one.misfit(trial.axis).varying for one in fans) > 1.1 * trial.misfit.varying

    def _explaining(self) -> _Trial | None:
        if not self._consistency.can_judge:
            return None
        found = self.find()
        trial = self._trial(found.changes if found else Changes())
        if not (trial and self._is_plausible(trial)):
            return None
        change = trial.consistency.change(trial.axis)
        return trial if trial.misfit.varying < _MOST_UNEXPLAINED * change else None

    def _shift_in_noise(self) -> BestFit | None:
        """Noise hides a gain in the misfit's size, but many readings still make it significant."""
        for trial in self._trials[1:]:
            if trial.changes._replace(axis=None) == Changes() and self._is_noise(trial):
                sigmas = trial.consistency.sigmas_better(trial.axis, self._given.misfit)
                if sigmas > _LIKELY_SIGMAS:
                    is_certain = sigmas > _CERTAIN_SIGMAS and trial.consistency.is_full_turn
                    return BestFit(trial.changes, is_certain)
        return None

    def _is_only_noise(self) -> bool:
        """As in a slice of air, which some geometry fits better by chance."""
        binned, places = bin_cells(self._sinogram, 32)
        sigma = max(self._sigma, robust_sigma(np.diff(self._sinogram)) / 2**0.5)
        return bool(binned.std() * (places[1] - places[0]) ** 0.5 < 1.2 * sigma)

    def _may_be_full_turn(self) -> bool:
        if self._consistency.is_full_turn or not self._has_arc:
            return False
        axis = self._consistency.middle_of_change()
        if self._scanner.beam != "parallel" or not (turn := self._trial(Changes(360, axis=axis))):
            return False
        is_mirrored = turn.misfit.varying < 0.5 * turn.consistency.asymmetry(axis)
        return is_mirrored or turn.consistency.is_truncated

    def _is_suspect(self) -> bool:
        given, step = self._given.misfit, self._consistency.step_cells
        if given.total < NEGLIGIBLE:
            return False
        before, after = (self._consistency.misfit(self._axis + one) for one in (-step, step))
        # A squared misfit is a parabola near its least, which gives the gain of a small shift.
        for low, middle, high in np.square([before, given, after]).T:
            fall, bend = abs(low - high) / 2, max(low + high - 2 * middle, 0)
            is_far = fall * step > 0.7 * _LEAST_SHIFT_CELLS * bend
            if is_far and fall**2 > 2 * bend * middle * (1 - _GAIN_OF_NUDGE**2):
                return True
        if self._scanner.beam != "parallel":
            nudged = min(self._varying(Changes(fan_scale=scale)) for scale in (0.7, 1.4))
            if nudged < _GAIN_OF_NUDGE * given.varying:
                return True
        return given.varying > _PLAUSIBLE / 3 and not self._is_noise(self._given)

    def _usual_changes(self) -> Iterator[Changes]:
        scanner, arc_deg = self._scanner, abs(self._scanner.arc_deg)
        arcs: list[Changes] = [Changes()]
        if self._has_arc:
            whole = (180, 360) if scanner.beam == "parallel" else (360,)
            arcs += [Changes(arc_deg=one) for one in whole if one != arc_deg]
            arcs += [
                one._replace(has_end=True) for one in arcs if (one.arc_deg or arc_deg) in whole
            ]
        yield from arcs
        if scanner.beam != "parallel":  # a reversed parallel scan is a perfect mirror image
            yield from (one._replace(is_reversed=True) for one in arcs)

    def _trial(self, changes: Changes) -> _Trial | None:
        try:
            consistency = self._consistency.under(changes.applied_to(self._scanner))
        except InputError:
            return None
        axis = self._axis if changes.axis is None else changes.axis
        is_short = changes.arc_deg not in (None, 180, 360)
        if not consistency.can_judge_axis(axis):
            return None
        if is_short and consistency.overlap_deg < _LEAST_OVERLAP_DEG:
            return None
        return _Trial(changes, axis, consistency.misfit(axis), consistency)

    def _try_with_any_axis(self, changes: Changes) -> None:
        if not (trial := self._trial(changes._replace(axis=None))):
            return
        # One step more or less in the arc hardly moves the axis, which spares a search.
        near = changes.axis or (changes.has_end and self._found_axis(changes))
        reach_cells = max(3, 0.03 * self._scanner.detector_cells)
        axis = trial.consistency.refine(near, reach_cells) if near else trial.consistency.search()
        self._trials.append(trial)
        if abs(axis - self._axis) >= _LEAST_SHIFT_CELLS:
            self._trials += filter(None, [self._trial(changes._replace(axis=axis))])

    def _found_axis(self, changes: Changes) -> float:
        alike = changes._replace(has_end=False)
        found = (one.axis for one in self._trials if one.changes._replace(axis=None) == alike)
        return [self._axis, *found][-1]

    def _varying(self, changes: Changes) -> float:
        trial = self._trial(changes)
        return trial.misfit.varying if trial else math.inf

    def _try_fan_scales(self) -> None:
        def at(log_scale: float) -> Changes:
            return start._replace(fan_scale=math.exp(log_scale))

        leader = min(self._trials, key=lambda one: one.misfit.varying)
        start, logs = leader.changes._replace(has_end=False), np.log(_FAN_SCALES)
        rough = min(logs, key=lambda one: self._varying(at(one)))
        best = least_between(lambda one: self._varying(at(one)), rough - 0.7, rough + 0.7, 0.01)
        # A beam that flickers also fits a narrower fan better, but then little else changes.
        is_flicker = self._consistency.change(self._axis) < 2 * self._given.misfit.varying
        is_flicker &= best < 0 and self._is_plausible(self._given)
        if abs(best) > math.log(_LEAST_FAN_SCALE) and not is_flicker:
            self._try_with_any_axis(at(best)._replace(axis=leader.axis))

    def _try_arcs(self) -> None:
        """Any arc from a half turn up, such as a fan's short scan."""
        moved = min(self._trials, key=lambda one: one.misfit.total).changes.axis
        arcs_deg = np.arange(180 + _ARC_STEP_DEG / 2, 400, _ARC_STEP_DEG)
        for is_reversed in {False, self._scanner.beam != "parallel"}:
            pairs = itertools.product(arcs_deg.tolist(), {None, moved})
            starts = (Changes(arc, is_reversed=is_reversed, axis=axis) for arc, axis in pairs)
            start = min(starts, key=self._varying)
            for _ in range(2):  # the arc and the axis depend on each other
                if trial := self._trial(start := self._with_best_arc(start)):
                    start = start._replace(axis=trial.consistency.nearest_best(trial.axis))
            start = self._with_best_arc(start)
            shorter = start._replace(arc_deg=(start.arc_deg or 0) - _ARC_STEP_DEG / 2)
            if 1.3 * self._varying(start) < self._varying(shorter) < math.inf:  # a real dip
                self._try_with_any_axis(start)

    def _with_best_arc(self, start: Changes) -> Changes:
        def varying(arc_deg: float) -> float:
            return self._varying(start._replace(arc_deg=arc_deg))

        middle = start.arc_deg or 360
        best = least_between(varying, middle - _ARC_STEP_DEG, middle + _ARC_STEP_DEG, 0.2)
        rounded = (float(unit * round(best / unit)) for unit in (10, 5, 1))
        arc_deg = next((one for one in rounded if varying(one) < 1.3 * varying(best)), best)
        return start._replace(arc_deg=round(arc_deg, 1))

    def _best(self) -> _Trial:
        return min(self._trials, key=lambda one: self._share_left(one) / self._needed_gain(one))

    def _needed_gain(self, trial: _Trial) -> float:
        is_shorter = trial.changes.arc_deg not in (None, 360) and self._consistency.is_full_turn
        usual = trial.changes.how_many() - is_shorter
        return _GAIN**usual * _GAIN_OF_SHORTER_ARC**is_shorter

    def _share_left(self, trial: _Trial) -> float:
        """Of the given geometry's misfit above the noise. Stripes count only in the total."""
        before, after = self._excess(self._given), self._excess(trial)
        given, floor, shares = self._given.misfit, self._floor(self._given), [1.0]
        was_full, is_full = self._consistency.is_full_turn, trial.consistency.is_full_turn
        # Far from the axis, a window holds more of what all views share, and so less that varies.
        most_total = 1.2 if is_full or not trial.consistency.is_truncated else _GAIN
        is_comparable = was_full != is_full or trial.misfit.total < most_total * given.total
        if given.varying > floor and is_comparable:
            shares.append(after[1] / before[1])
        hides_stripes = was_full and not is_full
        is_no_worse = trial.misfit.varying < max(1.1 * given.varying, self._floor(trial))
        if given.total > floor and is_no_worse and not hides_stripes:
            shares.append(after[0] / before[0])
        if is_full and not was_full and trial.changes.arc_deg == 360:
            # A half turn fits much, but opposite views are never mirror images by chance.
            asymmetry = trial.consistency.asymmetry(trial.axis)
            if asymmetry > 2 * self._floor(trial):
                shares.append(after[1] / (0.4 * asymmetry))
            elif self._is_plausible(self._given):
                return 1.0  # a square's half turn is also some other object's full turn
        freedom = trial.consistency.degrees_of_freedom(trial.axis)
        by_chance = math.exp(min(_CHANCE / freedom, 10))  # few readings may fit by chance
        return min(min(shares) * by_chance, 1.0)

    def _excess(self, trial: _Trial) -> list[float]:
        """The total and the varying misfit without the noise, whose size is only roughly known."""
        noise = self._noise(trial)
        return [math.sqrt(max(one**2 - noise**2, one**2 / 4)) for one in trial.misfit]

    @cached_property
    def _sigma(self) -> float:
        return white_sigma(self._sinogram)

    def _noise(self, trial: _Trial) -> float:
        return trial.consistency.noise_misfit(trial.axis, self._sigma)

    def _floor(self, trial: _Trial) -> float:
        """A misfit that noise and sampling can give. Real noise is not quite white."""
        return NEGLIGIBLE + 1.7 * self._noise(trial)

    def _is_noise(self, trial: _Trial) -> bool:
        return trial.misfit.varying < self._floor(trial)

    def _is_plausible(self, trial: _Trial) -> bool:
        most = _PLAUSIBLE_IF_TRUNCATED if trial.consistency.is_truncated else _PLAUSIBLE
        return trial.misfit.varying < most + self._floor(trial)
