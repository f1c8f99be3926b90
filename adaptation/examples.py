"""Sparse scans that are drawn from a piece, each with a way to tell an image's error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from ihqsp.adaptation.pieces import LEAST_SPARSE_VIEWS, Piece
from ihqsp.engine.geometry.coverage import reach_mm
from ihqsp.engine.geometry.extent import with_views
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import block_means
from ihqsp.runtime.estimate.scale import COARSE_PIXELS, object_scale

_TILE_PIXELS = {False: 384, True: 160}  # by whether it is a cone beam
_TILE_TRIES = 4
_MOST_TARGETS = 720


class Example(NamedTuple):
    """Images are [slices, size, size], also of one slice."""

    scanner: Scanner
    sinogram: Floats  # [rows, views, cells]
    weights: Floats | None
    dense: Floats  # the image of all views
    care: Floats  # 1 where the error is known
    error_of: Callable[[Floats], Floats]  # its noise is not that of the sinogram

    @property
    def bulk(self) -> float:
        coarse = block_means(self.dense * self.care, COARSE_PIXELS)
        return float(object_scale(coarse.reshape(1, 1, -1, coarse.shape[-1]), np).item())

    @property
    def matter(self) -> Floats:
        """Smooth, and 1 in the bulk."""
        return np.asarray(gaussian_filter(self.dense, (0, 1.5, 1.5)) * self.care / self.bulk)

    def with_flaws(self, flaws: Floats) -> "Example":
        return self._replace(
            sinogram=self.sinogram + _projector(self.scanner).forward(flaws),
            error_of=lambda image: self.error_of(image - flaws),
        )


Solve = Callable[[Example], Floats]


def draw_example(piece: Piece, views: int, first_model: Solve, rng: np.random.Generator) -> Example:
    """The object is turned and mirrored at random, and so many views are taken evenly."""
    if piece.image is not None:
        return _tile(piece, piece.image, views, rng)
    scanner, values, is_measured = piece.scanner, piece.values, piece.is_measured
    angles_deg, offset = scanner.view_angles_deg, scanner.center_offset_cells
    if rng.random() < 0.5:
        angles_deg, offset, values = -angles_deg, -offset, values[..., ::-1]
        is_measured = None if is_measured is None else is_measured[..., ::-1]
    has_corners = reach_mm(scanner) > 0.51 * scanner.image_size * scanner.pixel_mm
    turn_deg = 90 * (rng.integers(4) if has_corners else rng.uniform(0, 4))
    scanner = scanner.replace(angles_deg=angles_deg + turn_deg, center_offset_cells=offset)

    given = _evenly(piece.inputs, scanner.view_angles_deg, views, rng)
    others = np.setdiff1d(piece.targets, given)
    others = others[:: -(-len(others) // _MOST_TARGETS)]
    unseen, seen = _projector(with_views(scanner, others)), with_views(scanner, given)
    care = np.zeros((scanner.image_slices or 1, scanner.image_size, scanner.image_size), "f4")
    care[piece.own] = is_seen = _radii(scanner.image_size) * scanner.pixel_mm < reach_mm(scanner)

    weights = None if is_measured is None else is_measured[:, given].astype(np.float32)
    dense = _projector(scanner).fbp(values)
    example = Example(seen, values[:, given], weights, dense, care, np.zeros_like)

    def corrected(image: Floats) -> Floats:
        misfit = values[:, others] - unseen.forward(image)
        return image + unseen.fbp(
            misfit if is_measured is None else misfit * is_measured[:, others]
        )

    if not piece.is_complete:  # where no view tells, the first model stays right
        truth = corrected(first_model(example))
        return example._replace(dense=truth, error_of=lambda image: image - truth)
    theirs = unseen.fbp(values[:, others])

    def error_of(image: Floats) -> Floats:
        """The projector interpolates, and so does FBP. So an image that fits the views is as much
        too sharp as their FBP is too soft. Beyond the detector's reach is air.
        """
        return np.asarray(image - is_seen * (corrected(image) + theirs) / 2, np.float32)

    return example._replace(error_of=error_of)


def _evenly(
    allowed: NDArray[np.intp], angles_deg: NDArray[np.float64], count: int, rng: np.random.Generator
) -> NDArray[np.intp]:
    order = np.argsort(angles_deg, kind="stable")
    ranks = np.flatnonzero(np.isin(order, allowed))
    wanted = ((np.arange(count) + rng.random()) * len(order) / count).astype(int)
    return np.unique(order[ranks[np.searchsorted(ranks, wanted).clip(max=len(ranks) - 1)]])


def _tile(piece: Piece, image: Floats, views: int, rng: np.random.Generator) -> Example:
    """A round part of the dense image, scanned again with as many views for each pixel."""
    whole, full = piece.scanner, image.shape[-1]
    size = min(_TILE_PIXELS[whole.is_cone], full)
    inside = np.clip(size / 2 - 1 - _radii(size), 0, 1)
    places = rng.integers(0, full - size + 1, (_TILE_TRIES, 2))
    truth = max((image[:, y : y + size, x : x + size] * inside for y, x in places), key=np.sum)
    truth = np.rot90(truth, int(rng.integers(4)), (1, 2))[..., :: rng.choice([-1, 1])].copy()

    plane, count = geometry_of(whole).typical_plane, max(views * size // full, LEAST_SPARSE_VIEWS)
    angles_deg = plane.view_angles_deg
    shadow = 1.2 * whole.magnification  # times a length at the axis
    scanner = plane.replace(
        angles_deg=angles_deg[_evenly(np.arange(plane.views), angles_deg, count, rng)],
        image_size=size,
        detector_cells=math.ceil(shadow * size * whole.pixel_mm / whole.cell_mm),
        center_offset_cells=0,
    )
    if whole.is_cone:
        far_mm = 1e3 * size * whole.pixel_mm  # which stands in for a parallel beam
        scanner = scanner.replace(
            beam="cone-flat",
            source_to_center_mm=plane.source_to_center_mm or far_mm,
            source_to_detector_mm=plane.source_to_detector_mm or far_mm,
            detector_rows=math.ceil(shadow * len(truth) * whole.slice_mm / whole.row_mm),
            row_mm=whole.row_mm,
            image_slices=len(truth),
            slice_mm=whole.slice_mm,
        )
    sinogram = _projector(scanner).forward(truth)
    (rows, count, cells), noise = sinogram.shape, piece.values
    first = rng.integers(0, max(noise.shape[2] - cells, 0) + 1, (count, 1))
    picked = rng.choice(noise.shape[1], (count, 1), replace=count > noise.shape[1])
    noise = noise[:, picked, (first + np.arange(cells)) % noise.shape[2]]
    # Fewer views would make a noisier image.
    sinogram += noise[np.arange(rows) % len(noise)] * np.float32(math.sqrt(count / views))
    care = np.broadcast_to(_radii(size) < size / 2 - 6, truth.shape).astype(np.float32)
    return Example(scanner, sinogram, None, truth, care, lambda image: image - truth)


def _radii(size: int) -> Floats:
    places = np.arange(size, dtype=np.float32) - np.float32((size - 1) / 2)
    return np.hypot(places, places[:, None])


def _projector(scanner: Scanner) -> Projector:
    return Projector(scanner, torch.get_num_threads())
