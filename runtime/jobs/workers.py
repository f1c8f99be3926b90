"""Whatever turns blocks into images, and the kind that does so in this process."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import with_views
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats
from ihqsp.engine.progress import part
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.jobs.blocks import Box
from ihqsp.runtime.jobs.memory import free_bytes_on_gpu, return_freed_memory
from ihqsp.runtime.jobs.metal import Metal
from ihqsp.runtime.options import MethodOptions
from ihqsp.runtime.reconstructor import Reconstructor, load_reconstructor


class BlockScan(NamedTuple):
    """All that the solve of one block needs."""

    scanner: Scanner
    projections: Floats  # [rows, views, cells]
    # The same rows for every slab of a cone beam: [rows, (values, is measured), views, cells].
    survey: Floats | None = None
    is_measured: NDArray[np.bool_] | None = None  # the other rays get no weight
    plane: Scanner | None = None  # of the survey, unless the orbit is a circle
    metal: Metal | None = None  # that the projections no longer hold
    box: Box | None = None
    coarse: tuple[Scanner, Floats] | None = None  # all of the slab, once a box is solved

    def with_views(self, is_kept: NDArray[np.bool_]) -> "BlockScan":
        in_survey = np.resize(is_kept, self.plane.views) if self.plane else is_kept
        return BlockScan(
            with_views(self.scanner, is_kept),
            np.compress(is_kept, self.projections, -2),
            None if self.survey is None else np.compress(in_survey, self.survey, -2),
            None if self.is_measured is None else np.compress(is_kept, self.is_measured, -2),
            self.plane and with_views(self.plane, in_survey),
        )

    def with_rows(self, rows: slice) -> "BlockScan":
        """Of a stack."""
        is_measured = None if self.is_measured is None else self.is_measured[rows]
        return self._replace(projections=self.projections[rows], is_measured=is_measured)


Solved = Iterator[tuple[BlockScan, Floats]]


class Placement(NamedTuple):
    backend: str
    device: str  # "cpu", or the GPU's name

    def __str__(self) -> str:
        return self.backend if self.backend == "cpu" else f"{self.backend} ({self.device})"


ON_CPU = Placement("cpu", "cpu")


class Capacity(NamedTuple):
    threads: int
    bytes_per_thread: int


class Workers(Protocol):
    def load(self, scanner: Scanner) -> Placement:
        """Get ready for this scanner, and say where it will run."""

    def solve(self, blocks: Iterable[BlockScan], most_at_once: int = 1) -> Solved:
        """Yield each block with its slices, in order. An unusable slice is all NaN."""

    def capacity(self) -> Capacity | None:
        """What a cluster can take on. None for this process."""

    def gpu_bytes(self) -> int:
        """What one block may take of the GPU. Ask only if `load` chose one."""

    def with_options(self, **changes: Any) -> "Workers":
        """The same workers, with another strength or backend."""


class LocalWorkers:
    """Each worker of a cluster has one too."""

    def __init__(self, options: MethodOptions, clock: Clock) -> None:
        self._options, self._clock = options, clock
        # Files from one scanner share a model; two scanners may alternate without reloading.
        self._kept = lru_cache(maxsize=2)(lambda one: load_reconstructor(one, options))
        self._cone_placement: Placement | None = None

    def with_options(self, **changes: Any) -> Workers:
        return LocalWorkers(replace(self._options, **changes), self._clock)

    def load(self, scanner: Scanner) -> Placement:
        with self._clock.step("load"):
            if not geometry_of(scanner).couples_slices:
                return _placement_of(self._kept(scanner))
            if not self._cone_placement:  # one slice tries the options, the model and the backend
                centred = {"center_offset_rows": 0, "center_offset_slices": 0}
                least = with_views(scanner, geometry_of(scanner).runs[0])
                least = least.replace(detector_rows=2, image_slices=1, **centred)
                self._cone_placement = _placement_of(load_reconstructor(least, self._options))
            return self._cone_placement

    def capacity(self) -> None:
        return None

    def gpu_bytes(self) -> int:
        return free_bytes_on_gpu()

    def solve(self, blocks: Iterable[BlockScan], most_at_once: int = 1) -> Solved:
        return map(self._solve, blocks)

    def _solve(self, block: BlockScan) -> tuple[BlockScan, Floats]:
        """Each slab has its own geometry, and its working memory goes with its reconstructor."""
        if not geometry_of(block.scanner).couples_slices:
            with part(0, 0):  # loading projects too, which is no share of the solve
                reconstruct = partial(self._clock.reconstruct, self._kept(block.scanner))
            return block, reconstruct_usable(reconstruct, block)
        with self._clock.step("load"), part(0, 0):
            return_freed_memory()
            settings = block.survey, block.is_measured is not None, block.plane
            reconstructor = load_reconstructor(block.scanner, self._options, *settings)
            return_freed_memory()
        volume = self._clock.reconstruct(reconstructor, block.projections, block.is_measured)
        del reconstructor
        return_freed_memory()
        return block, volume


def _placement_of(reconstructor: Reconstructor) -> Placement:
    return Placement(reconstructor.backend, reconstructor.device)


def reconstruct_usable(reconstruct: Callable[[Floats, Any], Floats], block: BlockScan) -> Floats:
    """Reconstruct the finite slices. The rest, and any that overflow, become all NaN."""
    usable = np.isfinite(block.projections).all(axis=(1, 2))
    if usable.all():
        with suppress(InputError):  # one by one, below, shows which slice is to blame
            return reconstruct(block.projections, block.is_measured)
    images = np.full((usable.size, *block.scanner.image_shape), np.nan, np.float32)
    for row in np.flatnonzero(usable):
        _, sinogram, _, weights, *_ = block.with_rows(slice(row, row + 1))
        try:
            images[row] = reconstruct(sinogram, weights)[0]
        except InputError:
            # If it fails at an ordinary size too, the fault is not this slice's: let that out.
            reconstruct(sinogram / (np.abs(sinogram).max() or 1), weights)
    return images
