"""Do small, faint lesions survive? Discs are added to real slices, and their contrast measured."""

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

KINDS = tuple(product((3, 5, 10), (30, 100)))  # diameter in mm, contrast in HU
SPACING_PIXELS = 24
MOST_DISCS = 4 * len(KINDS)


class Disc(NamedTuple):
    kind: tuple[int, int]
    added_hu: Floats


def soft_tissue(hu: Floats, margin_pixels: int) -> NDArray[np.bool_]:
    return binary_erosion(abs(uniform_filter(hu, 5) - 50) < 100, iterations=margin_pixels)


def place_discs(hu: Floats, pixel_mm: float, rng: np.random.Generator) -> list[Disc]:
    """Well apart, in even soft tissue, and darker or brighter by turns."""
    rows, columns = np.indices(hu.shape)
    free = soft_tissue(hu, 8)
    discs: list[Disc] = []
    for diameter_mm, contrast_hu in cycle(KINDS):
        if not free.any() or len(discs) == MOST_DISCS:
            break
        centre = rng.choice(np.argwhere(free))
        distance = np.hypot(rows - centre[0], columns - centre[1])
        free &= distance > SPACING_PIXELS
        shape = np.clip(diameter_mm / pixel_mm / 2 - distance + 0.5, 0, 1)
        sign = (-1) ** (len(discs) // len(KINDS))
        discs.append(
            Disc((diameter_mm, contrast_hu), (sign * contrast_hu * shape).astype(np.float32))
        )
    return discs


def recovered_share(difference_hu: Floats, disc: Disc) -> float:
    """The least-squares amplitude of the disc in what adding it changed."""
    return float((difference_hu * disc.added_hu).sum() / np.square(disc.added_hu).sum())


def measure_faithfulness(trial: Trial) -> Iterator[str]:
    cases, rng = trial.cases, np.random.default_rng(0)
    discs = {
        index: place_discs(cases.hu[index], Scanner.paper().pixel_mm, rng) for index in trial.slices
    }
    names = (f"{diameter_mm} mm, {contrast_hu} HU" for diameter_mm, contrast_hu in KINDS)
    yield from heading("noise", "views", "method", *names, "soft-tissue bias, HU")
    for (noise, views), method in product(trial.scans(), trial.methods):
        reconstruct, sinograms = trial.reconstructor(method, views), cases.sinograms(views, noise)
        shares, biases_hu = defaultdict(list), []
        for index in (index for index in trial.slices if discs[index]):
            span_hu = cases.span_hu[index]
            added = np.sum([disc.added_hu for disc in discs[index]], 0) / span_hu
            # The same noise in both scans, so that their difference shows the discs alone.
            with_discs = sinograms[index] + line_integrals(added, reconstruct.scanner)
            plain, changed = reconstruct([sinograms[index], with_discs])
            for disc in discs[index]:
                shares[disc.kind].append(recovered_share((changed - plain) * span_hu, disc))
            error_hu = (plain - cases.truth[index]) * span_hu
            biases_hu.append(error_hu[soft_tissue(cases.hu[index], 3)].mean())
        cells = (f"{np.mean(shares[kind]):.0%}" if shares[kind] else "no room" for kind in KINDS)
        yield row(noise, views, method, *cells, f"{np.mean(biases_hu):+.1f}" if biases_hu else "")
    yield f"\n{sum(map(len, discs.values()))} discs in {len(discs)} slices"
