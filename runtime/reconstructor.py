"""Sinograms in, images out: the one class behind every method and backend."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ihqsp.engine.arguments import as_stack
from ihqsp.engine.backends.base import Backend, NodeTime
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import thread_count
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime import methods
from ihqsp.runtime.options import MethodOptions, SolverOptions, solver_keywords
from ihqsp.runtime.prepare.truncation import exceeds_image

if TYPE_CHECKING:
    from ihqsp.runtime.profiling import Profile

# A run's working memory grows with its pixels and rays, so a long stack goes through in parts.
VALUES_PER_RUN = 4 * 512 * 512


class Reconstructor:
    """Reconstructs one scanner's sinograms. Share it between threads freely: calls release the GIL.

    `method` is net, net-lite, ihqsp-cg, hqsp-cg, hqs-cg or fbp. `model` replaces the shipped model
    of a learned method, and `solver` sets the options of a classical one. A `strength` above 1
    gives a smoother image and one below 1 a sharper, noisier one. `warn=False` skips the check
    for an object that is wider than the image.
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
        self._options = MethodOptions(method=method, threads=threads, **given)
        self.scanner, self.method = scanner, self._options.method
        self._warns = warn and not methods.is_direct(self.method)
        self._load(self._options)
        self._weights = read_model(self._options.model)  # the file may be gone by the next pickle

    def _load(self, options: MethodOptions) -> None:
        _refuse_unused(options)
        self.threads = thread_count(options.threads)
        projector = Projector(self.scanner, self.threads)  # a graph shares its ray plan
        self._backend: Backend = methods.MODULES[self.method].load(projector, options)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_backend"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with model_from(self._weights, self._options) as options:
            self._load(options)

    @property
    def backend(self) -> str:
        """The backend in use: cpu, cuda or tensorrt."""
        return self._backend.name

    def __call__(self, sinogram: ArrayLike) -> Floats:
        """Line integrals [views, cells], or a stack of them, to attenuation per mm."""
        return self._reconstruct(sinogram, self._backend.run)

    def timed(self, sinogram: ArrayLike) -> tuple[Floats, list[NodeTime]]:
        """The image, and the time of every node, counted from the start of this call."""
        start_s = time.perf_counter()
        times: list[NodeTime] = []

        def run(sinograms: Floats) -> Floats:
            images, nodes = self._backend.run_timed(sinograms)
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

        return stream_images(self, sinograms, queue_size)

    def _reconstruct(self, sinogram: ArrayLike, run: Callable[[Floats], Floats]) -> Floats:
        stack, is_stack = as_stack(sinogram, self.scanner.sinogram_shape, "sinogram")
        if self._warns and any(exceeds_image(self.scanner, one) for one in stack):
            warnings.warn(
                "the object is wider than the image, which will spoil all of it; "
                "raise image_size or pixel_mm",
                stacklevel=3,
            )
        images = np.empty((len(stack), *self.scanner.image_shape), np.float32)
        values = max(math.prod(self.scanner.image_shape), math.prod(self.scanner.sinogram_shape))
        step = max(1, VALUES_PER_RUN // values)
        for start in range(0, len(stack), step):
            images[start : start + step] = run(stack[start : start + step])
        if not np.isfinite(images).all():
            raise InputError(
                "the image is not finite; check the sinogram's unit, the model and the options"
            )
        return images if is_stack else images[0]


def load_reconstructor(scanner: Scanner, options: MethodOptions) -> Reconstructor:
    """For the pipeline and the commands, which widen the grid themselves."""
    given = {name: getattr(options, name) for name in ("model", "backend", "threads", "strength")}
    solver = SolverOptions(**options.solver)
    return Reconstructor(scanner, options.method, solver=solver, warn=False, **given)


def read_model(path: Path | None) -> bytes:
    try:
        return path.read_bytes() if path else b""
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}.") from error


@contextmanager
def model_from(weights: bytes, options: MethodOptions) -> Iterator[MethodOptions]:
    """The options, with a model that came from another process in a temporary file."""
    from tempfile import TemporaryDirectory

    with TemporaryDirectory() as folder:
        model = Path(folder, options.model.name if options.model else "shipped.onnx")
        model.write_bytes(weights)
        yield replace(options, model=model) if weights else options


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
