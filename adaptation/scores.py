"""How FBP and the two models do on the pieces that were held back."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import binary_erosion, gaussian_filter

from ihqsp.adaptation.examples import Example, Solve, draw_example
from ihqsp.adaptation.pieces import LEAST_SPARSE_VIEWS, Piece
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.runtime.clock import Progress
from ihqsp.training.devices import to_device
from ihqsp.training.ops import Operators
from ihqsp.training.unrolled import Unrolled

FBP, OLD, NEW = "FBP", "starting model", "adapted model"
_BETTER = 0.99  # of the error
_FACTORS = 0.5, 0.7, 1, 1.4, 2, 3, 4  # of the sparse views
_MOST_PIECES, _LEAST_DRAWS = 3, 2
_FLAWS, _FLAW_SIGMA_PX, _FLAW_CONTRAST = 12, 1.2, -0.4


class Scores(NamedTuple):
    sparse_views: int
    errors: dict[int, dict[str, float]]  # by views and method, as a share of the image
    flaws_kept: dict[str, float]  # empty if there is no room for one
    pictures: dict[str, Floats]

    @property
    def is_better(self) -> bool:
        errors = self.errors[self.sparse_views]
        return errors[NEW] < _BETTER * errors[OLD]

    def views_for(self, method: str, error: float) -> float | None:
        """With which it would reach this error. None if it never did."""
        views = sorted(self.errors)
        reached = np.minimum.accumulate([self.errors[count][method] for count in views])
        return float(np.interp(-error, -reached, views)) if reached[-1] <= error else None


def solver(model: Unrolled, device: str) -> Solve:
    """With the default detail, as the command gives it."""

    @torch.no_grad()
    def solve(example: Example) -> Floats:
        sinogram, weights = (
            None if one is None else to_device(np.ascontiguousarray(one), device)
            for one in (example.sinogram, example.weights)
        )
        image: Floats = (
            model(sinogram, Operators(example.scanner, device), weights=weights).cpu().numpy()
        )
        return image

    return solve


def score(models: Mapping[str, Solve], held: Sequence[Piece], progress: Progress) -> Scores:
    methods = {FBP: lambda one: Projector(one.scanner).fbp(one.sinogram, "hann"), **models}
    held, sparse = held[:: -(-len(held) // _MOST_PIECES)], held[0].sparse_views
    most = max(min(len(piece.inputs) for piece in held), sparse)
    counts = sorted({min(max(round(sparse * f), LEAST_SPARSE_VIEWS), most) for f in _FACTORS})

    def drawn(views: int, draw: int) -> Example:
        rng = np.random.default_rng([draw, 1])
        return draw_example(held[draw % len(held)], views, models[OLD], rng)

    errors = {}
    for done, views in enumerate(counts):
        progress("judge", done / len(counts))
        examples = [drawn(views, draw) for draw in range(max(_LEAST_DRAWS, len(held)))]
        errors[views] = {
            name: math.sqrt(np.mean([_error(one, solve(one)) ** 2 for one in examples]))
            for name, solve in methods.items()
        }
    example = drawn(sparse, 0)
    images = {name: solve(example) for name, solve in methods.items()}
    kept, flaws = {}, _flaws(example)
    for name, solve in models.items() if flaws.any() else ():
        gained = solve(example.with_flaws(flaws)) - images[name]
        kept[name] = float(np.vdot(gained, flaws) / np.vdot(flaws, flaws))
    progress("judge", 1.0)
    own = np.flatnonzero(example.care.any((1, 2)))
    shown = {name: one[own[len(own) // 2]] for name, one in images.items()}
    return Scores(sparse, errors, kept, shown | {"all views": example.dense[own[len(own) // 2]]})


def _error(example: Example, image: Floats) -> float:
    """After a blur by one pixel, which takes most of the dense scan's own noise."""
    error, dense = (
        np.linalg.norm(gaussian_filter(one, (0, 1, 1)) * example.care)
        for one in (example.error_of(image), example.dense)
    )
    return float(error / dense)


def _flaws(example: Example) -> Floats:
    """Round pores with soft edges, unlike those that learning plants."""
    places = np.argwhere(binary_erosion(abs(example.matter - 1) < 0.3, np.ones((1, 7, 7))))
    spots = np.zeros_like(example.dense)
    if len(places):
        count = min(_FLAWS, 1 + len(places) // 400)
        spots[tuple(np.random.default_rng(0).choice(places, count, replace=False).T)] = 1
        spots = gaussian_filter(spots, _FLAW_SIGMA_PX)
        spots *= np.float32(_FLAW_CONTRAST * example.bulk / spots.max())
    return spots
