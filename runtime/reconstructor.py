"""Sinograms in, images out: the one class behind every method and backend."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ihqsp.engine.arguments import as_stack, as_weighted_stack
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
from ihqsp.runtime.estimate.survey import row_energies, survey_rows
from ihqsp.runtime.estimate.truncation import exceeds_image
from ihqsp.runtime.estimate.unmeasured import filled, interpolate_dead_rows
from ihqsp.runtime.options import LoadOptions, MethodOptions, SolverOptions, solver_keywords

if TYPE_CHECKING:
    from ihqsp.runtime.profiling import Profile

# A run's working memory grows with its pixels and rays, so a long stack goes through in parts.
VALUES_PER_RUN = 4 * 512 * 512
_LEAST_MEAN_WEIGHT = 0.5
_WITHOUT = {
    "model": "uses no model",
    "backend": "runs on the CPU only",
    "solver": "has no solver options",
    "strength": "has no strength",
    "detail": "loses no detail that could be put back",
    "weights": "cannot weigh its rays",
}
Run = Callable[[Backend, Floats], Floats]
Options = TypeVar("Options", bound=MethodOptions)


class Variant(NamedTuple):
    """How a call differs from the usual one, which needs a backend of its own."""

    has_weights: bool
    is_bare: bool  # of detail


class Reconstructor:
    """Reconstructs one scanner's sinograms. Share it between threads freely: calls release the GIL.

    `method` is net, net-fast, net-lite, ihqsp-cg, hqsp-cg, hqs-cg or fbp. `model` replaces the
    shipped model of a learned method, and `solver` sets the options of a classical one. A
    `strength` above 1 gives a smoother image and one below 1 a sharper, noisier one. `detail` is
    how much of the residual is put back, and 1 by default. `warn=False` skips the checks for
    low weights, and for an object that is wider than the image or longer than a cone beam's grid.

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
        detail: float | None = None,
        solver: SolverOptions | None = None,
        warn: bool = True,
    ) -> None:
        given = solver_keywords(solver)
        given |= {"model": model, "backend": backend, "strength": strength, "detail": detail}
        threads = threads if threads is None else thread_count(threads)
        self._set_up(scanner, LoadOptions(method=method, threads=threads, **given), warn)

    def _set_up(self, scanner: Scanner, options: LoadOptions, warn: bool) -> None:
        self.scanner, self.method, self._options = scanner, options.method, options
        self._warns = warn and not methods.is_direct(self.method)
        _refuse_unused(options)
        self._load(lambda own: self._open(own, options))
        self._weights = read_model(self._options.model)  # the file may be gone by the next pickle

    def _load(self, open_for: Callable[[Scanner], Backend]) -> None:
        self.threads = thread_count(self._options.threads)
        self._backend = open_for(self.scanner)
        self._others: dict[Variant, tuple[range, Backend]] = {}  # each for its last slices

    def _open(self, scanner: Scanner, options: LoadOptions) -> Backend:
        projector = Projector(scanner, self.threads)  # a graph shares its ray plan
        backend: Backend = methods.MODULES[self.method].load(projector, options)
        return backend

    def _open_again(self, scanner: Scanner, **changes: Any) -> Backend:
        from tempfile import TemporaryDirectory

        with TemporaryDirectory() as folder:
            return self._open(
                scanner, with_model(replace(self._options, **changes), self._weights, folder)
            )

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_backend", "_others")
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

    def __call__(self, sinogram: ArrayLike, weights: ArrayLike | None = None) -> Floats:
        """Line integrals [views, cells], or a stack of them, to attenuation per mm.

        A cone beam takes [rows, views, cells], and gives [slices, size, size].
        `weights` run from 1, for an ordinary ray, to 0, for one that may hold anything.
        """
        return self._reconstruct(sinogram, _run, weights)

    def parts(self, sinogram: ArrayLike, weights: ArrayLike | None = None) -> tuple[Floats, Floats]:
        """The image with no detail, and what each unit of `detail` adds to it, from one solve."""
        _require("detail", self.method)
        images, details = self._reconstruct(sinogram, _run, weights, in_parts=True)
        return images, details

    def timed(
        self, sinogram: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[Floats, list[NodeTime]]:
        """The image, and the time of every node, counted from the start of this call."""
        start_s = time.perf_counter()
        times: list[NodeTime] = []

        def run(backend: Backend, sinograms: Floats) -> Floats:
            images, nodes = backend.run_timed(sinograms)
            last_end_s = max((node.start_s + node.duration_s for node in nodes), default=0)
            offset_s = max(time.perf_counter() - start_s - last_end_s, 0)
            times.extend(NodeTime(n.name, n.start_s + offset_s, n.duration_s) for n in nodes)
            return images

        return self._reconstruct(sinogram, run, weights), times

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

    def _reconstruct(
        self,
        sinogram: ArrayLike,
        run: Run,
        weights: ArrayLike | None = None,
        in_parts: bool = False,
    ) -> Floats:
        scanner, shape = self.scanner, self.scanner.sinogram_shape
        if weights is None:
            stack, is_stack = as_stack(sinogram, shape, "sinogram")
        else:
            _require("weights", self.method)
            stack, is_stack = as_weighted_stack(sinogram, weights, shape)
            rays = np.split(stack, 2, 1)
            self._check_weights(*rays)
            if geometry_of(scanner).couples_slices:
                interpolate_dead_rows(*rays)
        variant, slices = Variant(weights is not None, in_parts), range(scanner.image_slices)
        if geometry_of(scanner).couples_slices:
            slices = self._slices_needed(stack) if self._warns else slices
            images = run(self._backend_for(variant, slices), stack)
        else:
            self._check_width(stack[:, : scanner.views])
            images = self._in_steps(self._backend_for(variant, slices), stack, run)
        is_longer = len(slices) > scanner.image_slices
        if not np.isfinite(images).all():
            raise InputError(
                "the image is not finite; check the sinogram's unit, the model and the options"
            )
        if in_parts:
            from ihqsp.runtime.methods._problem import lost_details

            solved = with_slices(scanner, slices) if is_longer else scanner
            images = np.stack([images, lost_details(solved, stack, images, self.threads)])
        if is_longer:
            images = images[..., -slices.start : scanner.image_slices - slices.start, :, :].copy()
        return images if is_stack else images[..., 0, :, :]

    def _backend_for(self, variant: Variant, slices: range) -> Backend:
        """On a cone beam's `slices`, which may be more than the scanner's own."""
        variant = variant._replace(is_bare=variant.is_bare and self._options.detail != 0)
        is_longer = len(slices) > self.scanner.image_slices
        if not is_longer and variant == (self._options.stacks_weights, False):
            return self._backend
        if not (kept := self._others.get(variant)) or kept[0] != slices:
            scanner = with_slices(self.scanner, slices) if is_longer else self.scanner
            detail = 0 if variant.is_bare else self._options.detail
            backend = self._open_again(scanner, stacks_weights=variant.has_weights, detail=detail)
            kept = self._others[variant] = slices, backend
        return kept[1]

    def _in_steps(self, backend: Backend, stack: Floats, run: Run) -> Floats:
        values = max(math.prod(self.scanner.image_shape), math.prod(self.scanner.sinogram_shape))
        step = max(1, VALUES_PER_RUN // values)
        if len(stack) and (len(stack) <= step or self.device != "cpu"):  # a GPU has its own batches
            return run(backend, stack)
        images = np.empty((len(stack), *self.scanner.image_shape), np.float32)
        for start in range(0, len(stack), step):
            with part(start / len(stack), min((start + step) / len(stack), 1)):
                images[start : start + step] = run(backend, stack[start : start + step])
        return images

    def _slices_needed(self, projections: Floats) -> range:
        from ihqsp.runtime.estimate.long_object import slices_needed

        if projections.shape[1] > self.scanner.views:  # holes would hide a long object
            rows = (np.split(row, 2, 2) for row in projections[:, None, None])
            projections = np.concatenate([filled(f, weights, np)[0] for f, weights in rows])
        self._check_width(projections[survey_rows(row_energies(projections))])
        return slices_needed(self.scanner, projections)

    def _check_weights(self, sinograms: Floats, weights: Floats) -> None:
        if not self._warns:
            return
        # By the rays' values, so that air does not count. Those of weight 0 hold 0.
        weighted = sum(map(np.vdot, map(np.abs, sinograms), weights))
        whole = sum(np.abs(row).sum() for row in sinograms)
        if weighted < _LEAST_MEAN_WEIGHT * whole:
            warnings.warn(
                f"the weights average {weighted / whole:.2g} in the object, which smooths away "
                "detail; give an ordinary ray 1, as photon noise is weighted already",
                stacklevel=4,
            )

    def _check_width(self, sinograms: Iterable[Floats]) -> None:
        if self._warns and any(exceeds_image(self.scanner.in_plane, one) for one in sinograms):
            warnings.warn(
                "the object is wider than the image, which will spoil all of it; "
                "raise image_size or pixel_mm",
                stacklevel=5 if self.scanner.detector_rows else 4,
            )


def _run(backend: Backend, sinograms: Floats) -> Floats:
    return backend.run(sinograms)


def load_reconstructor(
    scanner: Scanner,
    options: MethodOptions,
    survey: Floats | None = None,
    has_weights: bool = False,
    plane: Scanner | None = None,
) -> Reconstructor:
    """For the pipeline and the commands, which widen and lengthen the grid themselves.

    A slab of a cone beam takes the `survey` of the whole scan, whose rows belong to `plane`.
    """
    loaded = LoadOptions(
        survey=survey,
        plane=plane,
        stacks_weights=has_weights,
        **vars(MethodOptions.part_of(options)),
    )
    reconstructor = Reconstructor.__new__(Reconstructor)
    reconstructor._set_up(scanner, loaded, warn=False)
    return reconstructor


def read_model(path: Path | None) -> bytes:
    try:
        return path.read_bytes() if path else b""
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}.") from error


def with_model(options: Options, weights: bytes, folder: str) -> Options:
    """The options, with a model that came from another process, or another time, in this folder."""
    model = Path(folder, options.model.name if options.model else "shipped.onnx")
    model.write_bytes(weights)
    return replace(options, model=model) if weights else options


def _refuse_unused(options: MethodOptions) -> None:
    """Refuse an option that the method would ignore."""
    for name, is_given in (
        ("model", options.model is not None),
        ("backend", options.backend not in ("auto", "cpu")),
        ("solver", bool(options.solver)),
        ("strength", options.strength != 1),
        ("detail", bool(options.detail)),
    ):
        if is_given:
            _require(name, options.method)


def _require(option: str, method: str) -> None:
    if option not in methods.MODULES[method].OPTIONS:
        others = [one for one in methods.METHODS if option in methods.MODULES[one].OPTIONS]
        raise InputError(
            f"{method} {_WITHOUT[option]}; leave that out, or use one of {', '.join(others)}"
        )
