"""Measures what a lowered model costs, on sinograms whose true images are known."""

import time
from collections.abc import Sequence

import numpy as np
import onnx
from numpy.typing import NDArray

from ihqsp.calibration.fp16 import with_true_rounding
from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.noise import estimate_noise

# Truth that is further than this from the FP32 images, in relative L2, would hide any loss.
_LARGEST_ERROR = 0.3
_TIMED_RUNS = 3


def reconstruct(model: onnx.ModelProto, sinograms: Floats, threads: int) -> Floats:
    backend = CpuBackend(with_true_rounding(model), threads)
    return np.concatenate([backend.run(sinogram[None]) for sinogram in sinograms])


def energy(images: Floats) -> NDArray[np.float64]:
    return np.square(images, dtype=np.float64).sum((1, 2))


def rescan(
    model: onnx.ModelProto, scanner: Scanner, sinograms: Floats, threads: int
) -> tuple[Floats, Floats]:
    """New sinograms and their truth: the FP32 images, scanned with as much noise as was there."""
    truth = reconstruct(model, sinograms, threads)
    noise = np.random.default_rng(0).standard_normal(sinograms.shape, np.float32)
    noise *= estimate_noise(sinograms).sigma[:, None, None]
    return Projector(scanner, threads).forward(truth) + noise, truth


class Trial:
    """Some slices, and how near the FP32 model comes to their truth."""

    def __init__(
        self, model: onnx.ModelProto, sinograms: Floats, truth: Floats, threads: int
    ) -> None:
        self._sinograms, self._truth, self._threads = sinograms, truth, threads
        self._reference = reconstruct(model, sinograms, threads)
        self._error = energy(self._reference - truth)
        if not (self._error < _LARGEST_ERROR**2 * energy(truth)).all():
            raise InputError(
                f"an FP32 image is over {_LARGEST_ERROR:.0%} away from its truth, which would hide "
                "any loss. Leave out slices of air, and check that the truth is in attenuation "
                "per mm, with the order and orientation of the images from ihqsp-infer"
            )

    @property
    def fp32_psnr_db(self) -> float:
        peaks = self._truth.max((1, 2)).astype(np.float64)
        return float(np.mean(10 * np.log10(peaks**2 * self._truth[0].size / self._error)))

    def losses_db(self, lowered: onnx.ModelProto) -> NDArray[np.float64]:
        """Each slice's loss of PSNR. A model cannot pass by moving far and landing well: the loss
        is at least what the change from FP32 would cost as independent noise."""
        images = reconstruct(lowered, self._sinograms, self._threads)
        as_noise = self._error + energy(images - self._reference)
        losses = 10 * np.log10(np.maximum(energy(images - self._truth), as_noise) / self._error)
        return np.where(np.isnan(losses), np.inf, losses)


def latencies_s(models: Sequence[onnx.ModelProto], sinogram: Floats, threads: int) -> list[float]:
    """Each model's best time for one slice on the CPU. They take turns, so they share any load."""
    backends = [CpuBackend(model, threads) for model in models]
    times_s = np.empty((_TIMED_RUNS, len(models)))
    for turn, index in np.ndindex(times_s.shape):
        start_s = time.perf_counter()
        backends[index].run(sinogram[None])
        times_s[turn, index] = time.perf_counter() - start_s
    return list(times_s.min(0))
