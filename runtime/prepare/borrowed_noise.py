"""Noise for readings that were not measured.

The methods estimate the noise from all rays. Smooth ones would make them smooth too little, and
draw the noise of the others as texture.
"""

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.estimate.noise import estimate_noise


def noise_like(measured: Floats, shape: tuple[int, ...], seed: int = 0) -> Floats:
    """As strong as that of a sinogram, in which zeros do not count. The seed decides it."""
    sigma = float(estimate_noise(measured[None])[0])
    return np.random.default_rng(seed).normal(0, sigma, shape).astype(np.float32)
