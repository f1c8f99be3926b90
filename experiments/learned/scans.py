"""Training scans, made as the test cases are: slices that span 0 to 1, with the paper's noises."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from experiments.study import PAPER_NOISES, PAPER_VIEWS
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.simulate import add_noise
from ihqsp.training.ops import Operators
from ihqsp.training.simulation.patients import random_patient, relative_to_water
from ihqsp.training.simulation.samples import line_integrals
from ihqsp.training.slices import Slice

FULL_SIZE = Scanner.paper().image_size


class Scan(NamedTuple):
    sinogram: Tensor  # [1, 1, views, cells]
    truth: Tensor  # [1, 1, size, size]
    ops: Operators


@cache
def operators(views: int, size: int = FULL_SIZE) -> Operators:
    """Of the paper's scanner, or of a copy with fewer pixels, cells and views alike."""
    paper, share = Scanner.paper(views), size / FULL_SIZE
    return Operators(
        paper.replace(
            views=2 * round(views * share / 2),
            detector_cells=round(paper.detector_cells * share),
            cell_mm=paper.cell_mm / share,
            image_size=size,
            pixel_mm=paper.pixel_mm / share,
        )
    )


def draw_scan(slices: Sequence[Slice], size: int, rng: np.random.Generator) -> Scan:
    """A small scan is mostly of a cut-out, whose detail keeps its size in pixels."""
    hu = slices[int(rng.integers(len(slices)))]
    image = random_patient(hu, size, True, rng)
    truth = image / max(relative_to_water(hu).max(), image.max())
    ops = operators(int(rng.choice(PAPER_VIEWS)), size)
    clean = line_integrals(truth, ops.scanner)
    noise = add_noise(clean, str(rng.choice(PAPER_NOISES)), rng) - clean
    sinogram = clean + noise * (FULL_SIZE / size) ** 0.5  # leaves each pixel as noisy
    return Scan(torch.from_numpy(sinogram)[None, None], torch.from_numpy(truth)[None, None], ops)
