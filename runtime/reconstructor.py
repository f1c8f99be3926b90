"""Sinograms in, images out: the one class behind every method and backend."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ihqsp.engine.arguments import as_stack
from ihqsp.engine.backends.base import Backend, NodeTime
from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.extent import with_slices
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import thread_count
from ihqsp.engine.progress import part
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime import methods
from ihqsp.runtime.estimate.survey import SlabOptions, row_energies, survey_rows
from ihqsp.runtime.estimate.truncation import exceeds_image
from ihqsp.runtime.options import MethodOptions, SolverOptions, solver_keywords

if TYPE_CHECKING:
    from ihqsp.runtime.profiling import Profile

# A run's working memory grows with its pixels and rays, so a long stack goes through in parts.
VALUES_PER_RUN = 4 * 512 * 512
Run = Callable[[Backend, Floats], Floats]


class Reconstructor:
    """Reconstructs one scanner's sinograms. Share it between threads freely: calls release the GIL.

    `method` is net, net-fast, net-lite, ihqsp-cg, hqsp-cg, hqs-cg or fbp. `model` replaces the
    shipped model of a learned method, and `solver` sets the options of a classical one. A
    `strength` above 1 gives a smoother image and one below 1 a sharper, noisier one. `warn=False`
    skips the check for an object that is wider than the image, or longer than a cone beam's grid.

    A cone beam's call takes one whole scan. If the object is longer than the grid, the call solves
    on more slices and crops them.
    """

    def __init__(
        self,
        scanner: Scanner,
        method: str = "net",
        *,
        model: str | Path | None = None,
        backend: str = "auto",
        threads: int | None = None,
        strength: float = 1.0,
        solver: SolverOptions | None = None,
        warn: bool = True,
    ) -> None:
        given = solver_keywords(solver)
        given |= {"model": model, "backend": backend, "strength": strength}
        threads = threads if threads is None else thread_count(threads)
        self._set_up(scanner, MethodOptions(method=method, threads=threads, **given), warn)

    def _set_up(self, scanner: Scanner, options: MethodOptions, warn: bool) -> None:
        self.scanner, self.method, self._options = scanner, options.method, options
        self._warns = warn and not methods.is_direct(self.method)
        _refuse_unused(options)
        self._load(lambda own: self._open(own, options))
        self._weights = read_model(self._options.model)  # the file may be gone by the next pickle

    def _load(self, open_for: Callable[[Scanner], Backend]) -> None:
        self.threads = thread_count(self._options.threads)
        self._backend = open_for(self.scanner)
        self._longer: dict[range, Backend] = {}  # the last one used, by its slices

    def _open(self, scanner: Scanner, options: MethodOptions) -> Backend:
        projector = Projector(scanner, self.threads)  # a graph shares its ray plan
        backend: Backend = methods.MODULES[self.method].load(projector, options)
        return backend

    def _open_again(self, scanner: Scanner) -> Backend:
        from tempfile import TemporaryDirectory

        with TemporaryDirectory() as folder:
            return self._open(scanner, with_model(self._options, self._weights, folder))

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_backend", "_longer")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._load(self._open_again)

    @property
    def backend(self) -> str:
        """The backend in use: cpu, cuda, tensorrt or torch."""
        return self._backend.name

    @property
    def device(self) -> str:
        """Where it runs: "cpu", or the GPU's name."""
        return self._backend.device

    def __call__(self, sinogram: ArrayLike) -> Floats:
        """Line integrals [views, cells], or a stack of them, to attenuation per mm.

        A cone beam takes [rows, views, cells], and gives [slices, size, size].
        """
        return self._reconstruct(sinogram, lambda backend, sinograms: backend.run(sinograms))

    def timed(self, sinogram: ArrayLike) -> tuple[Floats, list[NodeTime]]:
        """The image, and the time of every node, counted from the start of this call."""
        start_s = time.perf_counter()
        times: list[NodeTime] = []

        def run(backend: Backend, sinograms: Floats) -> Floats:
            images, nodes = backend.run_timed(sinograms)
            last_end_s = max((node.start_s + node.duration_s for node in nodes), default=0)
            offset_s = max(time.perf_counter() - start_s - last_end_s, 0)
            times.extend(NodeTime(n.name, n.start_s + offset_s, n.duration_s) for n in nodes)
            return images

        return self._reconstruct(sinogram, run), times

    def profile(self, sinogram: ArrayLike) -> tuple[Floats, "Profile"]:
        """The image, and where the time went, step by step."""
        from ihqsp.runtime.profiling import Recorder

        recorder = Recorder()
        return recorder.reconstruct(self, sinogram), recorder.profile

    def stream(self, sinograms: Iterable[ArrayLike], queue_size: int = 16) -> Iterator[Floats]:
        """Yield an image for each sinogram as it arrives, in order, reading `queue_size` ahead."""
        from ihqsp.runtime.streaming import stream_images

        if geometry_of(self.scanner).couples_slices:  # whole scans are too large to read ahead
            return (self(projections) for projections in sinograms)
        return stream_images(self, sinograms, queue_size)

    def _reconstruct(self, sinogram: ArrayLike, run: Run) -> Floats:
        stack, is_stack = as_stack(sinogram, self.scanner.sinogram_shape, "sinogram")
        is_coupled = geometry_of(self.scanner).couples_slices
        images = (self._reconstruct_volume if is_coupled else self._reconstruct_slices)(stack, run)
        if not np.isfinite(images).all():
            raise InputError(
                "the image is not finite; check the sinogram's unit, the model and the options"
            )
        return images if is_stack else images[0]

    def _reconstruct_slices(self, stack: Floats, run: Run) -> Floats:
        self._check_width(stack)
        values = max(math.prod(self.scanner.image_shape), math.prod(self.scanner.sinogram_shape))
        step = max(1, VALUES_PER_RUN // values)
        if len(stack) and (len(stack) <= step or self.device != "cpu"):  # a GPU has its own batches
            return run(self._backend, stack)
        images = np.empty((len(stack), *self.scanner.image_shape), np.float32)
        for start in range(0, len(stack), step):
            with part(start / len(stack), min((start + step) / len(stack), 1)):
                images[start : start + step] = run(self._backend, stack[start : start + step])
        return images

    def _reconstruct_volume(self, projections: Floats, run: Run) -> Floats:
        from ihqsp.runtime.estimate.long_object import slices_needed

        count = self.scanner.image_slices
        self._check_width(
            projections[survey_rows(row_energies(projections))] if self._warns else []
        )
        slices = slices_needed(self.scanner, projections) if self._warns else range(count)
        if len(slices) == count:
            return run(self._backend, projections)
        if not (backend := self._longer.get(slices)):
            backend = self._open_again(with_slices(self.scanner, slices))
            self._longer = {slices: backend}
        return run(backend, projections)[-slices.start :][:count].copy()

    def _check_width(self, sinograms: Iterable[Floats]) -> None:
        if self._warns and any(exceeds_image(self.scanner.in_plane, one) for one in sinograms):
            warnings.warn(
                "the object is wider than the image, which will spoil all of it; "
                "raise image_size or pixel_mm",
                stacklevel=5,
            )


def load_reconstructor(
    scanner: Scanner, options: MethodOptions, survey: Floats | None = None
) -> Reconstructor:
    """For the pipeline and the commands, which widen and lengthen the grid themselves.

    A slab of a cone beam takes the `survey` of the whole scan.
    """
    options = SlabOptions(survey=survey, **vars(MethodOptions.part_of(options)))
    reconstructor = Reconstructor.__new__(Reconstructor)
    reconstructor._set_up(scanner, options, warn=False)
    return reconstructor


def read_model(path: Path | None) -> bytes:
    try:
        return path.read_bytes() if path else b""
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}.") from error


def with_model(options: MethodOptions, weights: bytes, folder: str) -> MethodOptions:
    """The options, with a model that came from another process, or another time, in this folder."""
    model = Path(folder, options.model.name if options.model else "shipped.onnx")
    model.write_bytes(weights)
    return replace(options, model=model) if weights else options


def _refuse_unused(options: MethodOptions) -> None:
    """Refuse an option that the method would ignore."""
    for name, is_given, problem in (
        ("model", options.model is not None, "uses no model"),
        ("backend", options.backend not in ("auto", "cpu"), "runs on the CPU only"),
        ("solver", bool(options.solver), "has no solver options"),
        ("strength", options.strength != 1, "has no strength"),
    ):
        if is_given and name not in methods.MODULES[options.method].OPTIONS:
            others = [one for one in methods.METHODS if name in methods.MODULES[one].OPTIONS]
            raise InputError(
                f"{options.method} {problem}; leave that out, or use one of {', '.join(others)}"
            )
