"""The one training loop: phases of steps of the optimiser, with checkpoints."""

import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError
from torch import Tensor, nn
from tqdm import tqdm

from ihqsp.engine.errors import InputError
from ihqsp.training.clock import Clock
from ihqsp.training.gradients import Term, backpropagation
from ihqsp.training.graph_weights import PREFIX
from ihqsp.training.optimizer import Soap
from ihqsp.training.weights import read_tensors, save_weights

WARM_UP_STEPS = 20
STEPS_PER_READING = 10  # of the losses, which waits for the device
# From the step and the share of its phase that is done. Each term frees its memory before the next.
Losses = Callable[[int, float], Iterable[Term]]


class Pace(NamedTuple):
    """Of one phase."""

    groups: Sequence[tuple[list[nn.Parameter], float]]  # each with its learning rate
    planned_steps: Sequence[int]  # of this phase and the later ones
    decay_share: float
    refresh_steps: int
    at_once: int = 1  # terms of the loss, each on its own thread


class Descent:
    def __init__(
        self,
        model: nn.Module,
        checkpoint: Path,
        identity: str,
        save_every_s: float,
        limit_s: float | None = None,
        now_s: Callable[[], float] | None = None,
    ) -> None:
        """`identity` names all that the run depends on; only a checkpoint of the same resumes."""
        self._model, self._checkpoint, self._identity = model, checkpoint, identity
        self._save_every_s, self._smoothed_loss = save_every_s, 0.0
        self._stored: dict[str, Tensor] = {}
        self._unread: list[Tensor] = []  # each step's loss and gradient norm
        self.notes = notes = self._resume() if checkpoint.exists() else {}
        self.steps_taken: list[int] = notes.get("steps_taken", [])  # by each finished phase
        self.step: int = notes.get("step", 0)
        times_s = notes.get("spent_s", 0), notes.get("phase_start_s", 0)
        self.clock = Clock(limit_s, *times_s, now_s=now_s)

    def run_phase(self, pace: Pace, losses: Losses, title: str) -> None:
        if not self.step:
            self.clock.start_phase()
        groups = [{"params": parameters, "peak": rate} for parameters, rate in pace.groups]
        optimizer = Soap([one for one in groups if one["params"]], refresh_steps=pace.refresh_steps)
        self._restore(optimizer)
        saved_s, self._smoothed_loss = self.clock.spent_s, 0.0
        with (
            tqdm(desc=title, initial=self.step, mininterval=5) as bar,
            backpropagation([*self._model.parameters()], pace.at_once) as backpropagate,
        ):
            while (done := self.clock.progress(self.step, pace.planned_steps)) < 1:
                share = min(1, (self.step + 1) / WARM_UP_STEPS, (1 - done) / pace.decay_share)
                optimizer.zero_grad()
                self._descend(optimizer, backpropagate(losses(self.step, done)), share)
                self.step += 1
                if self.step % STEPS_PER_READING == 0:
                    self._read_losses()
                    bar.set_postfix(loss=f"{self._smoothed_loss:.4g}", refresh=False)
                bar.update()
                # A limit on the time may leave room for fewer steps.
                bar.total = round(self.step / self.clock.progress(self.step, pace.planned_steps))
                if self.clock.spent_s - saved_s >= self._save_every_s:
                    self._read_losses()
                    self._save(optimizer)
                    saved_s = self.clock.spent_s
            self._read_losses()
        self.steps_taken.append(self.step)
        self.step = 0
        self._save(None)

    def _descend(self, optimizer: Soap, loss: Tensor, rate_share: float) -> None:
        for group in optimizer.param_groups:
            group["lr"] = group["peak"] * rate_share
        norm = torch.nn.utils.clip_grad_norm_(self._model.parameters(), 2.0)
        self._unread.append(torch.stack([loss.float(), norm]))
        optimizer.step()

    def _read_losses(self) -> None:
        """It comes before every save, so that no file holds weights that have diverged."""
        readings, self._unread = torch.stack(self._unread).tolist() if self._unread else [], []
        for step, (loss, norm) in enumerate(readings, self.step - len(readings)):
            if not math.isfinite(norm):
                raise InputError(f"training diverged at step {step}; lower the learning_rate")
            self._smoothed_loss = 0.98 * (self._smoothed_loss or loss) + 0.02 * loss

    def _save(self, optimizer: Soap | None) -> None:
        state: dict[int, Any] = optimizer.state_dict()["state"] if optimizer else {}
        tensors = {
            f"{index}.{name}": torch.as_tensor(value)
            for index, values in state.items()
            for name, value in values.items()
        }
        notes = {
            "run": self._identity,
            "phase": len(self.steps_taken),
            "step": self.step,
            "steps_taken": self.steps_taken,
            "spent_s": self.clock.spent_s,
            "phase_start_s": self.clock.phase_start_s,
        }
        save_weights(self._checkpoint, self._model, notes, tensors)

    def _resume(self) -> dict[str, Any]:
        try:
            notes, self._stored = read_tensors(self._checkpoint)
            if notes.get("run") == self._identity:
                names = [name for name in self._stored if name.startswith(PREFIX)]
                own = {name.removeprefix(PREFIX): self._stored.pop(name) for name in names}
                self._model.load_state_dict(own)
                return notes
        except (SafetensorError, KeyError, ValueError, RuntimeError):
            raise InputError(f"{self._checkpoint} is no checkpoint of this; delete it") from None
        raise InputError(
            f"{self._checkpoint} is from another release, or a run with other data or settings; "
            "delete it, or choose another --output. To go on from its weights, give it as --init"
        )

    def _restore(self, optimizer: Soap) -> None:
        parameters = [one for group in optimizer.param_groups for one in group["params"]]
        for key, tensor in self._stored.items():
            index, name = key.split(".")
            parameter = parameters[int(index)]
            # A copy is aligned as the original was, and BLAS may round by alignment.
            value = int(tensor) if name == "count" else tensor.to(parameter.device, copy=True)
            optimizer.state[parameter][name] = value
        self._stored = {}
