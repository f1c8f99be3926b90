"""The geometry that leaves the least misfit, with as few changes as that takes.

From the given values, the method of Gauss and Newton finds the nearest dip. A change is kept only
if it removes more than noise, or another fault, could. Only a poor fit starts a wider search.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ihqsp.engine.kernels import Doubles
from ihqsp.runtime.estimate.coarse import BLUR_BINS, Coarse, Solution, energy
from ihqsp.runtime.estimate.misfit import BLUNTEST, EXACT, GAIN, ITERATIONS, Fit, shared_with_next
from ihqsp.runtime.estimate.sample import Sample, fine_sizes
from ihqsp.runtime.estimate.unknowns import (
    BEST,
    Values,
    arc_of,
    choices,
    pixels_per_unit,
    possible,
    whole_turns,
)

_CHANGE_ITERATIONS, _SEARCH_ITERATIONS = 6, 8
_ROUGH_SIZES = 48, 8, 40  # the cells, rows and views of the wider search
_SEARCH_ARCS_DEG = np.arange(100, 430, 20)
_MOST_STEPS = 8
_NUDGE, _LONGEST_STEP, _SETTLED_STEP = 0.15, 1.5, 0.005  # in pixels of the coarse image
_ASKED_PRICE = 0.01
_SIGMAS = 5.5  # by which a change must stand out from noise
_OTHER_FAULTS = 0.5  # the share of what stays unexplained that any change might remove


class Fitter:
    """Changes the named values. Those that are `asked` for are changed however little it gains."""

    def __init__(
        self, sample: Sample, given: Values, names: Sequence[str], asked: Collection[str] = ()
    ) -> None:
        self._sample, self._given, self._names, self._asked = sample, given, names, asked
        self._scanner, self._pixels = sample.scanner, pixels_per_unit(sample.scanner)
        self._fine, self._iterations = Coarse(sample, *fine_sizes(sample.scanner)), ITERATIONS

    def fit(self, progress: Callable[[float], object] = lambda _: None) -> Fit:
        best = self.nearest(self._given)
        # On other orbits the solve is slow to settle, and what it leaves would hide a fault.
        if not self._scanner.is_circular or (best.is_unsettled and not best.needs_no_search):
            self._iterations *= 3
            best = self.nearest(self._given)
        if not self._scanner.is_circular and "fan" in self._names:
            turned = self.nearest(self._given._replace(fan=-self._given.fan))
            best = turned if turned.misfit < GAIN * best.misfit_at(self._given) else best
        if not best.needs_no_search:
            best = self._search(best, progress)
            progress(1)
        if best.values.stretch != self._given.stretch and best.values.axis != self._given.axis:
            alone = self._axis_alone(best)
            is_sharper = best.bluntness < alone.bluntness / 2  # as views that overlap more are
            best = best if is_sharper or best.improves_on(alone) else alone
        if best.price and (coarse := best.with_less_pattern()):
            best = self.nearest(best.values, coarse)
        return self._polished(best)

    def _polished(self, fit: Fit) -> Fit:
        """The values that are no round numbers, once more from a finer and longer solve."""
        names = [
            name
            for name in ("axis", "roll_deg", "row")
            if getattr(fit.values, name) != getattr(self._given, name)
        ]
        if not names:
            return fit
        cells, rows, _ = fine_sizes(self._scanner)
        finest = Coarse(self._sample, cells * 3 // 2, 2 * rows, len(self._sample.views))
        finest = finest.with_steady_weight(fit.coarse.steady_weight)
        fitter = Fitter(self._sample, fit.values, names, asked=names)
        iterations = ITERATIONS + self._iterations
        values = fitter.nearest(fit.values, finest, most_steps=2, iterations=iterations).values
        return replace(fit, solution=fit.solution._replace(values=values))

    def nearest(
        self,
        values: Values,
        coarse: Coarse | None = None,
        most_steps: int = _MOST_STEPS,
        asked: Collection[str] = (),
        iterations: int = 0,
    ) -> Fit:
        iterations = iterations or self._iterations
        coarse, names, price = coarse or self._fine, self._names, 0.0
        units = BLUR_BINS * coarse.cells.width / np.array([getattr(self._pixels, n) for n in names])
        last = taken = np.zeros(len(names))
        for count in range(most_steps + 1):
            solution = coarse.solve(values, iterations)
            is_thorough = count > 0 or iterations > ITERATIONS
            model = _Linear(coarse, solution, dict(zip(names, units, strict=True)), is_thorough)
            if not most_steps:
                break
            here = np.array([getattr(values, name) for name in names])
            held, step, price = self._cheapest(model, here, units, {*asked, *self._asked})
            # Where the image absorbs most of a change, each step falls short by a like share.
            share = taken @ (last - step) / (taken @ taken) if taken.any() else 1
            last, far = step, np.abs(step).max()
            taken = np.where(np.isnan(held), step / np.clip(share, 0.25, 1), step)
            there = np.where(np.isnan(held), here + taken * units, held)
            if far > _LONGEST_STEP:
                taken = step * _LONGEST_STEP / far
                there = here + taken * units
            values = values._replace(**dict(zip(names, there.tolist(), strict=True)))
            values = possible(values, self._scanner)
            if far < _SETTLED_STEP:
                break
        if most_steps:
            solution = solution._replace(values=values) if far < 2 * _NUDGE else solution
        precision = dict(zip(names, (model.precision() * units).tolist(), strict=True))
        return Fit(coarse, solution, precision, price, model.normal[0, 0])

    def _cheapest(
        self, model: "_Linear", here: Doubles, units: Doubles, asked: Collection[str]
    ) -> tuple[Doubles, Doubles, float]:
        """Of the ways to hold some values and free the rest: what is held, the step, the price."""
        best, ways = here + model.step(np.full(len(here), BEST))[0] * units, []
        least_price = model.chance / model.tolerance / 2
        options = (
            [(BEST, _ASKED_PRICE)]
            if name in asked
            else choices(self._scanner, name, getattr(self._given, name), value, least_price)
            for name, value in zip(self._names, best, strict=True)
        )
        for way in itertools.product(*options):
            held, prices = np.array(way).T
            step, left = model.step((held - here) / units)
            ways.append((left + prices.sum() * model.tolerance, held, step, float(prices.sum())))
        return min(ways, key=lambda one: one[0])[1:]

    def _search(self, near: Fit, progress: Callable[[float], object]) -> Fit:
        """A distant dip must improve on the given values. Among those, the sharpest wins."""
        given = self.nearest(self._given, most_steps=0) if near.price else near
        is_close = self._pixels_apart(near.values, self._given) < BLUR_BINS * self._fine.cells.width
        best = near if is_close or near.improves_on(given) else given
        if not best.needs_no_search and (alone := self._axis_alone(near)).improves_on(given):
            best = alone if best is given else min(best, alone, key=_preference)
            if best.needs_no_search:
                return best
        for done, start in enumerate(self._starts(best), 1):
            progress(done / (done + 2))
            found = self.nearest(start)
            others = map(self.nearest, self._lookalikes(found, near))
            found = min([found, *others], key=_preference)
            if found.improves_on(given) and (best is given or found.rank < best.rank):
                best = found
                if best.needs_no_search:
                    break
        return best

    def _axis_alone(self, near: Fit) -> Fit:
        """In a half turn, another arc can seem to make up for it, and lead the steps astray."""
        fitter = copy(self)
        fitter._names = ["axis"]
        found = fitter.nearest(self._given._replace(axis=near.values.axis), asked=["axis"])
        return replace(found, price=1, precision=near.precision | found.precision)

    def _lookalikes(self, found: Fit, near: Fit) -> Iterator[Values]:
        """The rough search hardly sees the direction. A symmetric object trades arc for fan."""
        values, fan = found.values, found.values.fan
        is_new_axis = abs(values.axis - near.values.axis) > self._fine.cells.width
        if "fan" in self._names and is_new_axis and not found.needs_no_search:
            yield values._replace(fan=-fan)
        if abs(fan) != 1 != values.stretch:
            yield values._replace(stretch=values.stretch / abs(fan), fan=math.copysign(1, fan))

    def _starts(self, near: Fit) -> Iterator[Values]:
        """The other direction, all values freed, and each dip that leads a rougher search."""
        if "fan" in self._names and near.values.fan > 0:
            turned = near.values._replace(fan=-self._given.fan)
            if near.misfit_at(turned) < near.misfit:
                yield turned
        # The first step may show too little of what a change would gain.
        if near.bluntness < BLUNTEST:
            freed = self.nearest(near.values, most_steps=2, asked=self._names)
            if freed.misfit**2 < GAIN * near.misfit**2:
                yield freed.values
        rough = Coarse(self._sample, *_ROUGH_SIZES)
        leader = self.nearest(near.values, rough, most_steps=0, iterations=ITERATIONS)
        leader.price = near.price
        for start in self._dips(rough):
            if self._pixels_apart(start, leader.values) > rough.cells.width:
                found = self.nearest(start, rough, _MOST_STEPS // 2, iterations=ITERATIONS)
                if found.rank < GAIN * leader.rank:
                    yield (leader := found).values

    def _dips(self, rough: Coarse) -> Iterator[Values]:
        """The usual mistakes first. The arc and the axis depend on each other, so take turns."""
        given, own_deg = self._given, arc_of(self._scanner)
        cells, pixel = self._scanner.detector_cells, BLUR_BINS * rough.cells.width
        axes = np.arange(0.02 * cells, 0.98 * cells, pixel)
        yield _dip(rough, given, axes, [given.stretch])
        if "stretch" not in self._names:
            return
        for arc_deg in {*whole_turns(self._scanner)} - {round(own_deg)}:
            yield _dip(rough, given, axes, [arc_deg / own_deg])
        stretches, pair = _SEARCH_ARCS_DEG / own_deg, np.array([-0.5, 0.5]) * pixel
        for fan in (given.fan, -given.fan)[: 1 + ("fan" in self._names)]:
            yield (start := _dip(rough, given._replace(fan=fan), given.axis + pair, stretches))
            axis = _dip(rough, start, axes, [start.stretch]).axis
            if abs(axis - given.axis) > pair[1]:
                yield _dip(rough, start, axis + pair, stretches)

    def _pixels_apart(self, one: Values, other: Values) -> float:
        return float(np.abs(np.subtract(one, other) * self._pixels).max())


class _Linear:
    """The residual near a solution, as a linear function of each value's step."""

    def __init__(
        self, coarse: Coarse, solution: Solution, units: Mapping[str, float], is_thorough: bool
    ) -> None:
        columns, iterations = [solution.residual], _CHANGE_ITERATIONS * (1 + is_thorough)
        for name, unit in units.items():
            at = getattr(solution.values, name)
            nudge = math.copysign(min(_NUDGE * unit, 0.5 if name == "fan" else unit), at)
            moved = solution.values._replace(**{name: at + nudge})
            columns.append(coarse.change(solution, moved, iterations) * (unit / nudge))
        flat = np.reshape(columns, (len(columns), -1)).astype(float)
        floor = EXACT**2 * coarse.signal
        self._products = flat @ flat.T
        self.normal = self._products[1:, 1:] + np.eye(len(units)) * floor
        best = np.r_[1, self.step(np.full(len(units), BEST))[0]]
        left = (best @ flat).reshape(solution.residual.shape)
        self.chance = _SIGMAS**2 * energy(left) / coarse.independent_values + floor
        unexplained = max(shared_with_next(left) - solution.unsettled, solution.unsettled / 4)
        self.tolerance = self.chance + _OTHER_FAULTS * unexplained

    def step(self, held: Doubles) -> tuple[Doubles, float]:
        """With the best for each value that is not held, and the energy that is then left."""
        is_free, step, slopes = np.isnan(held), np.nan_to_num(held), self._products[0, 1:]
        pull = (slopes + self.normal @ step)[is_free]
        step[is_free] = -np.linalg.solve(self.normal[is_free][:, is_free], pull)
        return step, float(self._products[0, 0] + 2 * slopes @ step + step @ self.normal @ step)

    def precision(self) -> Doubles:
        return np.sqrt(self.tolerance / np.diag(self.normal))


