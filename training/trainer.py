"""Runs the phases of a config, with checkpoints."""

import time
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.training.config import Config, Phase
from ihqsp.training.losses import LOSSES, squared_error
from ihqsp.training.model import IHQSpNet, Problem, State
from ihqsp.training.ops import Operators
from ihqsp.training.optimizer import Soap
from ihqsp.training.patches import PatchBuffer
from ihqsp.training.simulation.samples import Hazards, Sample, draw_sample
from ihqsp.training.simulation.slabs import draw_slab
from ihqsp.training.slices import Slice
from ihqsp.training.weights import read_weights, save_weights

WARM_UP_STEPS = 20
Posed = tuple[Problem, State, Tensor, Operators]  # the tensor is the true image


class Trainer:
    def __init__(
        self,
        model: IHQSpNet,
        config: Config,
        scanner: Scanner,
        patients: Sequence[Sequence[Slice]],
        checkpoint: Path,
        identity: str,
        device: str = "cpu",
    ) -> None:
        """`identity` names all that the run depends on; only a checkpoint of the same resumes."""
        self.model, self._config, self._scanner = model.to(device), config, scanner
        self._patients, self._checkpoint = patients, checkpoint
        self._identity, self._device = identity, device
        self._phase = self._step = 0
        self._stored: dict[str, Tensor] = {}
        if checkpoint.exists():
            self._resume()

    def run(self, after_phase: Callable[[int], None]) -> None:
        while self._phase < len(self._config.phases):
            self._run_phase(self._config.phases[self._phase])
            self._phase, self._step = self._phase + 1, 0
            self._save(None)
            after_phase(self._phase)

    @torch.no_grad()
    def validation_psnr_db(self, patients: Sequence[Sequence[Slice]]) -> float:
        """The mean over scans that are the same at every call."""
        rng = np.random.default_rng(0)
        unused = dict.fromkeys(("shapes_share", "flawed_share", "halo_share"), 0)
        config = self._config.model_copy(update=unused)
        phase, scores = Phase(kind="end-to-end", steps=1), []
        for _ in range(self._config.validation_scans):
            sample = self._sample(patients, config, phase, rng)
            problem, start, truth, ops = self._pose(sample)
            *_, last = self.model.unroll(problem, start, ops)
            error = squared_error(last.u_bar, truth).median()  # a slab's ends may be unmeasured
            scores.append(10 * (truth.max() ** 2 / error).log10().item())
        return float(np.mean(scores))

    def _run_phase(self, phase: Phase) -> None:
        on_patches = phase.kind == "patches"
        parts = list(self.model.networks.parameters()), [self.model.schedule]
        groups = [{"params": parameters} for parameters in parts]
        optimizer = Soap(groups, refresh_steps=int(np.clip(phase.steps // 25, 20, 150)))
        self._restore(optimizer)
        buffer = PatchBuffer(self.model, phase.buffered_scans, phase.patch_size)
        saved_s, smoothed_loss = time.monotonic(), None
        progress = tqdm(
            range(self._step, phase.steps),
            desc=f"phase {self._phase + 1}, {phase.kind}",
            initial=self._step,
            total=phase.steps,
            mininterval=5,
        )
        for step in progress:
            rng = np.random.default_rng([self._config.seed, self._phase, step])
            if on_patches:
                is_due = step % phase.steps_per_scan == 0
                while is_due or len(buffer) < min(24, phase.buffered_scans):
                    buffer.add(*self._draw(phase, rng))
                    is_due = False
                loss = buffer.loss(phase.patches_per_step, rng)
            else:
                problem, start, truth, ops = self._draw(phase, rng)
                loss = LOSSES[phase.loss](list(self.model.unroll(problem, start, ops)), truth)
            self._descend(optimizer, loss, phase, step)
            smoothed_loss = 0.98 * (smoothed_loss or loss.item()) + 0.02 * loss.item()
            progress.set_postfix(loss=f"{smoothed_loss:.4g}", refresh=False)
            self._step = step + 1
            if time.monotonic() - saved_s >= self._config.checkpoint_every_s:
                self._save(optimizer)
                saved_s = time.monotonic()

    def _descend(self, optimizer: Soap, loss: Tensor, phase: Phase, step: int) -> None:
        share = min(1, (step + 1) / WARM_UP_STEPS, (1 - step / phase.steps) / phase.decay_share)
        rates = phase.learning_rate, phase.schedule_learning_rate
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * share
        optimizer.zero_grad()
        loss.backward()
        if not torch.nn.utils.clip_grad_norm_(self.model.parameters(), 2.0).isfinite():
            raise InputError(f"training diverged at step {step}; lower the learning_rate")
        optimizer.step()

    def _draw(self, phase: Phase, rng: np.random.Generator) -> Posed:
        return self._pose(self._sample(self._patients, self._config, phase, rng))

    def _sample(
        self,
        patients: Sequence[Sequence[Slice]],
        config: Config,
        phase: Phase,
        rng: np.random.Generator,
    ) -> Sample:
        if self._scanner.is_cone:
            return draw_slab(patients, self._scanner, config, phase, rng)
        variety = config.vary_scanner, config.shapes_share
        shares = phase.small_share, config.flawed_share
        hazards = Hazards(*(getattr(config, name) for name in Hazards._fields))
        return draw_sample(list(chain(*patients)), self._scanner, *variety, rng, *shares, hazards)

    def _pose(self, sample: Sample) -> Posed:
        ops = Operators(sample.scanner, self._device, sample.strength)
        sinogram, truth = (
            torch.from_numpy(values).reshape(-1, 1, *values.shape[-2:]).to(self._device)
            for values in (sample.sinogram, sample.truth)
        )
        problem, start = self.model.start(sinogram, ops)
        return problem, start, truth / problem.unit, ops

    def _save(self, optimizer: Soap | None) -> None:
        state: dict[int, Any] = optimizer.state_dict()["state"] if optimizer else {}
        tensors = {
            f"{index}.{name}": torch.as_tensor(value)
            for index, values in state.items()
            for name, value in values.items()
        }
        notes = {"run": self._identity, "phase": self._phase, "step": self._step}
        save_weights(self._checkpoint, self.model, notes, tensors)

    def _resume(self) -> None:
        model, notes, self._stored = read_weights(self._checkpoint)
        if notes.get("run") != self._identity:
            raise InputError(
                f"{self._checkpoint} is from a run with other data or settings; "
                "delete it, or choose another --output"
            )
        self.model.load_state_dict(model.state_dict())
        self._phase, self._step = notes["phase"], notes["step"]

    def _restore(self, optimizer: Soap) -> None:
        parameters = [one for group in optimizer.param_groups for one in group["params"]]
        for key, tensor in self._stored.items():
            index, name = key.split(".")
            # A copy is aligned as the original was, and BLAS may round by alignment.
            value = int(tensor) if name == "count" else tensor.to(self._device, copy=True)
            optimizer.state[parameters[int(index)]][name] = value
        self._stored = {}
