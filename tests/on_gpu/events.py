"""A part appends each thing that it learns to a file at once, so that a crash loses nothing."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

VARIABLE = "IHQSP_PART_EVENTS"


def append(path, event):
    with path.open("a") as file:
        file.write(json.dumps(event) + "\n")


def one_line(lines):
    """A long message has its cause at either end."""
    texts = filter(None, map(str.strip, lines))
    return " | ".join(f"{text[:150]}...{text[-150:]}" if text[303:] else text for text in texts)


def report(**event):
    """For a part. The keywords are those that `Progress` knows."""
    append(Path(os.environ[VARIABLE]), event)


@dataclass
class Progress:
    planned: list[str] = field(default_factory=list)  # the names of the checks
    started: list[str] = field(default_factory=list)
    passed: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)  # the first cause for each check
    not_run: str = ""  # why the whole part cannot run here
    notes: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    largest_errors: dict[str, float] = field(default_factory=dict)
    timings: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)  # of what, whose

    @classmethod
    def read(cls, path):
        progress = cls()
        # A process that was killed may have left half a line.
        for line in path.read_text().split("\n")[:-1] if path.exists() else []:
            progress._add(json.loads(line))
        return progress

    def _add(self, event):
        match event:
            case {"planned": names}:
                self.planned = self.planned or names
            case {"started": name}:
                self.started.append(name)
            case {"passed": name}:
                self.passed.append(name)
            case {"failed": name, "cause": cause}:
                self.failures.setdefault(name, cause)
                self.passed = [one for one in self.passed if one != name]  # a teardown may fail
            case {"not_run": reason}:
                self.not_run = reason
            case {"note": note}:
                self.notes += [note] * (note not in self.notes)
            case {"versions": versions}:
                self.versions |= versions
            case {"error": error, "of": name}:
                self.largest_errors[name] = max(error, self.largest_errors.get(name, 0))
            case {"timed": what, "by": whose, **times_ms}:
                self.timings.setdefault(what, {}).setdefault(whose, {}).update(times_ms)
            case _:
                raise ValueError(f"unknown event {event}")

    @property
    def unfinished(self):
        return [one for one in self.started if one not in self.passed and one not in self.failures]

    @property
    def unstarted(self):
        return [one for one in self.planned if one not in self.started]
