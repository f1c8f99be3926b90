"""Solves a box finely, and the rest of the object coarsely.

Every ray through a box also crosses what lies outside it. A coarse volume explains that part, and
the method runs on what is left. Detail outside the box stays in the rays, and acts as noise.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from ihqsp.engine.geometry.extent import orbit_slice, with_rows, with_slices
from ihqsp.engine.geometry.orbit import orbit_of
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Doubles, Floats
from ihqsp.engine.progress import part
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.scale import object_scale
from ihqsp.runtime.jobs.blocks import Box
from ihqsp.runtime.jobs.workers import BlockScan, Solved, Workers
from ihqsp.runtime.messages import Message, note
from ihqsp.runtime.options import MethodOptions
from ihqsp.runtime.prepare.coarser import (
    binned_frames,
    binned_place,
    coarser_detector,
    coarser_grid,
    resampled,
)

_AIR = 0.02  # of the bulk
_TRUSTED_VOXELS = 2.5  # what is wider than so many coarse voxels is taken from the coarse volume


def box_note(factor: int) -> Message:
    """The figures are those of `benchmarks.region`."""
    return note(
        "box",
        f"only a box is solved finely, and the rest with voxels {factor} times as large. In "
        "tests, that lost no PSNR near the orbit's plane, and up to 3 dB far from it, as grain "
        "and streaks. For the exact result, leave out --region and give enough --memory",
    )


def solve_boxes(workers: Workers, options: MethodOptions, blocks: Iterable[BlockScan]) -> Solved:
    """Each block comes back with its coarse volume, and with the voxels of its box."""
    for block in blocks:
        if not (box := block.box):
            yield from workers.solve([block])
            continue
        with part(0, 0.4):
            coarse = _solve_coarsely(workers, block, box.factor)
        with part(0.4, 0.4):
            inside = _box_of(*coarse, block.scanner, box)
            fine = _without_outside(block, box, coarse, inside, options.threads)
        # The smaller the box's share of a ray, the more of the ray's detail is not its own.
        geometry = geometry_of(block.scanner)
        crossed = geometry.slices_met(geometry.region_for(box.slices).rows)
        share = min(len(box.slices) / len(crossed), box.side / block.scanner.image_size)
        strength = min(options.strength * max(0.5 / share, 1) ** 0.5, 100)
        with part(0.4, 1):
            ((_, solved),) = workers.with_options(strength=strength).solve([fine])
        del fine
        least = _AIR * object_scale(coarse[1][::4, ::2, ::2].reshape(1, 1, 1, -1), np).item()
        for image, blurred in zip(solved, inside, strict=True):
            image[:] = blurred + _new_detail(image, blurred, box.factor, least)
        yield block._replace(coarse=coarse), solved


def _solve_coarsely(workers: Workers, block: BlockScan, factor: int) -> tuple[Scanner, Floats]:
    """Returns the scanner of the block's own detector and the coarse grid, and the volume."""
    scanner = coarser_grid(block.scanner, factor)
    is_measured = block.is_measured
    binned = BlockScan(
        coarser_detector(scanner, factor),
        binned_frames(block.projections, factor),
        is_measured=None if is_measured is None else binned_frames(is_measured, factor) > 0.5,
    )
    ((_, volume),) = workers.with_options(detail=0).solve([binned])
    # The projector takes a slice for a slab of one value, whose steps would show in the rows.
    places = binned_place(np.arange(2 * len(volume)), 2)
    halved = {"image_slices": len(places), "slice_mm": scanner.slice_mm / 2}
    scanner = scanner.replace(center_offset_slices=2 * scanner.center_offset_slices, **halved)
    return scanner, resampled(volume, places, 0)


def _box_of(coarse: Scanner, volume: Floats, scanner: Scanner, box: Box) -> Floats:
    heights = (np.array(box.slices) - orbit_slice(scanner)) * scanner.slice_mm / coarse.slice_mm
    volume = resampled(volume, heights + orbit_slice(coarse), 0)
    for axis, start in enumerate(box.corner, 1):
        from_middle = start + np.arange(box.side) - (scanner.image_size - 1) / 2
        volume = resampled(volume, from_middle / box.factor + (coarse.image_size - 1) / 2, axis)
    return volume


