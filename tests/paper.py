"""The method in dense float64 matrices, written from the paper's equations and in its letters.

It shares no solver code with the product. Its departures from the paper are those that
docs/method.md lists. Images and sinograms are flat vectors.
"""

from typing import NamedTuple

import numpy as np

from ihqsp import Projector
from ihqsp.runtime.estimate.noise import estimate_noise
from ihqsp.runtime.estimate.scale import object_scale
from tests.engine import reference

CG_ITERATIONS = 7
LARGEST_EIGENVALUE = 8.4


class Estimates(NamedTuple):
    scale: float  # the attenuation of the object's bulk, per mm
    sigma: float  # the noise of a typical ray, in the sinogram's unit
    ray_weights: np.ndarray


def block_means(image):
    return image.reshape(1, 1, len(image) // 8, 8, -1, 8).mean((3, 5))


def estimate(sinogram, fbp):
    """All that the equations take from the product's estimators, which have their own tests."""
    noise = estimate_noise([sinogram])
    scale = object_scale(block_means(fbp), np).item()
    return Estimates(scale, noise.model_sigma(np).item(), noise.ray_weights(sinogram, np).ravel())


class Problem:
    """½‖Au − f‖²_D + λ‖z‖ₚᵖ + ½γ‖Wu − z‖², equation (4), where the object's bulk is 1."""

    def __init__(self, scanner, sinogram, estimate=estimate):
        self.scanner, size = scanner, scanner.image_size
        fbp = Projector(scanner).fbp(sinogram, "hann").astype(np.float64)
        self.scale, sigma, ray_weights = estimate(sinogram.astype(np.float64), fbp)
        self.f, self.u_fbp = sinogram.ravel() / np.float64(self.scale), fbp.ravel() / self.scale
        self.A = A = reference.system_matrix(scanner)
        pixels = np.eye(size * size).reshape(size, size, -1)
        self.W = reference.framelet(pixels).reshape(-1, size * size)
        chords = A.sum(1)  # one step of the power method, from a uniform image
        weight = LARGEST_EIGENVALUE * (chords @ chords) / np.square(A.T @ chords).sum()
        self.D = weight * ray_weights
        self.noise = sigma / self.scale * np.sqrt(weight * size / 512)

    def solve(self, start, z_bar, gamma):
        """Equation (7): conjugate gradients on (AᵀDA + γWᵀW) u = AᵀDf + γWᵀz̄."""
        A, D, W = self.A, self.D, self.W

        def normal(u):
            return A.T @ (D * (A @ u)) + gamma * (W.T @ (W @ u))

        u = start
        direction = residual = A.T @ (D * self.f) + gamma * (W.T @ z_bar) - normal(u)
        for _ in range(CG_ITERATIONS):
            norm, turned = residual @ residual, normal(direction)
            step = norm / (direction @ turned)
            u, residual = u + step * direction, residual - step * turned
            direction = residual + (residual @ residual) / norm * direction
        return u

    def image(self, u):
        return self.scale * u.reshape(self.scanner.image_shape)


def prox(t, p, eta):
    """Equations (9) and (10): the x that minimises |x|ᵖ + η/2 (x − t)², by bisection."""
    rho = (2 * (1 - p) / eta) ** (1 / (2 - p))
    tau = rho + p * rho ** (p - 1) / eta
    low, high = np.full_like(t, rho), np.maximum(abs(t), tau)
    for _ in range(60):
        g = (low + high) / 2
        is_above = p * g ** (p - 1) + eta * (g - abs(t)) > 0
        low, high = np.where(is_above, low, g), np.where(is_above, g, high)
    return np.where(abs(t) > tau, np.sign(t) * low, 0)


def eta_for_threshold(tau, p):
    """The η whose prox has the threshold τ, from equation (10): τ = ρ (2 − p) / (2 − 2p)."""
    return 2 * (1 - p) / (tau * (2 - 2 * p) / (2 - p)) ** (2 - p)


def algorithm_1(problem, p, alpha, beta, lam, gamma, tolerance, max_iterations):
    """The image, and the number of iterations."""
    W = problem.W
    u = u_bar = problem.u_fbp
    z_bar = W @ u
    for k in range(1, max_iterations + 1):
        z = prox(W @ u_bar, p, gamma / lam)  # (5)
        z_bar = z + alpha * (z - z_bar)  # (6)
        u = problem.solve(u, z_bar, gamma)  # (7)
        before, u_bar = u_bar, u + beta * (u - u_bar)  # (8)
        if np.linalg.norm(u_bar - before) <= tolerance * np.linalg.norm(before):
            return problem.image(u_bar), k
    return problem.image(u_bar), max_iterations


def unrolled(problem, stages, p, alpha, beta):
    """IHQSp-Net. Each stage is (Net, γ, τ, lead), and Net also sees what CG last added."""
    W = problem.W
    u_bar = problem.u_fbp
    z_bar, added = W @ u_bar, np.zeros_like(u_bar)
    for net, gamma, tau, lead in stages:
        u_hat = u_bar + net(u_bar, added)  # section III
        z = prox(W @ (u_bar + lead * (u_hat - u_bar)), p, eta_for_threshold(tau, p))  # (5)
        z_bar = z + alpha * (z - z_bar)  # (6)
        u = problem.solve(u_hat, z_bar, gamma)  # (7)
        u_bar, added = u + beta * (u - u_bar), u - u_hat  # (8)
    return problem.image(u_bar)