def _preference(fit: Fit) -> tuple[float, float]:
    """Of fits that leave no doubt, the one with the fewest changes."""
    return fit.price if fit.needs_no_search else math.inf, fit.rank


def _dip(rough: Coarse, start: Values, axes: Doubles, stretches: Iterable[float]) -> Values:
    """The place on this grid, or between its points, with the least `Fit.bluntness`."""
    places = np.array([[(axis, stretch) for axis in axes] for stretch in stretches])
    solved = (start._replace(axis=axis, stretch=stretch) for axis, stretch in places.reshape(-1, 2))
    residuals = np.array([rough.solve(one, _SEARCH_ITERATIONS).residual for one in solved])
    if len(places) > 1:  # what all views share says nothing of the arc
        residuals -= residuals.mean(2, keepdims=True)
    residuals, found = residuals.reshape(*places.shape[:2], -1), []
    for row, column in np.ndindex(max(len(places) - 1, 1), len(axes) - 1):
        ends, here = ([row, min(row + 1, len(places) - 1)], [column + 1, column]), (row, column)
        steps = residuals[ends] - residuals[here]
        shares = np.linalg.lstsq(steps @ steps.T, -steps @ residuals[here])[0]
        shares = shares.clip([-0.5, 0], [1.5, 1])
        bluntness = energy(residuals[here] + shares @ steps) / (energy(steps[0]) or 1)
        found.append((bluntness, *places[here] + shares @ (places[ends] - places[here])))
    _, axis, stretch = min(found)
    return start._replace(axis=float(axis), stretch=float(stretch))
