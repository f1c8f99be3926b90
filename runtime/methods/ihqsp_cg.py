"""IHQSp-CG: Algorithm 1 of the paper. Equations have the paper's numbers and letters.

(1)  f = Au + n                                        the data
(3)  min ½‖Au − f‖² + λ‖Wu‖ₚᵖ                           the model: (2), with R(u) = ‖Wu‖ₚᵖ
(4)  min ½‖Au − f‖² + λ‖z‖ₚᵖ + ½ Σᵢ γᵢ‖Wᵢu − zᵢ‖²       its half-quadratic splitting

Here every γᵢ is one γ, and ‖Au − f‖² weights each ray by its noise.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ihqsp.engine.kernels import Floats, Operator, geometry_attributes
from ihqsp.engine.native import thread_count
from ihqsp.engine.projector import Projector, data_weight, noise_gain
from ihqsp.runtime.methods._direct import Direct
from ihqsp.runtime.noise import TINY, fit_noise, object_scale, peak
from ihqsp.runtime.options import MethodOptions

OPTIONS = ("strength", "solver")
DEFAULTS = {"p": 0.7, "alpha": 0.5, "beta": 0.6, "tolerance": 8e-4, "max_iterations": 100}
CG_ITERATIONS = 7
COARSE_PIXELS = 8


def load(projector: Projector, options: MethodOptions, defaults: dict = DEFAULTS) -> Direct:
    return Direct("solver", ClassicalSolver(projector, defaults, options))


class Iterate(NamedTuple):
    image: Floats
    change: float  # from the iterate before, relative to its norm


def threshold(lam: float, gamma: float, p: float) -> float:
    """The τ below which the prox of (9) is zero, for η = γ/λ."""
    if p == 1:
        return lam / gamma
    # (10)  τ = ρ + pρᵖ⁻¹/η = ρ(2 − p)/(2 − 2p),  with ρ = (2(1 − p)/η)^(1/(2 − p))
    return float((2 - p) / (2 - 2 * p) * (2 * (1 - p) * lam / gamma) ** (1 / (2 - p)))


def default_penalty(noise: float, p: float) -> tuple[float, float]:
    """λ and γ for a noise in the measure of `noise_gain`, as fitted on validation slices.

    At any p, the penalty pulls equally hard on a coefficient of a typical size.
    """
    relative = min(max(noise / 0.023, 0.15), 30)
    pull, typical_size = 1.5e-3 * relative**1.45, 0.015 * relative**0.45
    return pull / p * typical_size ** (1 - p), 0.85 * relative


def _block_means(images: Floats) -> Floats:
    """With zeros beyond the edge."""
    blocks = math.ceil(images.shape[-1] / COARSE_PIXELS)
    padded = np.pad(images[0, 0], (0, blocks * COARSE_PIXELS - images.shape[-1]))
    return padded.reshape(1, 1, blocks, COARSE_PIXELS, blocks, COARSE_PIXELS).mean((3, 5))


class ClassicalSolver:
    def __init__(self, projector: Projector, defaults: dict, options: MethodOptions) -> None:
        settings, strength = defaults | options.solver, options.strength
        self._projector, self._settings, self._strength = projector, settings, strength
        self._threads = thread_count(options.threads)
        self._data_weight = data_weight(projector)
        self._noise_gain = noise_gain(self._data_weight, projector.scanner.image_size) * strength
        geometry = geometry_attributes(projector.scanner)
        self._cg = Operator("CgSolve", {**geometry, "iterations": CG_ITERATIONS})
        self._prox = Operator("FrameletProx", {"p": float(settings["p"])})  # u, τ to Wᵀprox(Wu)

    def __call__(self, sinograms: Floats) -> Floats:
        images = np.empty((len(sinograms), *self._projector.scanner.image_shape), np.float32)
        for image, sinogram in zip(images, sinograms, strict=True):
            for iterate in self.iterates(sinogram):
                image[:] = iterate.image
        return images

    def iterates(self, sinogram: Floats) -> Iterator[Iterate]:
        """Every ū of one slice, up to the stopping rule."""
        settings, threads = self._settings, self._threads
        largest = peak(sinogram[None, None], np)
        f = sinogram[None, None] / largest
        noise = fit_noise(f, np)
        u_fbp = self._projector.fbp(f[0], "hann")[None]
        scale = object_scale(_block_means(u_fbp), np)
        f, u_fbp = f / scale, u_fbp / scale
        ray_weights = noise.ray_weights * np.float32(self._data_weight)

        p, alpha, beta = settings["p"], settings["alpha"], settings["beta"]
        lam, gamma = default_penalty(noise.sigma.item() / scale.item() * self._noise_gain, p)
        lam = settings["lam"] * self._strength if "lam" in settings else lam
        gamma = settings.get("gamma", gamma)
        tau = np.full_like(scale, min(threshold(lam, gamma, p), 1e30))

        # Algorithm 1:  u⁰ = ū⁰ = u_FBP,  z̄⁰ = z⁰ = Wu⁰
        # (7) needs z̄ only as Wᵀz̄, and (6) is linear, so one image stands for the eight bands.
        u = u_bar = u_fbp
        wt_z_bar = self._prox(u, np.zeros_like(tau), threads=threads)
        for _ in range(int(settings["max_iterations"])):
            # (5)  zᵏ⁺¹ = argmin λ‖z‖ₚᵖ + ½ Σᵢ γᵢ‖Wᵢūᵏ − zᵢ‖² = prox(Wūᵏ), by (9) and (10)
            wt_z = self._prox(u_bar, tau, threads=threads)
            # (6)  z̄ᵏ⁺¹ = zᵏ⁺¹ + α(zᵏ⁺¹ − z̄ᵏ)
            wt_z_bar = wt_z + alpha * (wt_z - wt_z_bar)
            # (7)  uᵏ⁺¹ = argmin ½‖Au − f‖² + ½ Σᵢ γᵢ‖Wᵢu − z̄ᵢᵏ⁺¹‖², by CG from uᵏ
            u = self._cg(u, f, ray_weights, wt_z_bar, np.full_like(tau, gamma), threads=threads)
            # (8)  ūᵏ⁺¹ = uᵏ⁺¹ + β(uᵏ⁺¹ − ūᵏ) = ūᵏ + (1 + β)(uᵏ⁺¹ − ūᵏ)
            step = (1 + beta) * (u - u_bar)
            u_bar, u_bar_before = u_bar + step, u_bar
            # Algorithm 1, step 5:  stop at ‖ūᵏ⁺¹ − ūᵏ‖ / ‖ūᵏ‖ ≤ ε
            change = math.sqrt(np.square(step).sum() / (np.square(u_bar_before).sum() + TINY))
            yield Iterate((u_bar * (scale * largest))[0, 0], change)
            if change <= settings["tolerance"]:
                return
