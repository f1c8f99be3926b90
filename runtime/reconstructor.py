"""Sinograms in, images out: the one class behind every method and backend."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ihqsp.engine.arguments import as_stack, check_strength
from ihqsp.engine.backends.base import Backend, NodeTime
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.engine.native import thread_count
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.methods import BACKENDS, CLASSICAL_METHODS, METHODS, SolverOptions, model_path
from ihqsp.runtime.methods.ihqsp_cg import ClassicalSolver
from ihqsp.runtime.prepare.truncation import exceeds_image

if TYPE_CHECKING:
    from ihqsp.runtime.profiling import Profile

# A run's working memory grows with its pixels and rays, so a long stack goes through in parts.
VALUES_PER_RUN = 4 * 512 * 512


class _Direct:
    """A method that calls the CPU kernels itself, in the shape of a backend."""

    name = "cpu"

    def __init__(self, step: str, function: Callable[[Floats], Floats]) -> None:
        self._step, self._function = step, function

    def run(self, sinograms: Floats) -> Floats:
        return self._function(sinograms)

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        start_s = time.perf_counter()
        images = self.run(sinograms)
        return images, [NodeTime(f"{self._step}/all", 0, time.perf_counter() - start_s)]


class Reconstructor:
    """Reconstructs one scanner's sinograms. Share it between threads freely: calls release the GIL.

    `method` is net, net-lite, ihqsp-cg, hqsp-cg, hqs-cg or fbp. `model` replaces the shipped model
    of a learned method, and `solver` sets the options of a classical one. A `strength` above 1
    gives a smoother image and one below 1 a sharper, noisier one.
    """

    _warns_of_wide_objects = True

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
    ) -> None:
        solver = solver or SolverOptions()
        _check_options(method, model, backend, strength, solver)
        self.scanner, self.method, self.threads = scanner, method, thread_count(threads)
        projector = Projector(scanner, threads)  # while it lives, a graph shares its ray plan
        self._backend: Backend
        if shipped := model_path(method):
            from ihqsp.engine.backends.select import open_backend
            from ihqsp.engine.graph import bind, load_model

            graph = bind(load_model(model or shipped), scanner, strength, threads)
            self._backend = open_backend(backend, graph, self.threads)
        elif method == "fbp":
            self._backend = _Direct("fbp", projector.fbp)
        else:
            self._backend = _Direct(
                "solver", ClassicalSolver(projector, method, solver, strength, self.threads)
            )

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
        from ihqsp.runtime.profiling import profile_reconstruction

        return profile_reconstruction(self, sinogram)

    def stream(self, sinograms: Iterable[ArrayLike], queue_size: int = 16) -> Iterator[Floats]:
        """Yield an image for each sinogram as it arrives, in order, reading `queue_size` ahead."""
        from ihqsp.runtime.streaming import stream_images

        return stream_images(self, sinograms, queue_size)

    def _reconstruct(self, sinogram: ArrayLike, run: Callable[[Floats], Floats]) -> Floats:
        stack, is_stack = as_stack(sinogram, self.scanner.sinogram_shape, "sinogram")
        is_checked = self._warns_of_wide_objects and self.method != "fbp"
        if is_checked and any(exceeds_image(self.scanner, one) for one in stack):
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


class CommandReconstructor(Reconstructor):
    """For the commands, which widen the grid themselves, or warn in their own words."""

    _warns_of_wide_objects = False


def _check_options(
    method: str, model: str | Path | None, backend: str, strength: float, solver: SolverOptions
) -> None:
    """Refuse an option that the method would ignore."""
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
    if backend not in BACKENDS:
        raise InputError(f"backend must be one of {', '.join(BACKENDS)}; got {backend!r}")
    check_strength(strength)
    if model_path(method) is None:
        if model is not None:
            raise InputError(f"{method} uses no model; leave it out, or use the method net")
        if backend not in ("auto", "cpu"):
            raise InputError(
                f"{method} runs on the CPU only; use the backend cpu, or the method net"
            )
    if method not in CLASSICAL_METHODS and solver != SolverOptions():
        raise InputError(
            f"{method} has no solver options; they are for {', '.join(CLASSICAL_METHODS)}"
        )
    if method == "fbp" and strength != 1:
        raise InputError("fbp has no strength; leave it out, or use another method")
