"""The native operators as differentiable PyTorch functions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.graph import filter_constants, scanner_constants
from ihqsp.engine.kernels import WINDOWS, Attributes, geometry_attributes, operator_name
from ihqsp.engine.scanner import Scanner
from ihqsp.engine.torch_kernels import Kernel, kernel_on
from ihqsp.runtime.estimate.arrays import peak
from ihqsp.runtime.estimate.survey import pick_rows
from ihqsp.runtime.estimate.unmeasured import measured_rays
from ihqsp.training.devices import to_device

TRANSPOSES = {"Project": "Backproject", "Framelet": "FrameletAdjoint"}
TRANSPOSES |= {adjoint: forward for forward, adjoint in TRANSPOSES.items()}
SMALLEST_DIVISOR = 1e-30
_HANN = {"window": WINDOWS.index("hann")}


def _dot(a: Tensor, b: Tensor, is_volume: bool = False) -> Tensor:
    # Row by row, because a runtime may add a whole image up in one float32 accumulator.
    slices = (a * b).sum(3, keepdim=True).sum((1, 2), keepdim=True)
    return slices.sum(0, keepdim=True) if is_volume else slices


class NativeOperators:
    """One scanner's kernels, on CPU or CUDA tensors of [batch, channels, rows, columns]."""

    def __init__(self, scanner: Scanner) -> None:
        self.scanner, self.geometry = scanner, geometry_attributes(scanner)
        self._native: dict[tuple[Any, ...], Kernel] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_native": {}}  # handles belong to one process

    def run(self, name: str, attributes: Attributes, *inputs: Tensor) -> Tensor:
        """One native operator, outside autograd."""
        device = inputs[0].device
        key = (device, name, *map(attributes.get, ("p", "iterations", "window")))
        if key not in self._native:
            self._native[key] = kernel_on(device, name, attributes)
        return self._native[key](*inputs)

    def named(self, name: str) -> str:
        """The operator that does this job for the scanner's beam."""
        return name if "Framelet" in name else operator_name(self.scanner, name)

    def linear(self, name: str, values: Tensor) -> Tensor:
        """Project, Backproject, Framelet or FrameletAdjoint."""
        attributes = {} if "Framelet" in name else self.geometry
        pair = (partial(self.run, self.named(one), attributes) for one in (name, TRANSPOSES[name]))
        return LinearMap.apply(*pair, values)


