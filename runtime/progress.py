"""Shows how far a long step is: as a bar in a terminal or a notebook, and as lines in a log."""

import sys
import time
from typing import Any

QUIET_S = 2  # a quicker step shows nothing
LOG_EVERY_S = 10


class ProgressDisplay:
    """A callback for `progress=`. Close it at the end."""

    def __init__(self) -> None:
        self._step, self._share = "", 0.0
        self._bar: Any = None

    def __call__(self, step: str, share: float) -> None:
        now_s = time.monotonic()
        if step != self._step or share < self._share:
            self.close()
            self._step, self._start, self._next_s = step, (now_s, share), now_s + QUIET_S
        self._share = share
        if share >= 1:
            self.close()
        elif now_s >= self._next_s and sys.stderr:
            self._show(now_s)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._step, self._bar = "", None

    def _show(self, now_s: float) -> None:
        from tqdm import tqdm

        start_s, first = self._start
        pace_s = (now_s - start_s) / (self._share - first) if self._share > first else 0
        left = f", {tqdm.format_interval(round(pace_s * (1 - self._share)))} left" * (pace_s > 0)
        if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
            print(f"{self._step}: {self._share:.0%}{left}", file=sys.stderr, flush=True)
            self._next_s = now_s + LOG_EVERY_S
            return
        form = "{desc}: {percentage:3.0f}%|{bar}|{postfix}"
        if self._bar is None:
            self._bar = tqdm(desc=self._step, total=1, bar_format=form, leave=False)
        self._bar.n = self._share
        self._bar.set_postfix_str(left.removeprefix(", "))
