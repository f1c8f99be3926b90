"""Checks of the finished slices of a scan, as they arrive."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.checks.residual import check_fit
from ihqsp.runtime.jobs.workers import Workers, finite_slices
from ihqsp.runtime.methods import is_direct
from ihqsp.runtime.options import Options
from ihqsp.runtime.scan import Scan

_MOST_LISTED = 50


@dataclass
class Sample:
    number: int  # in the user's file
    sinogram: Floats
    image: Any  # None until it is checked, for a slice that an earlier run finished
    signal: float
    residual: float | None = None


def water_warning(water_per_mm: float | None, densest: float) -> str | None:
    if not (water_per_mm and 0 < densest < water_per_mm / 2):
        return None
    return (
        f"warning: nothing in the image is half as dense as --water {water_per_mm:g}; its densest "
        f"is {densest:.3g}. Is that value per cm? It must be per mm."
    )


class SpotCheck:
    """Checks the residual of three slices, since checking all would slow the job down.

    The first shows a wrong geometry before hours are spent; it and the last show a cone beam's
    blur; and the one with the most signal speaks for the stack, whose ends are often only air.
    """

    def __init__(self, scan: Scan, workers: Workers, options: Options) -> None:
        self._scan, self._workers, self._options = scan, workers, options
        self._numbers = iter(scan.slice_numbers)
        self._samples: dict[str, Sample] = {}
        self._warned: set[str] = set()
        self.blank_slices: list[int] = []

    def see(self, sinograms: Floats, images: Floats) -> None:
        """Offer each chunk, in order."""
        for sinogram, image, is_finite in zip(
            sinograms, images, finite_slices(images), strict=True
        ):
            self.see_slice(sinogram, image, not is_finite)

    def see_slice(self, sinogram: Floats, image: Floats | None, is_blank: bool) -> None:
        if is_blank:
            self.blank_slices.append(next(self._numbers))
            return
        signal = float(np.abs(sinogram).sum(dtype=np.float64))
        sample = Sample(next(self._numbers), sinogram, image, signal)
        if not self._samples:
            self._check(sample)
        if signal > self._samples.setdefault("strongest", sample).signal:
            self._samples["strongest"] = sample
        self._samples["last"] = sample

    def finish(self) -> Sample:
        """Return the strongest slice, with its image and residual."""
        if not self._samples:
            raise InputError(
                "no slice can be reconstructed: each is mostly NaN or infinite, or too large for "
                "32-bit numbers. Check that the right array and type were read."
            )
        for sample in self._samples.values():
            self._check(sample)
        if blank := self.blank_slices:
            listed = ", ".join(map(str, blank[:_MOST_LISTED]))
            listed += f" and {len(blank) - _MOST_LISTED} more" * (len(blank) > _MOST_LISTED)
            subject = f"slice {listed} is" if len(blank) == 1 else f"slices {listed} are"
            self._scan.notify(
                f"warning: {subject} unusable (NaN, infinite or too large) and left blank, as NaN"
            )
        strongest = self._samples["strongest"]
        if warning := water_warning(self._options.water, strongest.image.max()):
            self._scan.notify(warning)
        return strongest

    def _check(self, sample: Sample) -> None:
        scan, threads = self._scan, self._options.threads
        if sample.residual is not None:
            return
        if sample.image is None:
            ((_, (sample.image,)),) = self._workers.map(scan.scanner, [sample.sinogram[None]])
        sample.residual, warning = check_fit(
            scan.scanner,
            sample.sinogram,
            sample.image,
            scan.advice,
            is_direct=is_direct(self._options.method),
            added_cells=scan.added_cells,
            threads=threads,
        )
        # Slices differ in their figures, and need not repeat the cause.
        if warning and (cause := warning.partition(": ")[2]) not in self._warned:
            self._warned.add(cause)
            scan.notify(f"warning: {f'slice {sample.number}: ' * (len(scan) > 1)}{warning}")
