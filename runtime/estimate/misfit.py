"""How well one geometry fits, beside the noise and beside another geometry."""

import math
import random
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.coarse import BLUR_BINS, LEAST_STEADY_WEIGHT, Coarse, Solution, energy
from ihqsp.runtime.estimate.unknowns import Values

ITERATIONS = 24
EXACT = 5e-4  # of the signal; what sampling leaves
GAIN = 0.6  # a distant dip leaves at most this share of the excess, for each change
_NOISE_DOUBT = 0.15  # of its energy
_STEADY_SHARE = 0.2  # of the misfit that varies; beyond it, the steady one counts ever less
_GROSS = 0.15  # a misfit that needs a search, even if it is as rough as noise
_CLOSE, _SHARP, BLUNTEST, HOPELESS = 0.03, 0.12, 0.7, 3  # in pixels of the coarse image


@dataclass
class Fit:
    coarse: Coarse
    solution: Solution
    precision: dict[str, float]  # the least change of each value that would show
    price: float  # of the changes
    slope: float  # `sharpness`, as the derivative predicts it

    @property
    def values(self) -> Values:
        return self.solution.values

    @property
    def misfit(self) -> float:
        return math.sqrt(energy(self.solution.residual) / self.coarse.signal)

    def misfit_at(self, values: Values) -> float:
        residual = self.coarse.solve(values, self.solution.iterations).residual
        return math.sqrt(energy(residual) / self.coarse.signal)

    @property
    def share_of_change(self) -> float:
        """Of all that differs between the views, what is not explained. Noise alone gives 0.8."""
        residual, data = self.solution.residual, self.coarse.see(self.coarse.data)
        return math.sqrt(_parts(residual)[0] / change) if (change := _parts(data)[0]) else math.inf

    def residual_of(self, data: Floats) -> Floats:
        return self.coarse.solve(self.values, ITERATIONS // 2, data).residual

    @cached_property
    def _noise_left(self) -> Floats:
        data = self.coarse.data  # NumPy's generator takes longer to import than this to solve
        uniform = np.frombuffer(random.Random(0).randbytes(data.size), np.int8).reshape(data.shape)
        return self.residual_of(uniform * np.float32(math.sqrt(12) / 256))

    @cached_property
    def variance(self) -> float:
        """Of the white noise whose residual is as rough from view to view as this one."""
        ours, white = (np.diff(one, axis=1) for one in (self.solution.residual, self._noise_left))
        return energy(ours) / (energy(white) or 1)

    def excess(self, variance: float, with_steady: bool = True) -> tuple[float, float]:
        """The energy that such noise does not account for, and how far that may be off."""
        varying, steady = _parts(self.solution.residual)
        noise = variance * energy(self._noise_left)
        doubt = _NOISE_DOUBT * noise + self.solution.unsettled + EXACT**2 * self.coarse.signal
        share = _STEADY_SHARE * (varying + doubt)
        return max(varying + with_steady * share * math.log1p(steady / share) - noise, 0), doubt

    def with_less_pattern(self) -> Coarse | None:
        """If what all views share stays unexplained, it is the detector's, and misleads a fit."""
        (varying, steady), unsettled = _parts(self.solution.residual), self.solution.unsettled
        surplus = (steady - unsettled) / (_STEADY_SHARE * (varying + unsettled) or math.inf)
        if surplus < 4:
            return None
        weight = self.coarse.steady_weight / math.sqrt(surplus)
        return self.coarse.with_steady_weight(max(weight, LEAST_STEADY_WEIGHT))

    @cached_property
    def sharpness(self) -> float:
        """The energy that an axis adds which is off by one pixel of the coarse image."""
        pixel, values = BLUR_BINS * self.coarse.cells.width, self.values
        beside = (self.misfit_at(values._replace(axis=values.axis + s * pixel)) for s in (-1, 1))
        added = sum(one**2 for one in beside) / 2 - self.misfit**2
        return max(added, EXACT**2) * self.coarse.signal

    @property
    def bluntness(self) -> float:
        """The misfit as a shift in those pixels. Views that hardly overlap fit anything bluntly."""
        return math.sqrt(sum(self.excess(self.variance)) / self.sharpness)

    @property
    def noise_in_cells(self) -> float:
        """The shift of the axis whose misfit the noise could hide."""
        pixels = math.sqrt(self.excess(self.variance)[1] / self.slope)
        return pixels * BLUR_BINS * self.coarse.cells.width

    @property
    def rank(self) -> float:
        return float(self.bluntness**2 / GAIN**self.price)

    def improves_on(self, given: "Fit") -> bool:
        """With what all views share or without, as that may be the detector's own pattern."""
        variance, gain = min(self.variance, given.variance), GAIN ** max(self.price, 1)
        # Views do not match far more sharply by chance, even where noise hides most of the gain.
        if self.bluntness < given.bluntness / 4 and self.share_of_change < 0.5:
            gain = max(gain, GAIN)
        # Views that hardly overlap match by chance. With the axis in the middle half, they cannot.
        cells = self.coarse.cells
        is_central = abs(cells.from_middle(self.values.axis)) < cells.number / 4
        is_plain = is_central and self.values._replace(axis=given.values.axis) == given.values
        return self.bluntness < (HOPELESS if is_plain else BLUNTEST) and any(
            sum(self.excess(variance, steady)) < gain * sum(given.excess(variance, steady))
            for steady in (True, False)
        )

    @property
    def is_unsettled(self) -> bool:
        """As for a long object in a short scan."""
        return self.solution.unsettled > energy(self.solution.residual) / 4

    @property
    def needs_no_search(self) -> bool:
        excess, doubt = self.excess(self.variance)
        is_noise = self.misfit < _GROSS and excess < doubt + _CLOSE**2 * self.slope
        return (is_noise and not self.price) or self.bluntness < _SHARP


def _parts(residual: Floats) -> tuple[float, float]:
    """The energy that varies between views, and the rest."""
    steady = energy(residual.mean(1)) * residual.shape[1]
    return max(energy(residual) - steady, 0), steady


def shared_with_next(residual: np.ndarray) -> float:
    """The energy that each view shares with the next, as noise does not."""
    return float(np.einsum("rvc,rvc->", residual[:, 1:], residual[:, :-1]))