class Operators(NativeOperators):
    """Everything that the model knows of a scanner.

    `sparsify` and `solve` are spelled out in simple operators, which autograd can follow. Where no
    gradient is needed they run as one fused operator each, unless `fused` is False.
    """

    def __init__(
        self,
        scanner: Scanner,
        device: str = "cpu",
        strength: float = 1.0,
        fused: bool = True,
        constants: dict[str, np.ndarray] | None = None,
    ) -> None:
        """`constants` are the result of `scanner_constants`, if that is already at hand."""
        super().__init__(scanner)
        constants = constants or scanner_constants(scanner, strength)
        constants = constants | filter_constants(geometry_of(scanner).typical_plane)
        self.fused, self._padding_px = fused, int(constants["bound.padding"][-1])
        self.constants = {
            name.removeprefix("bound."): to_device(value, device)
            for name, value in constants.items()
        }

    def begin(self, step: str, values: Tensor) -> Tensor:
        """Says that what follows belongs to a step. An export names its nodes by this."""
        return values

    def pad(self, images: Tensor) -> Tensor:
        extra = self._padding_px
        return torch.nn.functional.pad(images, (0, extra, 0, extra)) if extra else images

    def crop(self, images: Tensor) -> Tensor:
        return images[..., : self.scanner.image_size, : self.scanner.image_size]

    def prox(self, bands: Tensor, tau: Tensor, p: float) -> Tensor:
        return _LpProx.apply(self, bands, tau, p)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Of each slice, or of a cone beam's whole volume."""
        return _dot(a, b, self.scanner.is_cone)

    def filter_cells(self, sinograms: Tensor, gains: Tensor) -> Tensor:
        """Along the detector. `gains` are for `constants["frequencies"]`; higher ones have 1."""
        cosines = self.constants["cosines"]
        return sinograms + (sinograms @ cosines * (gains - 1)) @ cosines.T

    def penalty(self, images: Tensor) -> Tensor:
        """WᵀW images."""
        return _Penalty.apply(self, images)

    def fbp(self, sinograms: Tensor) -> Tensor:
        return self.run(self.named("Fbp"), {**self.geometry, **_HANN}, sinograms)

    def fan_fbp(self, rows: Tensor) -> Tensor:
        """Of slices, or of a cone beam's rows as if each lay in the orbit's plane."""
        geometry = geometry_of(self.scanner)
        if geometry.run_views < self.scanner.views:
            runs = to_device(geometry.sample_runs, rows.device)
            rows = rows[:, 0, runs].flatten(0, 1).unsqueeze(1)
        return self.run("Fbp", {**geometry_attributes(geometry.typical_plane), **_HANN}, rows)

    def survey(self, projections: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The few rows from which a cone beam's noise and scale are estimated.

        With weights, it also tells which of their rays were measured, end to end.
        """
        largest = torch.amax(peak(projections, torch), 0, keepdim=True)
        energies = (projections / largest).square().sum((1, 2, 3))
        picked = pick_rows(energies, self.constants["survey_shares"], torch)
        rows = projections.index_select(0, picked)
        if weights is None:
            return self.begin("scale", rows), None
        measured = measured_rays(projections, weights, torch).index_select(0, picked)
        both = self.begin("scale", torch.cat([rows, measured], 1))  # as a fixed survey holds them
        return both[:, :1], self.end_to_end(both[:, 1:])

    def end_to_end(self, stack: Tensor) -> Tensor:
        """A stack as one tall image."""
        return stack.reshape(1, 1, -1, stack.shape[3])

    def by_chunks(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """A volume, from what the function makes of each entry of the table of chunks."""
        return torch.cat([*map(function, self.constants["chunks"])])[: self.scanner.image_slices]

    def wanted_slices(self, images: Tensor) -> Tensor:
        """A bound graph may solve on more slices than it returns."""
        return images

    def sparsify(self, images: Tensor, tau: Tensor, p: float) -> Tensor:
        """Wᵀ prox(W images)."""
        if self.scanner.is_cone:
            tau = tau + images[:, :, :1, :1] * 0  # one for each slice
        if self._may_fuse(images, tau):
            return self.run("FrameletProx", {"p": p}, images, tau)
        return self.linear("FrameletAdjoint", self.prox(self.linear("Framelet", images), tau, p))

    def solve(
        self,
        start: Tensor,
        data: Tensor,
        weights: Tensor,
        prior: Tensor,
        gamma: Tensor,
        iterations: int,
    ) -> Tensor:
        """Conjugate gradients on (AᵀDA + γWᵀW) u = AᵀD data + γ prior, with D = diag(weights)."""
        system = start, data, weights, prior, gamma
        if self._may_fuse(*system):
            return self.run(
                self.named("CgSolve"), {**self.geometry, "iterations": iterations}, *system
            )
        dot = self.dot
        misfit = weights * (data - self.linear("Project", start))
        residual = self.linear("Backproject", misfit) + gamma * (prior - self.penalty(start))
        solution, direction, norm = start, residual, dot(residual, residual)
        for iteration in range(1, iterations + 1):
            projected = self.linear("Project", direction)
            weighted, penalised = weights * projected, gamma * self.penalty(direction)
            curvature = dot(projected, weighted) + dot(direction, penalised)
            step = norm / curvature.clamp(min=SMALLEST_DIVISOR)
            solution = solution + step * direction
            if iteration < iterations:
                residual = residual - step * (self.linear("Backproject", weighted) + penalised)
                previous_norm, norm = norm, dot(residual, residual)
                direction = residual + norm / previous_norm.clamp(min=SMALLEST_DIVISOR) * direction
        return solution

    def _may_fuse(self, *inputs: Tensor) -> bool:
        return self.fused and not (torch.is_grad_enabled() and any(t.requires_grad for t in inputs))


class LinearMap(torch.autograd.Function):
    """A linear function of each slice, with its transpose. It has derivatives of every order."""

    @staticmethod
    def forward(function: Callable, transpose: Callable, values: Tensor) -> Tensor:
        return function(values)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.function, context.transpose, _ = inputs

    @staticmethod
    def backward(context: Any, *gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, LinearMap.apply(context.transpose, context.function, *gradient)

    @staticmethod
    def jvp(context: Any, *tangents: Tensor) -> Tensor:
        return LinearMap.apply(context.function, context.transpose, tangents[-1])

    @staticmethod
    def vmap(info: Any, dimensions: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        values = inputs[-1].movedim(dimensions[-1], 0)
        return LinearMap.apply(*inputs[:-1], values.flatten(0, 1)).unflatten(0, values.shape[:2]), 0


class _Penalty(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, ops: Operators, images: Tensor) -> Tensor:
        context.ops = ops
        return ops.run("FrameletProx", {"p": 1.0}, images, images.new_zeros(len(images), 1, 1, 1))

    @staticmethod
    def backward(context: Any, *gradient: Tensor) -> tuple[None, Tensor]:
        return None, context.ops.penalty(*gradient)


class _LpProx(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, ops: Operators, bands: Tensor, tau: Tensor, p: float) -> Tensor:
        shrunk = ops.run("LpProx", {"p": p}, bands, tau)
        context.ops, context.p = ops, p
        context.save_for_backward(bands, tau, shrunk)
        return shrunk

    @staticmethod
    def backward(context: Any, *gradient: Tensor) -> tuple[None, Tensor, Tensor, None]:
        bands, tau, shrunk = context.saved_tensors
        # From the root's equation, by implicit differentiation; 0/0 only inside the threshold.
        slope = (shrunk / torch.lerp(shrunk, bands, context.p - 1)).nan_to_num_(0.0)
        # A wide difference, because the derivative would miss coefficients that jump to zero.
        wider, narrower = (
            _dot(gradient[0], context.ops.run("LpProx", {"p": context.p}, bands, tau * factor))
            for factor in (1.1, 0.9)
        )
        return None, slope.mul_(gradient[0]), (wider - narrower) / (0.2 * tau), None