def _without_outside(
    block: BlockScan, box: Box, coarse: tuple[Scanner, Floats], inside: Floats, threads: int | None
) -> BlockScan:
    """The scan that the box would give on its own."""
    rows = geometry_of(block.scanner).region_for(box.slices).rows
    scanner, own = (
        with_rows(with_slices(block.scanner, box.slices), rows),
        slice(rows[0], rows.stop),
    )
    projections = _projected(
        with_rows(coarse[0], rows), coarse[1], max(box.factor // 2, 1), threads
    )
    np.subtract(block.projections[own], projections, out=projections)
    is_measured = None if block.is_measured is None else block.is_measured[own]
    if box.side < scanner.image_size:
        scanner, rays = _centred(scanner, box)
        projections = projections[rays]
        is_measured = None if is_measured is None else is_measured[rays]
    projections += Projector(scanner, threads).forward(inside)
    return BlockScan(scanner, projections, is_measured=is_measured)


def _projected(scanner: Scanner, volume: Floats, factor: int, threads: int | None) -> Floats:
    """A coarse volume's shadows are smooth, so only one ray of each bin is traced."""
    values = Projector(coarser_detector(scanner, factor), threads).forward(volume)
    for axis, count in ((2, scanner.detector_cells), (0, scanner.detector_rows)):
        values = resampled(values, binned_place(np.arange(count), factor), axis)
    return values


def _centred(scanner: Scanner, box: Box) -> tuple[Scanner, tuple[np.ndarray, ...]]:
    """A scanner about the box, whose small detector follows its shadow, and the index of those."""
    row, column = (start + (box.side - scanner.image_size) / 2 for start in box.corner)
    height_mm = -scanner.center_offset_slices * scanner.slice_mm
    middle_mm = np.array([column * scanner.pixel_mm, -row * scanner.pixel_mm, height_mm])
    sizes_mm = [box.side * scanner.pixel_mm] * 2 + [scanner.image_slices * scanner.slice_mm]
    corners_mm = middle_mm + np.array([*itertools.product((-0.5, 0.5), repeat=3)]) * sizes_mm
    orbit = orbit_of(scanner)
    shadows = orbit.matrices @ np.vstack([corners_mm.T, np.ones(8)])
    vectors, lines = orbit.vectors.copy(), []
    vectors[:, int(orbit.is_parallel) : 2] -= middle_mm
    for step, count in enumerate((scanner.detector_cells, scanner.detector_rows)):
        lines.append(_covering(shadows[:, step] / shadows[:, 2] + (count - 1) / 2, count))
        vectors[:, 1] += (lines[-1].mean(1) - (count - 1) / 2)[:, None] * vectors[:, 2 + step]
    cells, rows = lines
    centred = scanner.replace(
        view_vectors=vectors.reshape(-1, 12),
        detector_cells=cells.shape[1],
        detector_rows=rows.shape[1],
        image_size=box.side,
        center_offset_slices=0,
    )
    return centred, (rows.T[..., None], np.arange(scanner.views)[:, None], cells)


def _covering(places: Doubles, count: int) -> np.ndarray:
    """[views, pixels]: equally many neighbours, which hold each view's places."""
    width = min(math.ceil(np.ptp(places, axis=1).max()) + 3, count)
    starts = np.rint((places.min(1) + places.max(1) - width + 1) / 2).clip(0, count - width)
    return np.asarray(starts.astype(int)[:, None] + np.arange(width))


def _new_detail(image: Floats, blurred: Floats, factor: int, least: float) -> Floats:
    """Short paths through a box say little about wide shapes, and nothing about the air."""
    from scipy.ndimage import maximum_filter, uniform_filter

    width, change = 2 * round(_TRUSTED_VOXELS * factor / 2) + 1, image - blurred
    change -= uniform_filter(uniform_filter(change, width), width)
    is_near_matter = maximum_filter(blurred > least, 2 * factor + 1)
    return np.asarray(change * uniform_filter(is_near_matter.astype(np.float32), factor))
