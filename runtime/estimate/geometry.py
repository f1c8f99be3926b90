"""Take from the fit what nothing states of the geometry, and question what is stated."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import rows_per_slice
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.estimate.axis import Axis, follow_axis
from ihqsp.runtime.estimate.coarse import BLUR_BINS
from ihqsp.runtime.estimate.fit import Fitter
from ihqsp.runtime.estimate.misfit import HOPELESS, Fit
from ihqsp.runtime.estimate.nominal import NominalGeometry
from ihqsp.runtime.estimate.rays import turned_back, with_axis
from ihqsp.runtime.estimate.sample import Sample
from ihqsp.runtime.estimate.unknowns import (
    LEAST_ROWS,
    Values,
    pixels_per_unit,
    unknowns_of,
    whole_turns,
)
from ihqsp.runtime.estimate.views import last_view_repeats
from ihqsp.runtime.messages import Notify, note, warning
from ihqsp.runtime.options import MOST_LEAN_DEG
from ihqsp.runtime.read.origins import is_stated

AXIS, ROW = "center_offset_cells", "center_offset_rows"
_QUESTIONED_PIXELS = 0.75  # a stated value may be off by this
_SURE_PIXELS = 2  # the data decide a value if they would show a change that moves so many
_ROUGH = 0.8  # of `Fit.bluntness`
_LEAST_OVERLAP_BINS = 4 * BLUR_BINS
_AS_GOOD = 1.02  # of the misfit
_STILL = 0.6  # of `Fit.share_of_change`, for an object that looks alike from all sides
_NAMES = {  # in `Origins`, and in words
    "axis": (AXIS, "the axis"),
    "stretch": ("arc_deg", "the arc"),
    "fan": ("direction", "the direction"),
}
_SIGNED = {"feed_mm_per_turn": "feed", "heights_mm": "travel along the axis", "tilt_deg": "tilt"}
_CLEARLY = 0.8  # of a misfit
_NO_AXIS = (
    "--center auto cannot find the axis: it needs an object with some contrast, at least 12 views, "
    "and angles that cover half a turn. Give the cell in place of auto"
)


class FoundGeometry(NamedTuple):
    scanner: Scanner  # of all the recorded views
    axis: Axis
    roll_deg: float
    fit: Fit | None  # the best one, whatever was taken from it


def settle_geometry(
    samples: Mapping[int, Sample], nominal: NominalGeometry, notify: Notify, clock: Clock
) -> FoundGeometry:
    """From a cone beam's one sample, or from a stack's slices that hold the object, by row."""
    middle = sorted(samples)[len(samples) // 2]
    sample, is_auto = samples[middle], nominal.options.center == "auto"
    given, fit = Values.of(sample.scanner, nominal.roll_deg), None
    if sample.can_fit:
        try:
            sample = _with_signs(sample, given, nominal, notify)
            fit = _best_fit(sample, given, is_auto, partial(clock.progress, "fit the geometry"))
        except InputError:  # no coarse grid that holds the field of view clears such sources
            if sample.scanner.is_circular:
                raise
            text = "this orbit is too close to be tested beforehand; only the image's residual is"
            notify(note("geometry-untested", text))
    if is_auto and (fit is None or fit.bluntness > HOPELESS):
        raise InputError(_NO_AXIS)
    if nominal.options.roll == "auto" and not (fit and "roll_deg" in fit.precision):
        raise InputError(
            f"--roll auto needs 12 views and {LEAST_ROWS} rows, and an orbit that is not given as "
            "vectors; give the degrees instead"
        )
    verdict = _Verdict(sample.scanner, given, fit, nominal, notify)
    if not sample.is_empty:
        verdict.name_guesses()
    axis = Axis(verdict.best.axis)
    if fit:
        axis = follow_axis(samples, middle, fit, notify, clock)
        verdict.take_turn()
        axis = verdict.take_axis(axis, sorted(samples))
        verdict.take_row()
    verdict.take_roll()
    verdict.question()
    scanner, used = verdict.scanner, verdict.used
    if used.roll_deg:
        slope = math.tan(math.radians(used.roll_deg)) * scanner.row_mm / scanner.cell_mm
        axis = Axis(used.axis, used.row, slope)
    return FoundGeometry(scanner, axis, used.roll_deg, fit)


def _with_signs(sample: Sample, given: Values, nominal: NominalGeometry, notify: Notify) -> Sample:
    """Of the travel and of the tilt, which few files state, and which are easy to get wrong."""

    def misfit(one: Sample) -> float:
        turns = (given, given._replace(fan=-1.0))[: 1 + (one.scanner.beam != "parallel")]
        fitters = (Fitter(one, turn, ["axis"], ["axis"]).nearest(turn) for turn in turns)
        return min(fit.misfit for fit in fitters)

    for name, noun in _SIGNED.items():
        if not np.any(value := getattr(sample.scanner, name) or 0):
            continue
        other = replace(sample, scanner=sample.scanner.replace(**{name: np.negative(value)}))
        own, rival = misfit(sample), misfit(other)
        misfits = f"from {own:.1%} to {rival:.1%}"
        is_known = is_stated(nominal.origins, name)
        is_known |= name == "heights_mm" and is_stated(nominal.origins, "feed_mm_per_turn")
        if is_known and rival < _CLEARLY * own:
            text = f"the {noun} looks reversed: negate {name}. That lowers the misfit {misfits}"
            nominal.question(notify, warning("geometry-contradicted", text))
        elif not is_known and min(own, rival) < _CLEARLY * max(own, rival):
            sample, nominal.origins[name] = other if rival < own else sample, "data"
        elif not is_known:
            text = f"neither the file nor the data show the sign of the {noun}; state {name}"
            notify(warning("orbit-sign-unknown", text))
    return sample


def _best_fit(
    sample: Sample, given: Values, finds_axis: bool, progress: Callable[[float], object]
) -> Fit:
    scanner, settings = sample.scanner, (unknowns_of(sample.scanner), ["axis"] * finds_axis)
    fit = Fitter(sample, given, *settings).fit(progress)
    arc_deg = abs(scanner.arc_deg) * fit.values.stretch
    if (
        arc_deg in whole_turns(scanner)
        and scanner.angles_deg is None
        and scanner.is_circular
        and last_view_repeats(sample, fit.values.axis if arc_deg == 180 else None)
    ):
        stretch = fit.values.stretch * scanner.views / (scanner.views - 1)
        if arc_deg == 360:  # which leaves the other values as they are
            return replace(
                fit, solution=fit.solution._replace(values=fit.values._replace(stretch=stretch))
            )
        ended = Fitter(sample, given._replace(stretch=stretch), ["axis"], settings[1]).fit(progress)
        return ended if ended.misfit < _AS_GOOD * fit.misfit else fit
    return fit


class _Verdict:
    """`used` and `scanner` begin as they are given, and end with all that is taken."""

    def __init__(
        self,
        scanner: Scanner,
        given: Values,
        fit: Fit | None,
        nominal: NominalGeometry,
        notify: Notify,
    ) -> None:
        self.scanner, self.used, self.best = scanner, given, fit.values if fit else given
        self._fit, self._nominal, self._notify = fit, nominal, notify
        self._origins = nominal.origins
        self._pixels, self._fixes = pixels_per_unit(scanner), list[str]()

    def name_guesses(self) -> None:
        precision = dict(self._fit.precision) if self._fit else {}
        if self._fit:
            precision["axis"] = max(precision["axis"], self._fit.noise_in_cells)
        if self._fit and (self._fit.share_of_change > _STILL or "stretch" not in precision):
            precision = precision | {"stretch": 0, "fan": 0}  # they do not matter, or are settled
        guessed = [
            words
            for name, (origin, words) in _NAMES.items()
            if self._origins[origin] == "default"
            and getattr(self.best, name) == getattr(self.used, name)
            and precision.get(name, math.inf) * getattr(self._pixels, name) > _SURE_PIXELS
            and (name != "fan" or precision.get(name, math.inf) > 2)
        ]
        if guessed:
            text = f"nothing states {' or '.join(guessed)}, and the data cannot decide, so"
            self._notify(note("geometry-guessed", f"{text} the default is a guess"))

    def take_turn(self) -> None:
        scanner, best = self.scanner, self.best
        arc_deg = abs(scanner.arc_deg) * best.stretch
        short_deg = arc_deg * (scanner.views - 1) / scanner.views
        has_end = any(math.isclose(short_deg, turn) for turn in whole_turns(scanner))
        arc_deg = math.copysign(round(short_deg if has_end else arc_deg, 2), scanner.arc_deg)
        if best.stretch != 1 and scanner.angles_deg is None and arc_deg == scanner.arc_deg:
            self._take(stretch=best.stretch)
        elif self._is_open("stretch", "arc_deg"):
            is_rough = bool(self._fit and self._fit.bluntness > _ROUGH / 4 and abs(arc_deg) < 180)
            text = (
                f"nothing states the arc, and the data show {'about ' * is_rough}{abs(arc_deg):g}"
            )
            self._notify(note("arc-found", f"{text} degrees{'; state it' * is_rough}", is_rough))
            scanner = scanner.replace(arc_deg=arc_deg)
        elif self._is_far("stretch"):
            self._fixes.append(self._nominal.for_arc(abs(arc_deg), best.stretch))
        if best.fan < 0 and is_stated(self._origins, "direction"):
            self._fixes.append(self._nominal.for_direction())
        elif best.fan < 0:
            text = "nothing states the direction of rotation, and the data show the reverse one"
            self._notify(note("direction-found", text))
            self._take("direction", fan=-1.0)
            start = {} if scanner.angles_deg else {"start_deg": scanner.start_deg}
            scanner = turned_back(scanner).replace(**start)
        if abs(best.fan) != 1:
            self._fixes.append(self._nominal.for_fan(abs(best.fan)))
        if has_end and best.stretch == self.used.stretch != 1:
            angles_deg = scanner.start_deg + np.linspace(0, scanner.arc_deg, scanner.views)
            scanner = scanner.replace(angles_deg=angles_deg)
        self.scanner = scanner

    def take_axis(self, found: Axis, rows: list[int]) -> Axis:
        nominal, given = self._nominal, Axis(self.used.axis)
        is_auto = nominal.options.center == "auto"
        if not is_auto and (found == given or is_stated(self._origins, AXIS)):
            row = max(rows, key=lambda row: abs(found.at(row) - given.cell))
            if self._is_far("axis"):
                self._fixes.append(nominal.for_axis(self.best.axis))
            elif found.cells_per_row and abs(found.at(row) - given.cell) > _QUESTIONED_PIXELS:
                tilt = warning("axis-tilted", nominal.for_tilt(row, found.at(row)))
                nominal.question(self._notify, tilt)
            return given
        self._name_rough_axis(found.cell)
        found = found._replace(cell=round(found.cell, 2))
        self._take(AXIS, axis=found.cell)
        self.scanner = with_axis(self.scanner, found.cell)
        offset = f"{AXIS} = {self.scanner.center_offset_cells:.2f}"
        text = f"the axis of rotation is at cell {found.cell:.2f} ({offset})"
        if found.cells_per_row and nominal.options.corrects("axis-tilt"):
            first, last = (f"{found.at(row):.2f} in slice {row}" for row in (rows[0], rows[-1]))
            text += f". It is tilted, from {first} to {last}, so each slice is shifted onto it"
        self._notify(note("axis-found", text))
        return found if nominal.options.corrects("axis-tilt") else Axis(found.cell)

    def take_row(self) -> None:
        scanner, rise = self.scanner, round(self.best.row - self.used.row, 1)
        offset = scanner.center_offset_rows + rise
        text = f"the orbit's plane meets row {self.used.row + rise:.1f}"
        if self._is_open("row", ROW):
            self._notify(note("orbit-row-found", f"{text} ({ROW} = {offset:.1f})"))
            self.scanner = scanner.replace(center_offset_rows=offset)
            if not is_stated(self._origins, "center_offset_slices"):  # the grid stays on the rows
                slices = scanner.center_offset_slices + rise / rows_per_slice(scanner)
                self.scanner = self.scanner.replace(center_offset_slices=slices)
                self._origins["center_offset_slices"] = "data"
        elif self._is_far("row"):
            change = rise * self._nominal.options.bin  # as a scanner file counts
            self._fixes.append(f"{text} and not {self.used.row:.1f}: add {change:.1f} to {ROW}")

    def take_roll(self) -> None:
        nominal, roll_deg = self._nominal, round(self.best.roll_deg, 2) + 0.0
        unsigned = nominal.roll if nominal.roll and not nominal.roll.has_sign else None
        if not nominal.options.corrects("roll"):
            return
        if abs(roll_deg) > MOST_LEAN_DEG + 0.1:
            text = (
                f"the detector looks rolled by over {MOST_LEAN_DEG:g} degrees, which is not "
                "supported. Turn the frames so that the axis of rotation is upright"
            )
            nominal.question(self._notify, warning("roll-too-large", text))
        elif self._is_open("roll_deg", "roll", nominal.options.roll == "auto"):
            self._take(roll_deg=roll_deg)
            signed = math.copysign(unsigned.degrees, roll_deg) if unsigned else math.inf
            if abs(signed - roll_deg) * self._pixels.roll_deg < _QUESTIONED_PIXELS:
                self.used, self._origins["roll"] = self.used._replace(roll_deg=signed), "file"
            else:
                text = f"the detector is rolled by {roll_deg:.2f} degrees, so the frames are"
                self._notify(note("roll-found", f"{text} turned back"))
        elif self._is_far("roll_deg"):
            fix = "pass --roll auto" if nominal.options.roll is None else "give auto as the roll"
            text = f"the detector looks rolled by {roll_deg:.2f} degrees"
            self._fixes.append(f"{text} and not {self.used.roll_deg:g}: {fix}")
        elif unsigned and abs(unsigned.degrees) * self._pixels.roll_deg > 1:
            text = (
                f"the file states {unsigned.setting}, but neither its format nor the data show "
                f"which way, so it is not undone. Try --roll {abs(unsigned.degrees):.4g} and "
                f"--roll={-abs(unsigned.degrees):.4g}"
            )
            self._notify(warning("roll-sign-unknown", text))

    def question(self) -> None:
        if self._fit and self._fixes:
            misfits = f"{self._fit.misfit_at(self.used):.1%} to {self._fit.misfit:.1%}"
            text = f"{'. Also, '.join(self._fixes)}. That lowers the misfit from {misfits}"
            is_roll = len(self._fixes) == 1 and self._is_far("roll_deg")
            message = warning("roll-contradicted", text) if is_roll else None
            self._nominal.question(self._notify, message or warning("geometry-contradicted", text))

    def _name_rough_axis(self, cell: float) -> None:
        assert self._fit
        overlap = 2 * min(cell + 0.5, self.scanner.detector_cells - 0.5 - cell)
        is_narrow = overlap < _LEAST_OVERLAP_BINS * self._fit.coarse.cells.width
        if is_narrow or self._fit.bluntness > _ROUGH:
            cause = f"opposite views overlap by only {overlap:.0f} cells, so " * is_narrow
            doubt = "these data locate the axis only roughly; compare the images from cells near it"
            self._notify(warning("axis-rough", cause + doubt))

    def _is_open(self, name: str, origin: str, is_asked: bool = False) -> bool:
        """Whether the fit changed this value, and nothing states it. It is then taken."""
        found = getattr(self.best, name)
        if found == getattr(self.used, name) or (is_stated(self._origins, origin) and not is_asked):
            return False
        self._take(origin, **{name: found})
        return True

    def _is_far(self, name: str) -> bool:
        change = getattr(self.best, name) - getattr(self.used, name)
        return bool(abs(change) * getattr(self._pixels, name) > _QUESTIONED_PIXELS)

    def _take(self, origin: str | None = None, **values: float) -> None:
        self.used = self.used._replace(**values)
        if origin:
            self._origins[origin] = "data"
