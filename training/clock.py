"""Shares a limit on a run's time among its phases."""

import time
from collections.abc import Callable, Sequence


class Clock:
    """A resumed run goes on from the times that its checkpoint holds."""

    def __init__(
        self,
        limit_s: float | None,
        spent_s: float = 0,
        phase_start_s: float = 0,
        now_s: Callable[[], float] | None = None,
    ) -> None:
        self._limit_s, self.phase_start_s = limit_s, phase_start_s
        self._now_s = now_s or time.monotonic
        self._origin_s = self._now_s() - spent_s

    @property
    def spent_s(self) -> float:
        return self._now_s() - self._origin_s

    def start_phase(self) -> None:
        self.phase_start_s = self.spent_s

    def progress(self, step: int, planned_steps: Sequence[int]) -> float:
        """From 0 to 1: the share that is gone of this phase's steps, or of its time if more.

        `planned_steps` are of this phase and the later ones, which share the time left by them.
        """
        if self._limit_s is None or step == 0:
            return step / planned_steps[0]
        allowed_s = (self._limit_s - self.phase_start_s) * planned_steps[0] / sum(planned_steps)
        used_s = self.spent_s - self.phase_start_s
        return max(step / planned_steps[0], used_s / allowed_s) if used_s < allowed_s else 1
