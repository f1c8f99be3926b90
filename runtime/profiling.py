"""Where the time of a run goes, as a table and as a trace."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ihqsp.engine.atomic import atomic_path

FORMAT_VERSION = 1
OVERHEAD = "overhead"  # inside a reconstruction but in no node: checks, copies, the profiler
UNNAMED = "unnamed nodes"  # the runtime's own, such as changes of memory layout
OTHER = "other"  # inside no step


@dataclass(frozen=True)
class _Span:
    name: str
    category: str
    start_s: float
    duration_s: float


class Profile:
    """The times of one run. `steps` adds up to `total_s`, and `print` shows it as a table."""

    def __init__(self) -> None:
        self._spans: list[_Span] = []
        self._seconds: dict[str, float] = {}
        self._total_s = 0.0

    @property
    def total_s(self) -> float:
        """Seconds on the clock, from the start to the end of the last step."""
        return self._total_s

    @property
    def steps(self) -> dict[str, float]:
        """Seconds by step, such as `fbp` or `stage3/cg`, in the order that they ran."""
        return {**self._seconds, OTHER: max(0.0, self._total_s - sum(self._seconds.values()))}

    def __str__(self) -> str:
        rows = [*self.steps.items(), ("total", self.total_s)]
        width = max(len(name) for name, _ in rows)
        lines = [f"{'step':{width}}{'ms':>12}{'share':>8}"]
        for name, seconds in rows:
            share = seconds / self.total_s if self.total_s else 0
            lines.append(f"{name:{width}}{1000 * seconds:12.2f}{share:8.1%}")
        return "\n".join(lines)

    def save(self, path: str | Path) -> None:
        """Write a trace that Perfetto opens, with the table's figures beside it."""
        events = [
            {
                "name": span.name,
                "cat": span.category,
                "ph": "X",
                "pid": 1,
                "tid": 1,
                # Rounding the ends, not the length, keeps inner spans inside outer ones.
                "ts": (start_us := round(1e6 * span.start_s)),
                "dur": round(1e6 * (span.start_s + span.duration_s)) - start_us,
            }
            for span in sorted(self._spans, key=lambda span: (span.start_s, -span.duration_s))
        ]
        trace = {
            "traceEvents": events,  # first: older viewers stop at a key that they do not know
            "format": "ihqsp-profile",
            "format_version": FORMAT_VERSION,
            "total_ms": 1000 * self.total_s,
            "steps_ms": {name: 1000 * seconds for name, seconds in self.steps.items()},
        }
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps(trace), encoding="utf-8")

    def _add(self, span: _Span, step: str, own_s: float) -> None:
        self._spans.append(span)
        self._seconds[step] = self._seconds.get(step, 0.0) + own_s
        self._total_s = max(self._total_s, span.start_s + span.duration_s)


class Recorder:
    """Fills a profile, from one thread. Steps do not nest."""

    def __init__(self) -> None:
        self.profile, self._origin_s = Profile(), time.perf_counter()

    @property
    def elapsed_s(self) -> float:
        return time.perf_counter() - self._origin_s

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        start_s = self.elapsed_s
        yield
        duration_s = self.elapsed_s - start_s
        self.profile._add(_Span(name, "step", start_s, duration_s), name, duration_s)

    def reconstruct(self, reconstructor: Any, sinogram: Any, weights: Any = None) -> Any:
        """Reconstruct, and book each node's time to its step."""
        start_s = self.elapsed_s
        image, nodes = reconstructor.timed(sinogram, weights)
        end_s = self.elapsed_s
        # A runtime may start a step's few scalar nodes early, so its longest node places its row.
        longest = {step_of(n.name): n.start_s for n in sorted(nodes, key=lambda n: n.duration_s)}
        for step in sorted(longest, key=longest.__getitem__):
            self.profile._seconds.setdefault(step, 0.0)
        booked_s, cursor_s = 0.0, start_s
        for node in sorted(nodes, key=lambda node: node.start_s):
            # A backend has its own clock, whose rounding must not count any time twice.
            begin_s = min(max(cursor_s, start_s + node.start_s), end_s)
            cursor_s = min(max(begin_s, start_s + node.start_s + node.duration_s), end_s)
            span = _Span(node.name, "node", begin_s, cursor_s - begin_s)
            self.profile._add(span, step_of(node.name), span.duration_s)
            booked_s += span.duration_s
        call = _Span("reconstruct", "step", start_s, end_s - start_s)
        self.profile._add(call, OVERHEAD, max(0.0, call.duration_s - booked_s))
        return image


def step_of(node_name: str) -> str:
    """`stage3/cg/CgSolve_12` belongs to `stage3/cg`, and `fbp/Fbp_1` to `fbp`."""
    *folders, _ = node_name.split("/")
    if not folders:
        return UNNAMED
    return "/".join(folders[: 2 if folders[0].startswith("stage") else 1])
