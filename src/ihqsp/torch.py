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
from ihqsp.engine.fbp_tables import FbpTables
from ihqsp.engine.projector import window_index
from ihqsp.engine.scanner import Scanner
from ihqsp.training.fbp_adjoint import fbp_adjoint
from ihqsp.training.ops import LinearMap, NativeOperators

__all__ = ["Projector"]


class Projector(torch.nn.Module):
    """`ihqsp.Projector` for CPU or CUDA tensors, with any leading dimensions and with gradients.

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
        project = partial(self._ops.linear, "Project")
        return _on_slices(project, image, self.scanner.image_shape, "image")

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """The exact transpose of the projection."""
        backproject = partial(self._ops.linear, "Backproject")
        return _on_slices(backproject, sinogram, self.scanner.sinogram_shape, "sinogram")

    def fbp(self, sinogram: Tensor, window: str = "ramp") -> Tensor:
        """Filtered back-projection with the "ramp" filter, or the smoother "hann"."""
        fbp = partial(
            LinearMap.apply,
            partial(self._ops.run, "Fbp", {**self._ops.geometry, "window": window_index(window)}),
            lambda images: fbp_adjoint(FbpTables(self.scanner, window), images),
        )
        return _on_slices(fbp, sinogram, self.scanner.sinogram_shape, "sinogram")

    def extra_repr(self) -> str:
        scanner = self.scanner
        return f"{scanner.beam}, image {scanner.image_shape}, sinogram {scanner.sinogram_shape}"


def _on_slices(
    operator: Callable[[Tensor], Tensor], values: Tensor, shape: tuple[int, ...], what: str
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
    result = operator(values.float().reshape(-1, 1, *shape))
    result = result.reshape(*values.shape[:-2], *result.shape[-2:])
    return result.double() if values.dtype == torch.float64 else result
