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

from ihqsp.engine import progress
from ihqsp.engine.kernels import Floats, Operator, geometry_attributes, operator_name
from ihqsp.engine.native import thread_count
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.arrays import TINY
from ihqsp.runtime.methods._direct import Direct
from ihqsp.runtime.methods._problem import Poser, Problem
from ihqsp.runtime.options import LoadOptions, MethodOptions

OPTIONS = ("strength", "detail", "weights", "solver")
DEFAULTS = {"p": 0.7, "alpha": 0.5, "beta": 0.6, "tolerance": 8e-4, "max_iterations": 100}
CG_ITERATIONS = 7


def load(projector: Projector, options: MethodOptions, defaults: dict = DEFAULTS) -> Direct:
    return Direct("solver", ClassicalSolver(projector, defaults, options))


class Iterate(NamedTuple):
    u_bar: Floats
    unit: float
    change: float  # from the iterate before, relative to its norm

    @property
    def image(self) -> Floats:
        """[size, size], or a cone beam's [slices, size, size] if it has several."""
        images = self.u_bar[:, 0] * np.float32(self.unit)
        return images[0] if len(images) == 1 else images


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


def _energy(images: Floats) -> float:
    return sum(float(np.square(image).sum()) for image in images)


def _slices_to_judge(scanner: Scanner) -> slice:
    """Slices that some views miss never settle, so a slab would run longer than the whole."""
    if not scanner.is_cone:
        return slice(None)
    from ihqsp.engine.geometry.table import geometry_of

    seen = geometry_of(scanner).slices_always_seen()
    start, stop = max(seen.start, 0), min(seen.stop, scanner.image_slices)
    return slice(start, stop) if start < stop else slice(None)


class ClassicalSolver:
    def __init__(self, projector: Projector, defaults: dict, options: MethodOptions) -> None:
        options, settings = LoadOptions.part_of(options), defaults | options.solver
        self._projector, self._settings, self._options = projector, settings, options
        self._threads = thread_count(options.threads)
        self._pose = Poser(projector, self._threads, options.survey, options.plane)
        geometry = geometry_attributes(projector.scanner)
        self._cg = Operator(
            operator_name(projector.scanner, "CgSolve"), {**geometry, "iterations": CG_ITERATIONS}
        )
        self._prox = Operator("FrameletProx", {"p": float(settings["p"])})  # u, τ to Wᵀprox(Wu)

    def __call__(self, sinograms: Floats) -> Floats:
        scanner = self._projector.scanner
        *rows, _, cells = scanner.sinogram_shape
        scans = sinograms.reshape(-1, *rows, sinograms.shape[-2], cells)
        images = progress.map_in_turn(self._image, [*scans])
        return np.array(images, np.float32).reshape(-1, *scanner.image_shape[-2:])

    def _image(self, scan: Floats) -> Floats:
        tolerance, most = self._settings["tolerance"], int(self._settings["max_iterations"])
        with progress.part(0, 0):
            problem = self._pose(*np.split(scan, 1 + self._options.stacks_weights, -2))
        image = progress.last_of(  # the change falls about as 1/k²
            self._iterates(problem), most, lambda one: math.sqrt(tolerance / (one.change + TINY))
        ).image.reshape(self._projector.scanner.image_shape)
        if detail := 1 if self._options.detail is None else self._options.detail:
            with progress.part(1, 1):
                image += detail * self._pose.lost_detail(problem, image)
        return image

    def iterates(self, sinogram: Floats) -> Iterator[Iterate]:
        """Every ū of one slice or cone-beam scan, up to the stopping rule."""
        return self._iterates(self._pose(sinogram))

    def _iterates(self, problem: Problem) -> Iterator[Iterate]:
        settings, threads, strength = self._settings, self._threads, self._options.strength
        f, ray_weights, noise, bulk, unit = problem
        scanner = self._projector.scanner
        u = self._projector.fbp(f.reshape(scanner.sinogram_shape), "hann")
        u = u.reshape(-1, 1, *scanner.image_shape[-2:])

        p, alpha, beta = settings["p"], settings["alpha"], settings["beta"]
        level = (noise.model_sigma(np) / bulk * self._pose.constants["noise_gain"]).item()
        lam, gamma = default_penalty(level * strength, p)
        lam = settings["lam"] * strength if "lam" in settings else lam
        gamma = settings.get("gamma", gamma)
        tau = np.full((len(u), 1, 1, 1), min(threshold(lam, gamma, p), 1e30), np.float32)

        judged = _slices_to_judge(scanner)

        # Algorithm 1:  u⁰ = ū⁰ = u_FBP,  z̄⁰ = z⁰ = Wu⁰
        # (7) needs z̄ only as Wᵀz̄, and (6) is linear, so one image stands for the eight bands.
        u_bar = u
        wt_z_bar = self._prox(u, np.zeros_like(tau), threads=threads)
        for _ in range(int(settings["max_iterations"])):
            # (5)  zᵏ⁺¹ = argmin λ‖z‖ₚᵖ + ½ Σᵢ γᵢ‖Wᵢūᵏ − zᵢ‖² = prox(Wūᵏ), by (9) and (10)
            wt_z = self._prox(u_bar, tau, threads=threads)
            # (6)  z̄ᵏ⁺¹ = zᵏ⁺¹ + α(zᵏ⁺¹ − z̄ᵏ)
            for i in range(len(u)):  # NumPy cannot be stopped within a whole volume
                wt_z_bar[i] = wt_z[i] + alpha * (wt_z[i] - wt_z_bar[i])
            del wt_z  # a volume's memory is tightest in the solve
            # (7)  uᵏ⁺¹ = argmin ½‖Au − f‖² + ½ Σᵢ γᵢ‖Wᵢu − z̄ᵢᵏ⁺¹‖², by CG from uᵏ
            u = self._cg(u, f, ray_weights, wt_z_bar, np.full_like(tau[:1], gamma), threads=threads)
            # (8)  ūᵏ⁺¹ = uᵏ⁺¹ + β(uᵏ⁺¹ − ūᵏ) = ūᵏ + (1 + β)(uᵏ⁺¹ − ūᵏ)
            step = np.empty_like(u)
            for i in range(len(u)):
                step[i] = (1 + beta) * (u[i] - u_bar[i])
            # Algorithm 1, step 5:  stop at ‖ūᵏ⁺¹ − ūᵏ‖ / ‖ūᵏ‖ ≤ ε
            change = math.sqrt(_energy(step[judged]) / (_energy(u_bar[judged]) + TINY))
            u_bar = np.add(u_bar, step, out=step)
            yield Iterate(u_bar, unit, change)
            if change <= settings["tolerance"]:
                return
