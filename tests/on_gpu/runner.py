"""Runs parts, each in a process group of its own, and holds their limits and one deadline."""

import contextlib
import os
import re
import signal
import subprocess
import time
from dataclasses import dataclass, field

from tests.on_gpu import ROOT, events
from tests.on_gpu.events import Progress

PASSED, FAILED, NOT_RUN = "passed", "failed", "not run"
GRACE_S = 2  # for a process to print where it hangs, and again for it to die
_ERROR_LINE = re.compile(r"error\b|undefined reference|No such file|not found", re.IGNORECASE)


@dataclass(frozen=True)
class Part:
    name: str
    command: tuple[str, ...]
    limit_s: float
    reserved_s: float = 0  # which the stages before it must leave
    needs: tuple[str, ...] = ()  # parts that must have passed
    has_checks: bool = True  # or else its exit status says all
    is_optional: bool = False  # so it may say that it cannot run here


@dataclass
class Result:
    verdict: str
    causes: list[str] = field(default_factory=list)
    seconds: float = 0
    core_seconds: float = 0
    progress: Progress = field(default_factory=Progress)


class _Running:
    """After a crash, a new process takes the checks that have not started yet."""

    def __init__(self, part, folder, environment, end_s):
        self.part, self.log = part, folder / f"{part.name}.log"
        self._events = folder / f"{part.name}.events"
        self._environment = {**environment, events.VARIABLE: str(self._events)}
        self._start_s, self._core_seconds, self._causes = time.monotonic(), 0.0, []
        self._end_s, self._is_overdue = min(end_s, self._start_s + part.limit_s), False
        for path in (self.log, self._events):
            path.write_text("")
        self._launch(0)

    def _launch(self, started_before):
        self._started_before, self._log_start = started_before, self.log.stat().st_size
        with self.log.open("a") as log:  # a pipe would be held open by any stray child
            self._process = subprocess.Popen(
                self.part.command,
                cwd=ROOT,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,
            )

    def _has_ended(self):
        """It never waits, because a process that is stuck in the driver outlives even SIGKILL."""
        pid, status, usage = os.wait4(self._process.pid, os.WNOHANG)
        if pid:
            self._process.returncode = os.waitstatus_to_exitcode(status)
            self._core_seconds += usage.ru_utime + usage.ru_stime
        return bool(pid)

    def send(self, number):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, number)

    def poll(self):
        """The result, or None while it runs."""
        if not self._has_ended():
            late_s = time.monotonic() - self._end_s
            if late_s >= 0 and not self._is_overdue:
                self._is_overdue, allowed_s = True, self._end_s - self._start_s
                self._causes.append(f"stopped after {allowed_s:.0f} s, at its time limit")
                self.send(signal.SIGTERM)
            if late_s >= GRACE_S:
                self.send(signal.SIGKILL)
            return self._result() if late_s >= 2 * GRACE_S else None
        self.send(signal.SIGKILL)  # its children
        progress, status = Progress.read(self._events), self._process.returncode
        if self._is_overdue or progress.not_run:
            return self._result()
        if progress.unfinished or (status and not progress.failures):
            self._blame(progress, f"{_ending(status)}: {self._last_words()}")
        is_advancing = len(progress.started) > self._started_before
        if progress.unstarted and is_advancing and time.monotonic() < self._end_s:
            self._launch(len(progress.started))
            return None
        return self._result()

    def abandon(self, cause):
        self.send(signal.SIGKILL)
        self._causes.append(cause)
        return self._result()

    def _blame(self, progress, cause):
        if not progress.unfinished:
            self._causes.append(cause)
        for name in progress.unfinished:
            events.append(self._events, {"failed": name, "cause": cause})

    def _last_words(self):
        text = self.log.read_bytes()[self._log_start :].decode(errors="replace")
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        errors = [index for index, line in enumerate(lines) if _ERROR_LINE.search(line)]
        # A compiler says most in its first error, and Python in its last line.
        chosen = [*lines[errors[0] :][:3], *lines[errors[0] :][3:][-1:]] if errors else lines[-2:]
        return events.one_line(chosen)

    def _result(self):
        progress = Progress.read(self._events)
        causes = [*self._causes, *(f"{name}: did not end" for name in progress.unfinished)]
        causes += [f"{name}: {cause}" for name, cause in progress.failures.items()]
        causes += [f"{len(progress.unstarted)} checks did not start"] * bool(progress.unstarted)
        if self.part.has_checks and not (causes or progress.passed):
            causes = ["it ran no check"]
        verdict = FAILED if causes else PASSED
        if progress.not_run and not progress.failures:
            verdict, causes = NOT_RUN if self.part.is_optional else FAILED, [progress.not_run]
        seconds = time.monotonic() - self._start_s
        return Result(verdict, causes, seconds, self._core_seconds, progress)


def _ending(status):
    return f"ended by {signal.Signals(-status).name}" if status < 0 else f"exit status {status}"


class Runner:
    """`finished(name, result, log)` hears of each part as it ends. `log` may be None."""

    def __init__(self, folder, environment, finished, most_at_once):
        self.results = {}
        self._folder, self._environment = folder, environment
        self._finished, self._most_at_once = finished, most_at_once
        self._interruption = ""

    def interrupt(self, cause):
        """For a signal's handler. Every part that has not ended fails with this cause."""
        self._interruption = cause

    def run(self, stages, end_s):
        """Stages run in turn, and the parts of one stage side by side."""
        for index, stage in enumerate(stages):
            later = (max(part.reserved_s for part in one) for one in stages[index + 1 :] if one)
            self._run_stage(list(stage), end_s - sum(later) - 2 * GRACE_S)

    def _run_stage(self, waiting, end_s):
        running = []
        try:
            while waiting or running:
                while waiting and len(running) < self._most_at_once:
                    running += self._start(waiting.pop(0), end_s)
                for one in running.copy():
                    if result := one.abandon(why) if (why := self._interruption) else one.poll():
                        running.remove(one)
                        self._finish(one.part, result, one.log)
                time.sleep(0.02)
        finally:
            for one in running:
                one.send(signal.SIGKILL)

    def _start(self, part, end_s):
        broken = [name for name in part.needs if self.results[name].verdict != PASSED]
        cause = self._interruption or (f"{' and '.join(broken)} failed" if broken else "")
        cause = cause or ("no time was left" if time.monotonic() >= end_s else "")
        if not cause:
            return [_Running(part, self._folder, self._environment, end_s)]
        self._finish(part, Result(FAILED, [f"not started: {cause}"]), None)
        return []

    def _finish(self, part, result, log):
        self.results[part.name] = result
        self._finished(part.name, result, log)
