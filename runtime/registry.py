"""A folder of modules as a table, so that a new method or format is one new module."""

import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType


class Registry:
    """A package's modules, with - for _ in their names. Each is imported when it is asked for."""

    def __init__(self, package: str) -> None:
        self._package = package
        paths = [
            path for folder in sys.modules[package].__path__ for path in Path(folder).iterdir()
        ]
        stems = [path.stem for path in paths if path.suffix == ".py" and path.name[0].isalpha()]
        self.names = sorted(stem.replace("_", "-") for stem in stems)

    def __getitem__(self, name: str) -> ModuleType:
        return import_module(f"{self._package}.{name.replace('-', '_')}")

    def modules_for(self, path: Path) -> Iterator[ModuleType]:
        """All of them. One that is named as the suffix is first, so a search imports no other."""
        names = sorted(self.names, key=lambda name: f".{name}" != path.suffix.lower())
        return (self[name] for name in names)
