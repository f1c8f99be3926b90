"""Scans real slices with and without discs, and lets the observer rate each site."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from experiments import observer
from experiments.study import Reconstruct, Study
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.simulate import add_noise
from ihqsp.training.experiments.cases import Cases
from ihqsp.training.experiments.faithfulness import soft_tissue
from ihqsp.training.simulation.samples import line_integrals

# Contrast in HU by diameter in mm. Their product is constant, so each is about as hard to see.
DISCS = {3: 100, 5: 60, 10: 30}
SPACING_PIXELS, MOST_SITES = 32, 60
PIXEL_MM = Scanner.paper().pixel_mm
TRAINING_PASSES = 2  # over the validation slices, each with new sites and noise


def choose_sites(hu: Floats, rng: np.random.Generator) -> NDArray[np.intp]:
    """[site, (row, column)], well apart and in soft tissue."""
    free = np.argwhere(soft_tissue(hu, 8))
    sites: list[NDArray[np.intp]] = []
    while len(free) and len(sites) < MOST_SITES:
        sites.append(rng.choice(free))
        free = free[np.hypot(*(free - sites[-1]).T) > SPACING_PIXELS]
    return np.array(sites, np.intp).reshape(-1, 2)


def draw_discs(shape: tuple[int, ...], sites: NDArray[np.intp], kinds: NDArray[np.intp]) -> Floats:
    """In HU."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    added = np.zeros(shape, np.float32)
    for (row, column), kind in zip(sites, kinds, strict=True):
        diameter_mm, contrast_hu = list(DISCS.items())[kind]
        distance = np.hypot(rows - row, columns - column)
        added += contrast_hu * np.clip(diameter_mm / PIXEL_MM / 2 - distance + 0.5, 0, 1)
    return added


def _slice_responses(
    cases: Cases, index: int, seed: int, views: int, reconstruct: Reconstruct
) -> observer.Array:
    """[disc, (absent, present), site, channel]. The sites take turns, so each gets every disc."""
    rng, scanner = np.random.default_rng([seed, index]), Scanner.paper(views)
    truth, span_hu = cases.truth[index], cases.span_hu[index]
    sites = choose_sites(cases.hu[index], rng)
    clean = line_integrals(truth, scanner)
    # The same noise with and without discs leaves d′ as it is, and makes its estimate steadier.
    sinogram = add_noise(clean, "mixed", rng)
    profiles = [observer.channels(diameter_mm / PIXEL_MM) for diameter_mm in DISCS]

    def respond(scan: Floats) -> observer.Array:
        hu = reconstruct(scan) * span_hu + cases.hu[index].min()
        return np.stack([observer.responses(hu, sites, one) for one in profiles])

    absent, order = respond(sinogram), np.arange(len(sites))
    present = np.empty_like(absent)
    for turn in range(len(DISCS)):
        kinds = (order + turn) % len(DISCS)
        added = draw_discs(truth.shape, sites, kinds) / span_hu
        present[kinds, order] = respond(sinogram + line_integrals(added, scanner))[kinds, order]
    return np.stack([absent, present], 1)


def measure(study: Study, views: int, reconstruct: Reconstruct) -> dict[str, Any]:
    """By diameter: d′ on the slices that trained the observer, and the test slices' moments."""

    def each_slice(cases: Cases, seed: int) -> Iterator[observer.Array]:
        for index in range(len(cases.hu)):
            yield _slice_responses(cases, index, seed, views, reconstruct)

    passes = (each_slice(study.validation, 1 + seed) for seed in range(TRAINING_PASSES))
    training = np.concatenate([one for slices in passes for one in slices], 2)
    test, figures = list(each_slice(study.test, 0)), {}
    for kind, diameter_mm in enumerate(DISCS):
        template = observer.hotelling_template(training[kind])
        offset = (training[kind] @ template).mean()  # keeps the squares small enough to round
        own = np.array([observer.moments(training[kind] @ template)])
        figures[str(diameter_mm)] = {
            "validation": round(float(observer.detectability(own)), 3),
            "test": np.round([observer.moments(one[kind] @ template - offset) for one in test], 2),
        }
    return figures
