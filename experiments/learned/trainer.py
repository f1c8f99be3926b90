"""Trains any network until its CPU time is spent. All share the optimiser and the schedule."""

import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from experiments.learned.network import Network
from experiments.learned.scans import FULL_SIZE
from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands.console import notify
from ihqsp.training.optimizer import Soap
from ihqsp.training.slices import Slice

WARM_UP_STEPS = 20
DECAY_SHARE = 0.6  # of the budget, over which the learning rate falls to zero
SMALL_SIZES = (128, 192, 256)
FULL_SIZE_SHARE = 0.2  # of the budget, at its end
CHECKPOINT_EVERY_S = 120


def rate_share(step: int, spent_share: float) -> float:
    return min(1, (step + 1) / WARM_UP_STEPS, (1 - spent_share) / DECAY_SHARE)


def image_size(spent_share: float, rng: np.random.Generator) -> int:
    """Small images give many more steps for the same time."""
    return FULL_SIZE if spent_share >= 1 - FULL_SIZE_SHARE else int(rng.choice(SMALL_SIZES))


def train(
    network: Network, slices: Sequence[Slice], budget_s: float, checkpoint: Path, seed: int = 0
) -> dict[str, Any]:
    """Resumes from the checkpoint, leaves the last one there, and returns what the run took."""
    optimizer = Soap(network.parameter_groups(), refresh_steps=50)
    step, spent_s = _resume(checkpoint, network, optimizer) if checkpoint.exists() else (0, 0.0)
    saved_s, losses = spent_s, []
    network.train()
    while spent_s < budget_s:
        start_s, rng = time.process_time(), np.random.default_rng([step, seed])
        for group in optimizer.param_groups:
            group["lr"] = group["peak_lr"] * rate_share(step, spent_s / budget_s)
        optimizer.zero_grad()
        loss = network.loss(slices, image_size(spent_s / budget_s, rng), rng)
        loss.backward()
        if not torch.nn.utils.clip_grad_norm_(network.parameters(), 2.0).isfinite():
            raise InputError(f"training diverged at step {step}; lower its learning_rate")
        optimizer.step()
        step, spent_s = step + 1, spent_s + time.process_time() - start_s
        losses.append(loss.item())
        if spent_s - saved_s >= CHECKPOINT_EVERY_S or spent_s >= budget_s:
            _save(checkpoint, network, optimizer, (step, spent_s))
            notify(f"  step {step}, {spent_s / 60:.1f} minutes, loss {np.mean(losses):.4g}")
            saved_s, losses = spent_s, []
    return {
        "parameters": sum(one.numel() for one in network.parameters() if one.requires_grad),
        "steps": step,
        "core_minutes": round(spent_s / 60, 2),
    }


def _save(path: Path, network: Network, optimizer: Soap, progress: Sequence[float]) -> None:
    tensors = {f"network.{name}": tensor for name, tensor in network.state_dict().items()}
    for name, parameter in network.named_parameters():
        for key, value in optimizer.state.get(parameter, {}).items():
            tensors[f"{key}.{name}"] = torch.as_tensor(value)
    packed = {name: tensor.contiguous() for name, tensor in tensors.items()}
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(packed, {"progress": json.dumps(progress)}))


def _resume(path: Path, network: Network, optimizer: Soap) -> Any:
    parameters, weights = dict(network.named_parameters()), {}
    try:
        with safe_open(path, "pt") as file:
            for stored in list(file.keys()):
                (key, name), tensor = stored.split(".", 1), file.get_tensor(stored).clone()
                if key == "network":
                    weights[name] = tensor
                else:
                    optimizer.state[parameters[name]][key] = (
                        int(tensor) if key == "count" else tensor
                    )
            network.load_state_dict(weights)
            return json.loads(file.metadata()["progress"])
    except (SafetensorError, KeyError, RuntimeError):
        raise InputError(f"{path} is not a checkpoint of this network; delete it") from None
