"""Runs the phases of a config, with checkpoints."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.training.batches import Batch, draw_batch
from ihqsp.training.clock import Clock
from ihqsp.training.config import Config, Phase
from ihqsp.training.devices import to_device
from ihqsp.training.losses import Target, paper_loss, squared_error, target_loss
from ihqsp.training.model import IHQSpNet, Problem, State
from ihqsp.training.ops import Operators
from ihqsp.training.optimizer import Soap
from ihqsp.training.patches import PatchBuffer, scans_to_start
from ihqsp.training.slices import Slice
from ihqsp.training.weights import read_weights, save_weights
from ihqsp.training.workers import computed_ahead

WARM_UP_STEPS = 20
STEPS_PER_READING = 10  # of the losses, which waits for the device
Posed = tuple[Problem, State, Target, Operators]
Drawn = tuple[list[Batch], np.random.Generator]  # with the step's generator, as they left it


class Resources(NamedTuple):
    device: str = "cpu"
    batch: int = 1  # scans a step
    workers: int = 0
    limit_s: float | None = None


class Trainer:
    def __init__(
        self,
        model: IHQSpNet,
        config: Config,
        scanner: Scanner,
        patients: Sequence[Sequence[Slice]],
        checkpoint: Path,
        identity: str,
        resources: Resources,
    ) -> None:
        """`identity` names all that the run depends on; only a checkpoint of the same resumes."""
        self.model, self._config, self._scanner = model.to(resources.device), config, scanner
        self._patients, self._checkpoint = patients, checkpoint
        self._identity, self._resources = identity, resources
        self.steps_taken: list[int] = []  # by each finished phase
        self._step, self._clock = 0, Clock(resources.limit_s)
        self._stored: dict[str, Tensor] = {}
        self._unread: list[Tensor] = []  # each step's loss and gradient norm
        self._smoothed_loss = 0.0
        if checkpoint.exists():
            self._resume()

    def run(self, after_phase: Callable[[int, float], None]) -> None:
        """`after_phase` gets the phase's number, from 1, and its seconds."""
        for phase in self._config.phases[len(self.steps_taken) :]:
            if not self._step:
                self._clock.start_phase()
            self._run_phase(phase)
            self.steps_taken.append(self._step)
            self._step = 0
            self._save(None)
            after_phase(len(self.steps_taken), self._clock.spent_s - self._clock.phase_start_s)

    @torch.no_grad()
    def validation_psnr_db(self, patients: Sequence[Sequence[Slice]]) -> float:
        """The mean over scans that are the same at every call."""
        rng = np.random.default_rng(0)
        kinds = "shapes", "flawed", "halo", "signal", "metal", "truncated", "unmeasured"
        unused = {f"{kind}_share": 0 for kind in kinds}
        config = self._config.model_copy(update=unused)
        phase, scores = Phase(kind="end-to-end", steps=1), []
        for _ in range(self._config.validation_scans):
            batch = draw_batch(patients, self._scanner, config, phase, 1, rng)
            ((problem, start, (truth, *_), ops),) = self._pose(batch)
            *_, last = self.model.unroll(problem, start, ops)
            error = squared_error(last.u_bar, truth).median()  # a slab's ends may be unmeasured
            scores.append(10 * (truth.max() ** 2 / error).log10())
        return torch.stack(scores).mean().item()

    def _run_phase(self, phase: Phase) -> None:
        index, first = len(self.steps_taken), self._step
        planned_steps = [one.steps for one in self._config.phases[index:]]
        parts = list(self.model.networks.parameters()), [self.model.schedule]
        groups = [{"params": parameters} for parameters in parts]
        optimizer = Soap(groups, refresh_steps=int(np.clip(phase.steps // 25, 20, 150)))
        self._restore(optimizer)
        batch, workers = self._resources.batch, self._resources.workers
        buffer = PatchBuffer(self.model, phase.buffered_scans * batch, phase.patch_size)
        counts = partial(self._scans_to_draw, phase, first)
        jobs = ((step, counts(step)) for step in range(first, phase.steps) if counts(step))
        saved_s, self._smoothed_loss = self._clock.spent_s, 0.0
        title = f"phase {index + 1}, {phase.kind}"
        with (
            computed_ahead(lambda job: self._draw(phase, *job), jobs, workers) as next_drawn,
            tqdm(desc=title, initial=first, total=phase.steps, mininterval=5) as bar,
        ):
            while (progress := self._clock.progress(step := self._step, planned_steps)) < 1:
                drawn = next_drawn() if counts(step) else self._draw(phase, step, [])
                share = min(1, (step + 1) / WARM_UP_STEPS, (1 - progress) / phase.decay_share)
                self._descend(optimizer, self._losses(phase, buffer, *drawn), phase, share)
                self._step += 1
                if self._step % STEPS_PER_READING == 0:
                    self._read_losses()
                    bar.set_postfix(loss=f"{self._smoothed_loss:.4g}", refresh=False)
                bar.update()
                if self._clock.spent_s - saved_s >= self._config.checkpoint_every_s:
                    self._read_losses()
                    self._save(optimizer)
                    saved_s = self._clock.spent_s
            self._read_losses()

    def _scans_to_draw(self, phase: Phase, first_step: int, step: int) -> list[int]:
        """The size of each new batch that a step needs."""
        if phase.kind == "end-to-end":
            return [self._resources.batch]
        due = [self._resources.batch] if step % phase.steps_per_scan == 0 else []
        if step > first_step:
            return due
        slices = phase.slab_slices if self._scanner.is_cone else 1
        return due + [1] * (scans_to_start(phase.buffered_scans, slices) - sum(due))

    def _draw(self, phase: Phase, step: int, counts: Sequence[int]) -> Drawn:
        rng = np.random.default_rng([self._config.seed, len(self.steps_taken), step])
        source = self._patients, self._scanner, self._config, phase
        return [draw_batch(*source, count, rng) for count in counts], rng

    def _losses(
        self, phase: Phase, buffer: PatchBuffer, batches: Sequence[Batch], rng: np.random.Generator
    ) -> Iterator[Tensor]:
        """The terms of a step's loss. Each is made once the one before has freed its memory."""
        posed = (one for batch in batches for one in self._pose(batch))
        if phase.kind == "patches":
            for problem, start, target, ops in posed:
                buffer.add(problem, start, target.truth, ops)
            yield buffer.loss(phase.patches_per_step * self._resources.batch, rng)
            return
        terms = self._resources.batch if self._scanner.is_cone else 1
        for problem, start, target, ops in posed:
            states = list(self.model.unroll(problem, start, ops))
            if phase.loss == "paper":
                yield paper_loss(states, target.truth) / terms
            else:
                weighing = phase.signal_weight, self._scanner.is_cone
                yield target_loss(states[-1].u_bar, target, *weighing) / terms

    def _pose(self, batch: Batch) -> Iterator[Posed]:
        """2D scans all at once. A cone beam's one by one, as their slices fill the first axis."""
        device = self._resources.device
        ops = Operators(batch.scanner, device, constants=batch.constants)
        groups = len(batch.truths) if batch.scanner.is_cone else 1

        def grouped(values: Any) -> Any:
            if values is None:
                return [None] * groups
            return to_device(values.reshape(groups, -1, 1, *values.shape[-2:]), device)

        fields = batch.sinograms, batch.weights, batch.truths, batch.care, batch.signals
        parts = map(grouped, (*fields, batch.signal_labels))
        for sinogram, weights, truth, *others in zip(*parts, strict=True):
            problem, start = self.model.start(sinogram, ops, weights)
            yield problem, start, Target(truth / problem.unit, *others), ops

    def _descend(
        self, optimizer: Soap, losses: Iterable[Tensor], phase: Phase, rate_share: float
    ) -> None:
        rates = phase.learning_rate, phase.schedule_learning_rate
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * rate_share
        optimizer.zero_grad()
        terms = []
        for loss in losses:
            loss.backward()
            terms.append(loss.detach())
        norm = torch.nn.utils.clip_grad_norm_(self.model.parameters(), 2.0)
        self._unread.append(torch.stack([torch.stack(terms).sum().float(), norm]))
        optimizer.step()

    def _read_losses(self) -> None:
        """It comes before every save, so that no file holds weights that have diverged."""
        readings, self._unread = torch.stack(self._unread).tolist() if self._unread else [], []
        for step, (loss, norm) in enumerate(readings, self._step - len(readings)):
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
            "step": self._step,
            "steps_taken": self.steps_taken,
            "spent_s": self._clock.spent_s,
            "phase_start_s": self._clock.phase_start_s,
        }
        save_weights(self._checkpoint, self.model, notes, tensors)

    def _resume(self) -> None:
        model, notes, self._stored = read_weights(self._checkpoint)
        if notes.get("run") != self._identity:
            raise InputError(
                f"{self._checkpoint} is from a run with other data or settings, such as --batch; "
                "delete it, or choose another --output"
            )
        self.model.load_state_dict(model.state_dict())
        # Before release 0.3.0, a checkpoint had no times, and every phase took all its steps.
        all_steps = [phase.steps for phase in self._config.phases[: notes["phase"]]]
        self.steps_taken, self._step = notes.get("steps_taken", all_steps), notes["step"]
        times_s = notes.get("spent_s", 0), notes.get("phase_start_s", 0)
        self._clock = Clock(self._resources.limit_s, *times_s)

    def _restore(self, optimizer: Soap) -> None:
        parameters = [one for group in optimizer.param_groups for one in group["params"]]
        for key, tensor in self._stored.items():
            index, name = key.split(".")
            parameter = parameters[int(index)]
            # A copy is aligned as the original was, and BLAS may round by alignment.
            value = int(tensor) if name == "count" else tensor.to(parameter.device, copy=True)
            optimizer.state[parameter][name] = value
        self._stored = {}
