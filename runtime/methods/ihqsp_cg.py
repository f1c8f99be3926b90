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
from ihqsp.engine.projector import Projector, data_weight, noise_gain
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.noise import TINY, fit_noise, object_scale, peak
from ihqsp.runtime.estimate.survey import row_energies, survey_of, survey_rows
from ihqsp.runtime.methods._direct import Direct
from ihqsp.runtime.options import MethodOptions

OPTIONS = ("strength", "solver")
DEFAULTS = {"p": 0.7, "alpha": 0.5, "beta": 0.6, "tolerance": 8e-4, "max_iterations": 100}
CG_ITERATIONS = 7
COARSE_PIXELS = 8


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


def _block_means(images: Floats) -> Floats:
    """Of [slices, size, size], end to end, with zeros beyond the edge."""
    blocks = math.ceil(images.shape[-1] / COARSE_PIXELS)
    extra = 0, blocks * COARSE_PIXELS - images.shape[-1]
    padded = np.pad(images, [(0, 0), extra, extra])
    return padded.reshape(1, 1, -1, COARSE_PIXELS, blocks, COARSE_PIXELS).mean((3, 5))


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
        settings, strength = defaults | options.solver, options.strength
        self._projector, self._settings, self._strength = projector, settings, strength
        self._threads = thread_count(options.threads)
        self._data_weight = data_weight(projector)
        self._noise_gain = noise_gain(self._data_weight, projector.scanner.image_size) * strength
        geometry = geometry_attributes(projector.scanner)
        self._cg = Operator(
            operator_name(projector.scanner, "CgSolve"), {**geometry, "iterations": CG_ITERATIONS}
        )
        self._survey, plane = survey_of(options), projector.scanner.in_plane
        self._fan = None if plane is projector.scanner else Projector(plane, self._threads)
        self._prox = Operator("FrameletProx", {"p": float(settings["p"])})  # u, τ to Wᵀprox(Wu)

    def __call__(self, sinograms: Floats) -> Floats:
        scanner = self._projector.scanner
        images = progress.map_in_turn(self._last, [*sinograms.reshape(-1, *scanner.sinogram_shape)])
        return np.array(images, np.float32).reshape(-1, *scanner.image_shape[-2:])

    def _last(self, sinogram: Floats) -> Floats:
        tolerance, most = self._settings["tolerance"], int(self._settings["max_iterations"])
        return progress.last_of(  # the change falls about as 1/k²
            self.iterates(sinogram), most, lambda one: math.sqrt(tolerance / (one.change + TINY))
        ).image

    def _start(self, sinogram: Floats) -> tuple[Floats, Floats, Floats, float, float]:
        """f, u_FBP and D for an object whose bulk has the value 1, with its noise and unit."""
        projector, rows = self._projector, sinogram.reshape(-1, *sinogram.shape[-2:])
        rows = rows[survey_rows(row_energies(rows))] if self._survey is None else self._survey
        largest = peak(rows.reshape(1, 1, -1, rows.shape[-1]), np).item()
        f, rows = sinogram / np.float32(largest), rows / np.float32(largest)
        noise = fit_noise(rows.reshape(1, 1, -1, rows.shape[-1]), np)
        u_fbp = projector.fbp(f, "hann").reshape(-1, *projector.scanner.image_shape[-2:])
        scale = object_scale(_block_means(self._fan.fbp(rows, "hann") if self._fan else u_fbp), np)
        f = f.reshape(-1, 1, *f.shape[-2:])
        ray_weights = np.concatenate([noise.ray_weights(row, np) * self._data_weight for row in f])
        sigma, unit = noise.sigma.item() / scale.item(), scale.item() * largest
        return np.divide(f, scale), np.divide(u_fbp[:, None], scale), ray_weights, sigma, unit

    def iterates(self, sinogram: Floats) -> Iterator[Iterate]:
        """Every ū of one slice or cone-beam scan, up to the stopping rule."""
        settings, threads = self._settings, self._threads
        f, u, ray_weights, sigma, unit = self._start(sinogram)

        p, alpha, beta = settings["p"], settings["alpha"], settings["beta"]
        lam, gamma = default_penalty(sigma * self._noise_gain, p)
        lam = settings["lam"] * self._strength if "lam" in settings else lam
        gamma = settings.get("gamma", gamma)
        tau = np.full((len(u), 1, 1, 1), min(threshold(lam, gamma, p), 1e30), np.float32)

        judged = _slices_to_judge(self._projector.scanner)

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
