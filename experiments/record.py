"""What one part of the study has measured so far, kept so that a stopped run resumes."""

import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.commands.console import notify

FORMAT_VERSION = 1
Figures = dict[str, Any]


def write_figures(path: Path, settings: Figures, figures: Figures) -> None:
    """JSON with one line for each figure."""
    entries = {"format_version": FORMAT_VERSION, "settings": settings, **figures}
    lines = (
        f"{json.dumps(key)}: {json.dumps(value, default=np.ndarray.tolist)}"
        for key, value in entries.items()
    )
    with atomic_path(path) as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def read_figures(path: Path) -> tuple[Figures, Figures]:
    """The settings and the figures."""
    try:
        figures = json.loads(path.read_text())
        version, settings = figures.pop("format_version"), figures.pop("settings")
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} does not hold figures of this study; move it away") from None
    if version != FORMAT_VERSION:
        raise InputError(f"{path} is from a newer ihqsp; choose another --folder")
    return settings, figures


class Record:
    def __init__(self, folder: Path, name: str, settings: Figures) -> None:
        self.path, self.settings, self._name = folder / f"{name}.json", settings, name
        stored, self.figures = read_figures(self.path) if self.path.exists() else (settings, {})
        if stored != settings:
            raise InputError(f"{self.path} is for other data or minutes; choose another --folder")

    def get(self, key: str, measure: Callable[[], Any]) -> Any:
        key = f"{self._name}/{key}"
        if key not in self.figures:
            notify(key)
            self.figures[key] = measure()
            write_figures(self.path, self.settings, self.figures)
        return self.figures[key]

    def forget(self, key: str) -> None:
        self.figures.pop(f"{self._name}/{key}", None)

    def working_file(self, stem: str, suffix: str) -> Path:
        """Its name depends on the settings, so a run never resumes from one with others."""
        tag = zlib.crc32(json.dumps(self.settings, sort_keys=True).encode())
        return self.path.with_name(f"{stem}.{tag:08x}{suffix}")

    def array(self, key: str, make: Callable[[], Floats]) -> Floats:
        path = self.working_file(f"{self._name}.{key}", ".npy")
        if not path.exists():
            values = make()
            with atomic_path(path) as temporary, temporary.open("wb") as file:
                np.save(file, values)
        try:
            return np.load(path, allow_pickle=False)
        except (OSError, ValueError, EOFError):
            raise InputError(f"{path} is damaged; delete it") from None
