"""The slices of a stack whose fit to the data is checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ihqsp.runtime.checks.residual import check_fit
from ihqsp.runtime.read.source import Notify
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.workers import Stack


@dataclass
class Sample:
    number: int  # in the user's file
    sinogram: Stack
    image: Stack | None  # None for a slice that an earlier run finished
    signal: float
    residual: float | None = None


class SpotCheck:
    """Checks three slices, since checking all would slow the job down.

    The first shows a wrong geometry before hours are spent; it and the last show a cone beam's
    blur; and the one with the most signal speaks for the stack, whose ends are often only air.
    """

    def __init__(
        self,
        scan: Scan,
        reconstruct: Callable[[Stack], Stack],
        notify: Notify,
        threads: int | None,
    ) -> None:
        self._scan, self._reconstruct, self._notify = scan, reconstruct, notify
        self._threads = threads
        self._samples: dict[str, Sample] = {}
        self._warned: set[str] = set()

    def see(self, index: int, sinogram: Stack, image: Stack | None) -> None:
        """Offer each usable slice, in order."""
        signal = float(np.abs(sinogram).sum(dtype=np.float64))
        sample = Sample(self._scan.slice_numbers[index], sinogram, image, signal)
        if not self._samples:
            self._check(sample)
        if signal > self._samples.setdefault("strongest", sample).signal:
            self._samples["strongest"] = sample
        self._samples["last"] = sample

    def finish(self) -> Sample | None:
        """Return the strongest slice with its image and residual, or None if none was usable."""
        for sample in self._samples.values():
            self._check(sample)
        return self._samples.get("strongest")

    def _check(self, sample: Sample) -> None:
        if sample.residual is not None:
            return
        if sample.image is None:
            sample.image = self._reconstruct(sample.sinogram)
        scan = self._scan
        fit = check_fit(
            scan.scanner, sample.sinogram, sample.image, scan.added_cells, self._threads
        )
        sample.residual = fit.residual
        where = f"slice {sample.number}: " if scan.slice_count > 1 else ""
        for warning in fit.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self._notify(f"warning: {where}{warning}")
