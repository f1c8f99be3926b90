"""The projector as a differentiable PyTorch module. It needs the extra `train`."""

from collections.abc import Callable
from functools import partial

try:
    import torch
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ModuleNotFoundError(
        "ihqsp.torch needs PyTorch; run `pip install '.[train]'` in the checkout", name="torch"
    ) from None
from torch import Tensor

from ihqsp.engine.arguments import check_shape
from ihqsp.engine.errors import InputError
from ihqsp.engine.fbp_tables import FbpTables, FdkTables, OrbitFdkTables
from ihqsp.engine.kernels import operator_name
from ihqsp.engine.projector import window_index
from ihqsp.engine.scanner import Scanner
from ihqsp.training.fbp_adjoint import fbp_adjoint, fdk_adjoint
from ihqsp.training.ops import LinearMap, NativeOperators
from ihqsp.training.orbit_fdk_adjoint import orbit_fdk_adjoint

__all__ = ["Projector"]


class Projector(torch.nn.Module):
    """`ihqsp.Projector` for CPU or CUDA tensors, with any leading dimensions and with gradients.

    For a cone beam, an image is [..., slices, size, size] and a sinogram [..., rows, views, cells].
    It computes in float32. A float64 tensor gives float64, and any other gives float32.
    """

    def __init__(self, scanner: Scanner) -> None:
        super().__init__()
        if not isinstance(scanner, Scanner):
            raise InputError(
                f"scanner must be an ihqsp.Scanner, got {type(scanner).__name__}; "
                "make one with Scanner(**fields) or Scanner.load(path)"
            )
        self._ops = NativeOperators(scanner)

    @property
    def scanner(self) -> Scanner:
        return self._ops.scanner

    def forward(self, image: Tensor) -> Tensor:
        """Attenuation per mm [..., size, size] to line integrals [..., views, cells]."""
        pair = self._native("Project"), self._native("Backproject")
        return _apply(*pair, image, self.scanner.image_shape, "image")

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """The exact transpose of the projection."""
        pair = self._native("Backproject"), self._native("Project")
        return _apply(*pair, sinogram, self.scanner.sinogram_shape, "sinogram")

    def fbp(self, sinogram: Tensor, window: str = "ramp") -> Tensor:
        """Filtered back-projection (FDK for a cone) with the "ramp" or the smoother "hann"."""

        def transpose(images: Tensor) -> Tensor:
            if operator_name(self.scanner, "Fbp") in ("HelixFdk", "OrbitFdk"):
                return orbit_fdk_adjoint(OrbitFdkTables(self.scanner, window), images)
            if self.scanner.is_cone:
                return fdk_adjoint(FdkTables(self.scanner, window), images)
            return fbp_adjoint(FbpTables(self.scanner, window), images)

        fbp = self._native("Fbp", window=window_index(window))
        return _apply(fbp, transpose, sinogram, self.scanner.sinogram_shape, "sinogram")

    def _native(self, name: str, **attributes: int) -> Callable[[Tensor], Tensor]:
        """An operator on a batch. A cone beam's own takes one scan a call."""
        scanner = self.scanner
        run = partial(
            self._ops.run, operator_name(scanner, name), {**self._ops.geometry, **attributes}
        )
        layers, *plane = scanner.sinogram_shape if name == "Project" else scanner.image_shape

        def run_each(scans: Tensor) -> Tensor:
            results = scans.new_empty(len(scans), layers, 1, *plane)
            for index, scan in enumerate(scans):
                results[index] = run(scan)
            return results

        return run_each if scanner.is_cone else run

    def extra_repr(self) -> str:
        scanner = self.scanner
        return f"{scanner.beam}, image {scanner.image_shape}, sinogram {scanner.sinogram_shape}"


def _apply(
    function: Callable[[Tensor], Tensor],
    transpose: Callable[[Tensor], Tensor],
    values: Tensor,
    shape: tuple[int, ...],
    what: str,
) -> Tensor:
    if not isinstance(values, Tensor):
        raise InputError(
            f"the {what} must be a tensor, got {type(values).__name__}; "
            "use ihqsp.Projector for arrays"
        )
    if values.is_complex():
        raise InputError(f"the {what} must hold real numbers, got {values.dtype}")
    if values.device.type not in ("cpu", "cuda") or values.layout != torch.strided:
        raise InputError(
            f"the {what} must be a dense CPU or CUDA tensor, got {values.layout} on "
            f"{values.device}; use .to_dense() or .cpu()"
        )
    check_shape(tuple(values.shape), shape, what, any_batch=True)
    batch = values.float().reshape(-1, *shape).unsqueeze(-3)
    result = LinearMap.apply(function, transpose, batch).squeeze(-3)
    result = result.reshape(*values.shape[: -len(shape)], *result.shape[1:])
    return result.double() if values.dtype == torch.float64 else result
