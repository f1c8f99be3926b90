"""Test slices with their noisy sinograms on the paper's scanner, and how results are scored."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from skimage.metrics import structural_similarity

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.simulate import add_noise
from ihqsp.runtime.simulate.phantoms import WATER_PER_MM
from ihqsp.training.experiments import NOISES, STORED_VIEWS
from ihqsp.training.simulation.samples import line_integrals


class Scores(NamedTuple):
    psnr_db: float
    ssim: float
    mae: float  # of 255, as in the paper
    rmse: float


def score(image: Floats, truth: Floats) -> Scores:
    """Over the whole, unclipped image; the truth spans 0 to 1."""
    error = image.astype(np.float64) - truth
    rmse = float(np.sqrt(np.mean(error**2)))
    ssim = structural_similarity(
        image, truth, data_range=1, gaussian_weights=True, use_sample_covariance=False
    )
    return Scores(-20 * np.log10(rmse), float(ssim), 255 * float(abs(error).mean()), 255 * rmse)


def check_views(views: int) -> None:
    if views < 1 or STORED_VIEWS % views:
        raise InputError(f"views must divide {STORED_VIEWS}, got {views}")


class Cases:
    """From an .npz with `hu` [n, 512, 512]. Each slice is scaled to span 0 to 1, as in the paper.

    An array `sinogram` [n, 360, 800] of those scaled slices, made by another projector, is used
    if it is there.
    """

    def __init__(self, path: Path) -> None:
        try:
            with np.load(path, allow_pickle=False) as stored:
                self.hu, clean = stored["hu"].astype(np.float32), stored.get("sinogram")
        except Exception as error:  # NumPy has an error for each way in which a file can be wrong
            raise InputError(f"{path} must be an .npz with an array hu: {error}") from None
        scanner = Scanner.paper(STORED_VIEWS)
        if self.hu.shape[1:] != scanner.image_shape or not len(self.hu):
            raise InputError(f"hu must have the shape [n, 512, 512], got {self.hu.shape}")
        self.span_hu = np.ptp(self.hu, axis=(1, 2), keepdims=True)
        if not (usable := np.isfinite(self.span_hu) & (self.span_hu > 0)).all():
            raise InputError(f"slice {usable.argmin()} of {path} is flat or not finite; remove it")
        self.truth = (self.hu - self.hu.min((1, 2), keepdims=True)) / self.span_hu
        if clean is None:
            clean = np.stack([line_integrals(image, scanner) for image in self.truth])
        if clean.shape != (len(self.hu), *scanner.sinogram_shape):
            raise InputError(f"sinogram must have the shape [n, 360, 800], got {clean.shape}")
        self._clean = clean.astype(np.float64)

    def sinograms(self, views: int, noise: str) -> Floats:
        """Always the same for the same arguments, and in the unit of `truth`."""
        check_views(views)
        rng = np.random.default_rng([views, NOISES.index(noise)])
        unit = self.span_hu * np.float32(WATER_PER_MM / 1000) if noise == "low-dose" else 1
        return add_noise(self._clean[:, :: STORED_VIEWS // views] * unit, noise, rng) / unit
