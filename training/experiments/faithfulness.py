"""Do small, faint lesions survive? Marks are added to real slices, and their contrast measured."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import cycle, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_erosion, uniform_filter

from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.training.experiments.tables import Trial, heading, row
from ihqsp.training.simulation.samples import line_integrals


class Kind(NamedTuple):
    length_mm: float
    width_mm: float
    contrast_hu: float

    def __str__(self) -> str:
        width = f" x {self.width_mm:g}" * (self.width_mm != self.length_mm)
        return f"{self.length_mm:g}{width} mm, {self.contrast_hu:g} HU"


DISCS = tuple(Kind(size_mm, size_mm, hu) for size_mm, hu in product((3, 5, 10), (30, 100)))
KINDS = (*DISCS, Kind(10, 1, 150), Kind(1, 1, 500))  # training plants no such line or speck
SPACING_PIXELS = 24
MOST_MARKS = 4 * len(KINDS)


class Mark(NamedTuple):
    kind: Kind
    added_hu: Floats


def soft_tissue(hu: Floats, margin_pixels: int) -> NDArray[np.bool_]:
    return binary_erosion(abs(uniform_filter(hu, 5) - 50) < 100, iterations=margin_pixels)


def place_marks(hu: Floats, pixel_mm: float, rng: np.random.Generator) -> list[Mark]:
    """Well apart, in even soft tissue, and darker or brighter by turns."""
    rows, columns = np.indices(hu.shape)
    free = soft_tissue(hu, 8)
    marks: list[Mark] = []
    for kind in cycle(KINDS):
        if not free.any() or len(marks) == MOST_MARKS:
            break
        top, left = rng.choice(np.argwhere(free))
        offsets = (rows - top + 1j * (columns - left)) * np.exp(2j * np.pi * rng.random())
        free &= abs(offsets) > SPACING_PIXELS
        along = np.maximum(abs(offsets.real) - (kind.length_mm - kind.width_mm) / pixel_mm / 2, 0)
        shape = np.clip(kind.width_mm / pixel_mm / 2 - np.hypot(along, offsets.imag) + 0.5, 0, 1)
        sign = (-1) ** (len(marks) // len(KINDS))
        marks.append(Mark(kind, (sign * kind.contrast_hu * shape).astype(np.float32)))
    return marks


def recovered_share(difference_hu: Floats, mark: Mark) -> float:
    """The least-squares amplitude of the mark in what adding it changed."""
    return float((difference_hu * mark.added_hu).sum() / np.square(mark.added_hu).sum())


def measure_faithfulness(trial: Trial) -> Iterator[str]:
    cases, rng = trial.cases, np.random.default_rng(0)
    marks = {
        index: place_marks(cases.hu[index], Scanner.paper().pixel_mm, rng) for index in trial.slices
    }
    yield from heading("noise", "views", "method", *map(str, KINDS), "soft-tissue bias, HU")
    for (noise, views), method in product(trial.scans(), trial.methods):
        reconstruct, sinograms = trial.reconstructor(method, views), cases.sinograms(views, noise)
        shares, biases_hu = defaultdict(list), []
        for index in (index for index in trial.slices if marks[index]):
            span_hu = cases.span_hu[index]
            added = np.sum([mark.added_hu for mark in marks[index]], 0) / span_hu
            # The same noise in both scans, so that their difference shows the marks alone.
            with_marks = sinograms[index] + line_integrals(added, reconstruct.scanner)
            plain, changed = reconstruct([sinograms[index], with_marks])
            for mark in marks[index]:
                shares[mark.kind].append(recovered_share((changed - plain) * span_hu, mark))
            error_hu = (plain - cases.truth[index]) * span_hu
            biases_hu.append(error_hu[soft_tissue(cases.hu[index], 3)].mean())
        cells = (f"{np.mean(shares[kind]):.0%}" if shares[kind] else "no room" for kind in KINDS)
        yield row(noise, views, method, *cells, f"{np.mean(biases_hu):+.1f}" if biases_hu else "")
    yield f"\n{sum(map(len, marks.values()))} marks in {len(marks)} slices"
