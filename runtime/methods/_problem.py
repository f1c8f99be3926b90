"""A scan in units where its object's bulk has the value 1, as the graph poses it, in NumPy."""

import math
from typing import NamedTuple

import numpy as np

from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.graph import scanner_constants
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.arrays import peak
from ihqsp.runtime.estimate.noise import Noise, fit_noise, shipped_layers
from ihqsp.runtime.estimate.scale import COARSE_PIXELS, object_scale
from ihqsp.runtime.estimate.survey import row_energies, survey_rows
from ihqsp.runtime.estimate.unmeasured import filled, measured_rays
from ihqsp.runtime.methods._detail import default_gain, filtered_residual, share_by_place


class Problem(NamedTuple):
    f: Floats  # [rows, 1, views, cells]
    ray_weights: Floats  # the diagonal of D
    noise: Noise  # of data whose peak is 1
    bulk: Floats  # the attenuation of the object's bulk, for such data
    unit: float


class Poser:
    """For one slice or cone-beam scan at a time. A slab takes the `survey` of the whole scan."""

    def __init__(
        self,
        projector: Projector,
        threads: int,
        survey: Floats | None = None,
        plane: Scanner | None = None,
    ) -> None:
        self._projector, self._survey, geometry = projector, survey, geometry_of(projector.scanner)
        plane = plane or geometry.typical_plane
        self._runs = geometry.sample_runs if survey is None else np.arange(plane.views)[None]
        self._fan = projector if plane == projector.scanner else Projector(plane, threads)
        constants = scanner_constants(projector.scanner, threads=threads, plane=plane)
        self.constants = {name.removeprefix("bound."): one for name, one in constants.items()}

    def __call__(self, sinogram: Floats, weights: Floats | None = None) -> Problem:
        f, measured = sinogram.reshape(-1, 1, *sinogram.shape[-2:]), None
        if weights is not None:
            weights = weights.reshape(f.shape)
            pairs = zip(f[:, None], weights[:, None], strict=True)
            f = np.concatenate([filled(*pair, np) for pair in pairs])
        if self._survey is not None:
            rows, measured = self._survey[:, 0], _end_to_end(self._survey[:, 1])
        else:
            picked = survey_rows(row_energies(f))
            rows = f[picked, 0]
            if weights is not None:
                measured = _end_to_end(measured_rays(f[picked], weights[picked], np))
        largest = peak(_end_to_end(rows), np)
        rows = rows / largest[0]
        noise = fit_noise(_end_to_end(rows), shipped_layers(), np, measured)
        sinograms = np.concatenate(rows[:, self._runs])
        bulk = object_scale(_block_means(self._fan.fbp(sinograms, "hann")), np)
        f = f / largest
        ray_weights = np.concatenate([noise.ray_weights(row, np) for row in f])
        ray_weights *= self.constants["data_weight"] * (1 if weights is None else weights)
        return Problem(np.divide(f, bulk, out=f), ray_weights, noise, bulk, (bulk * largest).item())

    def lost_detail(self, problem: Problem, image: Floats) -> Floats:
        """What `--detail 1` adds to an image. Both are per mm."""
        if not problem.unit:  # the scan is empty
            return np.zeros_like(image)
        projector, constants = self._projector, self.constants
        residual = projector.forward(image).reshape(problem.f.shape)
        gain = default_gain(problem.noise, problem.bulk, constants, np) * np.float32(problem.unit)
        for row, f, weights in zip(residual, problem.f, problem.ray_weights, strict=True):
            rays = f[None], weights / constants["data_weight"], constants["cells_per_pixel"]
            row[:] = (filtered_residual(f[None] - row / problem.unit, *rays, np) * gain)[0]
        details = projector.fbp(residual.reshape(projector.scanner.sinogram_shape), "hann")
        for detail, plane in zip(details, image, strict=True):  # in parts, to save memory
            detail *= share_by_place(plane / problem.unit, np)
        return details


def lost_details(scanner: Scanner, stack: Floats, images: Floats, threads: int) -> Floats:
    """For images of slices, or for a volume. The views may be followed by their weights."""
    pose, (*rows, views, cells) = (
        Poser(Projector(scanner, threads), threads),
        scanner.sinogram_shape,
    )
    scans = stack.reshape(-1, *rows, stack.shape[1], cells)
    details = np.empty_like(images).reshape(-1, *scanner.image_shape)
    for detail, image, scan in zip(details, images.reshape(details.shape), scans, strict=True):
        detail[:] = pose.lost_detail(pose(*np.split(scan, stack.shape[1] // views, -2)), image)
    return details.reshape(images.shape)


def _end_to_end(rows: Floats) -> Floats:
    return rows.reshape(1, 1, -1, rows.shape[-1])


def _block_means(images: Floats) -> Floats:
    """Of [slices, size, size], end to end, with zeros beyond the edge."""
    blocks = math.ceil(images.shape[-1] / COARSE_PIXELS)
    extra = 0, blocks * COARSE_PIXELS - images.shape[-1]
    padded = np.pad(images, [(0, 0), extra, extra])
    return padded.reshape(1, 1, -1, COARSE_PIXELS, blocks, COARSE_PIXELS).mean((3, 5))
