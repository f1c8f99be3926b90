"""Algorithm 1 of the paper, IHQSp-CG, and its two ablations."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from ihqsp.engine.kernels import Floats, Operator, geometry_attributes
from ihqsp.engine.projector import Projector, data_weight, noise_gain
from ihqsp.runtime.methods import SolverOptions
from ihqsp.runtime.noise import TINY, fit_noise, object_scale, peak

CG_ITERATIONS = 7
COARSE_PIXELS = 8


class Settings(NamedTuple):
    p: float
    alpha: float
    beta: float
    tolerance: float = 8e-4
    max_iterations: int = 100
    lam: float | None = None
    gamma: float | None = None


DEFAULTS = {
    "ihqsp-cg": Settings(p=0.7, alpha=0.5, beta=0.6),
    "hqsp-cg": Settings(p=0.7, alpha=0, beta=0),
    "hqs-cg": Settings(p=1, alpha=0, beta=0),
}


class Iterate(NamedTuple):
    image: Floats
    change: float  # from the iterate before, relative to its norm


def threshold(lam: float, gamma: float, p: float) -> float:
    """The τ below which the prox of (λ/γ)|z|^p is zero."""
    if p == 1:
        return lam / gamma
    return float((2 - p) / (2 - 2 * p) * (2 * (1 - p) * lam / gamma) ** (1 / (2 - p)))


def default_penalty(noise: float, p: float) -> tuple[float, float]:
    """λ and γ for a noise in the measure of `noise_gain`, as fitted on validation slices.

    At any p, the penalty pulls equally hard on a coefficient of a typical size.
    """
    relative = min(max(noise / 0.023, 0.15), 30)
    pull, typical_size = 1.5e-3 * relative**1.45, 0.015 * relative**0.45
    return pull / p * typical_size ** (1 - p), 0.85 * relative


def _coarse(images: Floats) -> Floats:
    """Means over blocks, with zeros beyond the edge."""
    blocks = math.ceil(images.shape[-1] / COARSE_PIXELS)
    extra = blocks * COARSE_PIXELS - images.shape[-1]
    padded = np.pad(images[0, 0], (0, extra))
    return padded.reshape(1, 1, blocks, COARSE_PIXELS, blocks, COARSE_PIXELS).mean((3, 5))


class ClassicalSolver:
    def __init__(
        self,
        projector: Projector,
        method: str,
        options: SolverOptions,
        strength: float,
        threads: int,
    ) -> None:
        given = {name: value for name, value in asdict(options).items() if value is not None}
        self.settings = DEFAULTS[method]._replace(**given)
        self._projector, self._strength, self._threads = projector, strength, threads
        self._data_weight = data_weight(projector)
        self._noise_gain = noise_gain(self._data_weight, projector.scanner.image_size) * strength
        geometry = geometry_attributes(projector.scanner)
        self._solve = Operator("CgSolve", {**geometry, "iterations": CG_ITERATIONS})
        self._prox = Operator("FrameletProx", {"p": self.settings.p})

    def __call__(self, sinograms: Floats) -> Floats:
        images = np.empty((len(sinograms), *self._projector.scanner.image_shape), np.float32)
        for image, sinogram in zip(images, sinograms, strict=True):
            for iterate in self.iterates(sinogram):
                image[:] = iterate.image
        return images

    def iterates(self, sinogram: Floats) -> Iterator[Iterate]:
        """Every iterate of one slice, up to the stopping rule."""
        settings = self.settings
        largest = peak(sinogram[None, None], np)
        data = sinogram[None, None] / largest
        noise = fit_noise(data, np)
        image = self._projector.fbp(data[0], "hann")[None]
        scale = object_scale(_coarse(image), np)
        data, image = data / scale, image / scale

        level = noise.sigma.item() / scale.item() * self._noise_gain
        lam, gamma = default_penalty(level, settings.p)
        lam = lam if settings.lam is None else settings.lam * self._strength
        gamma = settings.gamma or gamma
        tau = np.full_like(scale, min(threshold(lam, gamma, settings.p), 1e30))
        system = data, noise.ray_weights * np.float32(self._data_weight)

        # Only Wᵀz̄ is ever used, so one image stands for the eight bands of z̄.
        prior = self._prox(image, np.zeros_like(tau), threads=self._threads)
        solution = image
        for _ in range(int(settings.max_iterations)):
            sparse = self._prox(image, tau, threads=self._threads)
            prior = sparse + settings.alpha * (sparse - prior)
            solution = self._solve(
                solution, *system, prior, np.full_like(tau, gamma), threads=self._threads
            )
            step = (1 + settings.beta) * (solution - image)
            change = math.sqrt(np.square(step).sum() / (np.square(image).sum() + TINY))
            image = image + step
            yield Iterate((image * (scale * largest))[0, 0], change)
            if change <= settings.tolerance:
                return
