"""Whatever turns chunks or slabs into images, and the kind that does so in this process."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import FULL_SPEED_SLICES, Floats
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.jobs.memory import free_bytes_on_gpu, return_freed_memory
from ihqsp.runtime.options import MethodOptions
from ihqsp.runtime.reconstructor import Reconstructor, load_reconstructor

CHUNK_VALUES = 2**22  # large slices go fewer at a time, since working memory follows this


class SlabScan(NamedTuple):
    """All that the solve of one slab of a cone beam needs."""

    scanner: Scanner
    projections: Floats
    survey: Floats  # the same rows for every slab

    def with_views(self, is_kept: NDArray[np.bool_]) -> "SlabScan":
        scanner = self.scanner.replace(angles_deg=self.scanner.view_angles_deg[is_kept])
        kept = (np.compress(is_kept, rows, axis=1) for rows in (self.projections, self.survey))
        return SlabScan(scanner, *kept)


class Placement(NamedTuple):
    backend: str
    device: str  # "cpu", or the GPU's name

    def __str__(self) -> str:
        return self.backend if self.backend == "cpu" else f"{self.backend} ({self.device})"


class Capacity(NamedTuple):
    threads: int
    bytes_per_thread: int


class Workers(Protocol):
    def load(self, scanner: Scanner) -> Placement:
        """Get ready for this scanner, and say where it will run."""

    def map(self, scanner: Scanner, chunks: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
        """Yield each chunk with its images, in order. An unusable slice's image is all NaN."""

    def solve(
        self, slabs: Iterable[SlabScan], most_at_once: int
    ) -> Iterator[tuple[SlabScan, Floats]]:
        """Yield each slab with its volume, in order."""

    def capacity(self) -> Capacity | None:
        """What a cluster can take on. None for this process."""

    def gpu_bytes(self) -> int:
        """What one slab may take of the GPU. Ask only if `load` chose one."""

    def with_options(self, **changes: Any) -> "Workers":
        """The same workers, with another strength or backend."""


class LocalWorkers:
    def __init__(self, options: MethodOptions, clock: Clock) -> None:
        # Files from one scanner share a model; two scanners may alternate without reloading.
        self._reconstructor = lru_cache(maxsize=2)(lambda one: load_reconstructor(one, options))
        self._options, self._clock = options, clock
        self._cone_placement: Placement | None = None

    def with_options(self, **changes: Any) -> Workers:
        return LocalWorkers(replace(self._options, **changes), self._clock)

    def load(self, scanner: Scanner) -> Placement:
        if not scanner.is_cone:
            return placement_of(self._reconstructor(scanner))
        if not self._cone_placement:
            self._cone_placement = placement_of(
                load_reconstructor(least_cone(scanner), self._options)
            )
        return self._cone_placement

    def gpu_bytes(self) -> int:
        return free_bytes_on_gpu()

    def capacity(self) -> None:
        return None

    def solve(
        self, slabs: Iterable[SlabScan], most_at_once: int
    ) -> Iterator[tuple[SlabScan, Floats]]:
        return map(self._solve, slabs)

    def _solve(self, slab: SlabScan) -> tuple[SlabScan, Floats]:
        """Each slab has its own geometry, and its working memory goes with its reconstructor."""
        with self._clock.step("load"):
            return_freed_memory()
            reconstructor = load_reconstructor(slab.scanner, self._options, slab.survey)
            return_freed_memory()
        volume = self._clock.reconstruct(reconstructor, slab.projections)
        del reconstructor
        return_freed_memory()
        return slab, volume

    def map(self, scanner: Scanner, chunks: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
        reconstruct = partial(self._clock.reconstruct, self._reconstructor(scanner))
        for sinograms in chunks:
            yield sinograms, reconstruct_usable(reconstruct, scanner, sinograms)


def placement_of(reconstructor: Reconstructor) -> Placement:
    return Placement(reconstructor.backend, reconstructor.device)


def least_cone(scanner: Scanner) -> Scanner:
    """To try the options, the model and the backend on, before a large scan is read."""
    centred = {"center_offset_rows": 0, "center_offset_slices": 0}
    return scanner.replace(detector_rows=2, image_slices=1, **centred)


def slices_per_chunk(scanner: Scanner) -> int:
    values = max(scanner.image_size**2, scanner.views * scanner.detector_cells)
    return max(1, min(FULL_SPEED_SLICES, CHUNK_VALUES // values))


def finite_slices(stack: Floats) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite(stack).all(axis=(1, 2)))


def reconstruct_usable(
    reconstruct: Callable[[Floats], Floats], scanner: Scanner, sinograms: Floats
) -> Floats:
    """Reconstruct the finite slices. The rest, and any that overflow, become all NaN."""
    usable = finite_slices(sinograms)
    if usable.all():
        with suppress(InputError):  # one by one, below, shows which slice is to blame
            return reconstruct(sinograms)
    images = np.full((len(sinograms), *scanner.image_shape), np.nan, np.float32)
    for row in np.flatnonzero(usable):
        sinogram = sinograms[row : row + 1]
        try:
            images[row] = reconstruct(sinogram)[0]
        except InputError:
            # If it fails at an ordinary size too, the fault is not this slice's: let that out.
            reconstruct(sinogram / (np.abs(sinogram).max() or 1))
    return images
