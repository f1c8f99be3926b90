"""Trains a model on simulated scans, through the phases of a config."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from ihqsp.training.batches import Batch, draw_batch
from ihqsp.training.config import Config, Phase
from ihqsp.training.descent import Descent, Pace
from ihqsp.training.devices import to_device
from ihqsp.training.gradients import Term
from ihqsp.training.losses import Target, paper_loss, squared_error, target_loss
from ihqsp.training.model import IHQSpNet, first_state
from ihqsp.training.ops import Operators
from ihqsp.training.patches import PatchBuffer, scans_to_start
from ihqsp.training.slices import Slice
from ihqsp.training.unrolled import Problem, Unrolled
from ihqsp.training.workers import computed_ahead

Posed = tuple[Problem, Tensor, Target, Operators]
Drawn = tuple[list[Batch], np.random.Generator]  # with the step's generator, as they left it


class Resources(NamedTuple):
    device: str = "cpu"
    batch: int = 1  # scans a step
    workers: int = 0
    limit_s: float | None = None
    at_once: int = 1  # scans of a batch, each on its own threads


class Trainer:
    def __init__(
        self,
        model: Unrolled,
        config: Config,
        scanner: Scanner,
        patients: Sequence[Sequence[Slice]],
        checkpoint: Path,
        identity: str,
        resources: Resources,
    ) -> None:
        """`identity` names all that the run depends on; only a checkpoint of the same resumes."""
        plain = {(phase.kind, phase.loss) for phase in config.phases} <= {("end-to-end", "psnr")}
        if not (plain or isinstance(model, IHQSpNet)):
            raise InputError('this model trains only with kind = "end-to-end" and loss = "psnr"')
        self.model, self._config, self._scanner = model.to(resources.device), config, scanner
        self._patients, self._resources = patients, resources
        descent = Descent(model, checkpoint, identity, config.checkpoint_every_s, resources.limit_s)
        self._descent, self.steps_taken = descent, descent.steps_taken

    def run(self, after_phase: Callable[[int, float], None]) -> None:
        """`after_phase` gets the phase's number, from 1, and its seconds."""
        clock = self._descent.clock
        for phase in self._config.phases[len(self.steps_taken) :]:
            self._run_phase(phase)
            after_phase(len(self.steps_taken), clock.spent_s - clock.phase_start_s)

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
            problem, start, (truth, *_), ops = self._pose(batch)
            image = self.model.solve(problem, start, ops, self.model.architecture.stages)
            error = squared_error(image, truth).median()  # a slab's ends may be unmeasured
            scores.append(10 * (truth.max() ** 2 / error).log10())
        return torch.stack(scores).mean().item()

    def _run_phase(self, phase: Phase) -> None:
        index, first, model = len(self.steps_taken), self._descent.step, self.model
        pace = Pace(
            groups=model.parameter_groups(phase.learning_rate, phase.schedule_learning_rate),
            planned_steps=[one.steps for one in self._config.phases[index:]],
            decay_share=phase.decay_share,
            refresh_steps=int(np.clip(phase.steps // 25, 20, 150)),
            at_once=self._resources.at_once,
        )
        batch, workers, buffer = self._resources.batch, self._resources.workers, None
        if phase.kind == "patches" and isinstance(model, IHQSpNet):
            buffer = PatchBuffer(model, phase.buffered_scans * batch, phase.patch_size)
        counts = partial(self._scans_to_draw, phase, first)
        jobs = ((step, counts(step)) for step in range(first, phase.steps) if counts(step))
        with computed_ahead(lambda job: self._draw(phase, *job), jobs, workers) as next_drawn:

            def losses(step: int, _: float) -> Iterator[Term]:
                drawn = next_drawn() if counts(step) else self._draw(phase, step, [])
                return self._losses(phase, buffer, *drawn)

            self._descent.run_phase(pace, losses, f"phase {index + 1}, {phase.kind}")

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
        self,
        phase: Phase,
        buffer: PatchBuffer | None,
        batches: Sequence[Batch],
        rng: np.random.Generator,
    ) -> Iterator[Term]:
        """The terms of a step's loss."""
        # A cone beam's slices fill the first axis, so its scans cannot share a tensor.
        if self._scanner.is_cone or self._resources.at_once > 1:
            batches = [scan for batch in batches for scan in batch.each_scan()]
        if buffer is None:
            yield from (partial(self._loss, phase, batch) for batch in batches)
            return
        for problem, start, target, ops in map(self._pose, batches):
            buffer.add(problem, first_state(start, ops), target.truth, ops)
        yield buffer.loss(phase.patches_per_step * self._resources.batch, rng)

    def _loss(self, phase: Phase, batch: Batch) -> Tensor:
        """These scans' part of the step's loss."""
        problem, start, target, ops = self._pose(batch)
        parts = self._resources.batch // len(batch.truths)
        if phase.loss == "paper" and isinstance(self.model, IHQSpNet):
            states = list(self.model.unroll(problem, first_state(start, ops), ops))
            return paper_loss(states, target.truth) / parts
        image = self.model.solve(problem, start, ops, self.model.architecture.stages)
        return target_loss(image, target, phase.signal_weight, self._scanner.is_cone) / parts

    def _pose(self, batch: Batch) -> Posed:
        """Of 2D scans, or of one cone beam's."""
        device = self._resources.device
        ops = Operators(batch.scanner, device, constants=batch.constants)

        def stacked(values: Any) -> Any:
            if values is None:
                return None
            return to_device(values.reshape(-1, 1, *values.shape[-2:]), device)

        problem, start = self.model.pose(stacked(batch.sinograms), ops, stacked(batch.weights))
        others = map(stacked, (batch.care, batch.signals, batch.signal_labels))
        return problem, start, Target(stacked(batch.truths) / problem.unit, *others), ops
