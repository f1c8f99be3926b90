"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each layer's gradient covariance.

Its extra work is small beside a pass over an image, and it needs far fewer steps than Adam.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ihqsp.training.devices import precise

MOMENTUM_DECAY = 0.9
VARIANCE_DECAY = 0.99
SAMPLES_PER_REFRESH = 20  # of the covariances, between two updates of the eigenbasis


class Soap(torch.optim.Optimizer):
    def __init__(self, groups: Iterable[dict[str, Any]], refresh_steps: int) -> None:
        super().__init__(groups, {"lr": 0.0, "refresh_steps": refresh_steps})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    gradient = parameter.grad.reshape(len(parameter), -1)
                    update = _update(self.state[parameter], gradient, group["refresh_steps"])
                    parameter.sub_(update.view(parameter.shape), alpha=group["lr"])


def _update(state: dict[str, Any], gradient: Tensor, refresh_steps: int) -> Tensor:
    if not state:
        state.update(count=0, momentum=gradient * 0, variance=gradient * 0)
        for side, length in zip(("left", "right"), gradient.shape, strict=True):
            state[side] = torch.eye(length, device=gradient.device)
            state[f"{side}_covariance"] = state[side] * 0
    count = state["count"] = state["count"] + 1
    left, right = state["left"], state["right"]
    rotated = left.T @ gradient @ right  # both moments are kept in the eigenbasis
    state["momentum"].lerp_(rotated, 1 - MOMENTUM_DECAY)
    state["variance"].lerp_(rotated.square_(), 1 - VARIANCE_DECAY)
    bias = (1 - VARIANCE_DECAY**count) ** 0.5 / (1 - MOMENTUM_DECAY**count)
    ratio = state["momentum"] * bias / state["variance"].sqrt().add_(1e-12)
    update = left @ ratio.clamp_(-2, 2) @ right.T

    if count > refresh_steps and count % max(1, refresh_steps // SAMPLES_PER_REFRESH):
        return update
    for axis, (side, matrix) in enumerate((("left", gradient), ("right", gradient.T))):
        covariance = state[f"{side}_covariance"]
        covariance.addmm_(matrix, matrix.T, beta=VARIANCE_DECAY, alpha=1 - VARIANCE_DECAY)
        if count % refresh_steps == 0 or count in (4, 12):  # early too, to leave the identity
            basis = _eigenbasis(covariance)
            # Row-major, as a checkpoint restores it, so that a resumed run rounds alike.
            change, state[side] = basis.T @ state[side], basis.contiguous()
            for name, carry in (("momentum", change), ("variance", change.square())):
                state[name] = state[name] @ carry.T if axis else carry @ state[name]
    return update


def _eigenbasis(covariance: Tensor) -> Tensor:
    # A run that has diverged may take a few more steps before its trainer looks.
    scaled = (covariance / (covariance.trace() + 1e-30)).nan_to_num_(0.0, 0.0, 0.0)
    scaled.diagonal().add_(1e-8)
    # In float32, a GPU's solver can fail to converge where many eigenvalues are equal.
    return torch.linalg.eigh(precise(scaled))[1].to(covariance.dtype)
